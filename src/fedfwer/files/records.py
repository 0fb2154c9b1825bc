"""A site's record of the requests that it has answered. docs/formats.md specifies it.

Each request is one file, which is made once and never changed. A folder's files are numbered, and a run may make the
next one only after it has read all those before. If another run makes it first, this one reads that too, and starts
again. So no order of runs or crashes lets the requests in one folder pass the protocol's limits.

The record is kept beside the protocol and, where that can be written, beside the table too. Each counts for the other.
"""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fedfwer.files.atomic import write_once
from fedfwer.files.documents import read_text
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_JSON_REPORT_BYTES
from fedfwer.support.text import counted, listing

_REMEDY = "restore it."


class _Entry(NamedTuple):
    """One answered request. A record of the first format has no `mark` or `places`, and nor has a damaged one."""

    path: Path
    checksum: str
    mark: str
    places: frozenset[int] | None

    @classmethod
    def read(cls, path: Path) -> "_Entry":
        text = read_text(path, MAX_JSON_REPORT_BYTES, _REMEDY)
        checksum = "".join(text.split()[-1:])
        found = re.search(r"^data (\w+)\s+places((?: \d+)*)\s+digest (\w+)", text, re.MULTILINE)
        if found is None or found[3] != _digest(found[2], checksum):
            return cls(path, checksum, "", None)
        return cls(path, checksum, found[1], frozenset(map(int, found[2].split())))


def _digest(places: str, checksum: str) -> str:
    return hashlib.sha256(f"{places}\n{checksum}".encode()).hexdigest()[:16]


def _is_on_disk(name: str) -> bool:
    """Return whether this names a file or a folder, and so no pipe."""
    return os.path.isfile(name) or os.path.isdir(name)  # noqa: PTH112, PTH113  These raise no error.


def _real(name: str) -> str:
    """Return the file that a link stands for, such as /dev/stdin."""
    return os.path.realpath(name) if Path(name).is_symlink() else name


def folders_of(first: str, others: Sequence[str]) -> list[Path]:
    """Return the folder of the `first` file, and then those of any others that are on disk, each once."""
    folders: dict[Path, Path] = {}
    for each in (first, *map(_real, filter(_is_on_disk, others))):
        folders.setdefault(Path(each).parent.resolve(), Path(each).parent)
    return list(folders.values())


class Record:
    """What one site has answered under one protocol. `others` are more files that the record is kept beside.

    A protocol that was not loaded from a file has no record.
    """

    def __init__(self, protocol: Protocol, site: str, others: Sequence[str] = ()) -> None:
        self._protocol, self._site = protocol, site
        own = hashlib.sha256(f"{protocol.fingerprint}{site}".encode()).hexdigest()[:16]
        self._stem = f"answered-{re.sub('[^A-Za-z0-9]+', '_', site)[:40]}-{own}"
        self._folders = folders_of(protocol.source, others) if protocol.source else []

    def check(self, request: Request) -> None:
        """Refuse a request that would take the site beyond the protocol's limits. A damaged record refuses all."""
        self._check(request, [entry for folder in self._folders for entry in self._entries(folder)])

    def add(self, request: Request, mark: str) -> list[Path]:
        """Put the request on record, or refuse it. Return its files. `mark` is the digest of the site's data."""
        places = "".join(f" {place + 1}" for place in request.positions.tolist())
        text = (
            f"Keep this file. Under protocol {self._protocol.fingerprint}, site {self._site} answered\n"
            f"data {mark}\nplaces{places}\ndigest {_digest(places, request.checksum)}\n{request.checksum}\n"
        )
        paths = []
        for folder in reversed(self._folders):
            try:
                paths.append(self._claim(folder, request, text.encode()))
            except OSError as error:
                if folder == self._folders[0]:
                    raise FedfwerError(
                        f"cannot record the request in {self._path(folder, 0)}: {error.strerror or error}. A site "
                        "answers only what it can record; keep the protocol in a folder that you can write to."
                    ) from None
        self.check(request)  # A run that shares only one of the folders may have recorded another meanwhile.
        return paths[::-1]

    def warnings(self, mark: str) -> list[str]:
        """Warn if the same data have answered under another protocol, or another site's name."""
        earlier = {}
        for folder in self._folders:
            for path in sorted(folder.glob("answered-*.txt")):
                with suppress(FedfwerError):
                    if not path.name.startswith(self._stem) and (entry := _Entry.read(path)).mark == mark:
                        earlier[path.name.partition(".")[0], entry.checksum] = entry
        if not earlier:
            return []
        total = counted(sum(len(each.places or ()) for each in earlier.values()), "hypothesis", "hypotheses")
        files = listing([str(each.path) for each in earlier.values()], 3)
        return [
            f"site {self._site}: the same data have answered {counted(len(earlier), 'request')} before, for {total} in "
            f"all, under another protocol or site name ({files}). This protocol's limits do not count those. Send this "
            "report only if the site has approved disclosing both."
        ]

    def _path(self, folder: Path, number: int) -> Path:
        return folder / f"{self._stem}{f'.{number + 1}' if number else ''}.txt"

    def _entries(self, folder: Path) -> list[_Entry]:
        """Return a folder's entries. One that is lost before a later one is an error, since it cannot be counted."""
        paths = (self._path(folder, number) for number in range(self._protocol.settings.requests))
        last = max((number for number, path in enumerate(paths) if os.path.lexists(path)), default=-1)
        if lost := [path for n in range(last) if not os.path.lexists(path := self._path(folder, n))]:
            raise FedfwerError(
                f"{lost[0]} is missing from the site's record of the requests that it answered; {_REMEDY}"
            )
        return [_Entry.read(self._path(folder, number)) for number in range(last + 1)]

    def _claim(self, folder: Path, request: Request, content: bytes) -> Path:
        while True:
            entries = {each: self._entries(each) for each in self._folders}
            self._check(request, [entry for each in entries.values() for entry in each])
            if known := [entry.path for entry in entries[folder] if entry.checksum == request.checksum]:
                return known[0]
            if write_once(path := self._path(folder, len(entries[folder])), content):
                return path

    def _check(self, request: Request, entries: list[_Entry]) -> None:
        settings, site = self._protocol.settings, self._site
        others = [each for each in entries if each.checksum != request.checksum]
        if not others:
            return
        if settings.requests == 1:
            raise FedfwerError(
                f"site {site} has already answered a different request under this protocol, as {others[0].path} "
                "records. A site answers one request only, since repeated ones would disclose its whole table; ask "
                "the centre for the first one, or for a new protocol."
            )
        if damaged := [each.path for each in others if each.places is None]:
            raise FedfwerError(
                f"{damaged[0]} is damaged, so what site {site} has answered is not known; {_REMEDY}"
            )
        where, remedy = (
            f"as {others[-1].path} records",
            "ask the centre for an earlier request, or for a new protocol.",
        )
        if (n_requests := len({each.checksum for each in others})) >= settings.requests:
            raise FedfwerError(
                f"site {site} has already answered {n_requests} requests under this protocol, {where}, and --requests "
                f"allows no more; {remedy}"
            )
        answered = frozenset[int]().union(*(each.places or () for each in others))
        if (n_all := len(answered.union((request.positions + 1).tolist()))) > (settings.follow_up or 0):
            raise FedfwerError(
                f"site {site} has already answered {len(answered):,} hypotheses under this protocol, {where}. This "
                f"request would make it {n_all:,}, but --follow-up allows {settings.follow_up:,} in all; {remedy}"
            )
