"""A site's private key for masks, and the record of the one report that it has masked. No message shows a key."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedfwer.files.atomic import PathLike, write_once
from fedfwer.files.documents import read_text, reading
from fedfwer.files.records import folders_of
from fedfwer.procedure.rules import Masked
from fedfwer.site.masks import public_key
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError

_MOST_BYTES = 2**12
_HEADING = "Keep this file."
_LOST = (
    "If it is lost, no report can be made under this protocol: enrol again with a new key, and have the protocol "
    "made again. Every other site that has reported then needs a new key too."
)


class Key:
    """A private key and its record, which is kept beside it.

    Where they can be written, it is also at the end of the key's own file, so that a copy carries it, and `also_beside`
    other files.
    """

    def __init__(
        self,
        path: PathLike,
        private: X25519PrivateKey,
        also_beside: Sequence[str] = (),
        *,
        is_used: bool = False,
    ) -> None:
        self.path, self.private, self.public = Path(path), private, public_key(private)
        name = f"masked-{hashlib.sha256(self.public.encode()).hexdigest()[:16]}.txt"
        self._records = [folder / name for folder in folders_of(os.path.realpath(path), also_beside)]
        self._in_key = [self.path] if is_used else []

    @classmethod
    def load(cls, path: PathLike, also_beside: Sequence[str] = ()) -> "Key":
        if not os.path.lexists(path):
            raise FedfwerError(
                f"{path} does not exist; --key needs the file that `fedfwer enrol` made. {_LOST}"
            )
        with reading(path) as stream:
            content = stream.read(_MOST_BYTES)
        try:
            private = serialization.load_pem_private_key(content, password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            private = None
        if not isinstance(private, X25519PrivateKey):
            raise FedfwerError(f"{path} is not a key that `fedfwer enrol --key` made, or is damaged. {_LOST}")
        return cls(path, private, also_beside, is_used=_HEADING.encode() in content)

    @classmethod
    def for_enrolment(cls, path: PathLike, also_beside: Sequence[str] = ()) -> "Key":
        """Return a new key, which is not yet saved; or the one in this file, if it has masked nothing."""
        if not os.path.lexists(path):
            return cls(path, X25519PrivateKey.generate(), also_beside)
        try:
            key = cls.load(path, also_beside)
        except FedfwerError:
            raise FedfwerError(
                f"{path} exists, and is no key, so it is not replaced; name a new file."
            ) from None
        if used := [each for each in key._records + key._in_key if os.path.lexists(each)]:
            raise FedfwerError(
                f"{path} has masked a report, as {used[0]} records, and a key serves one protocol; name a new file."
            )
        return key

    def save(self) -> None:
        """Write the key so that only its owner can read it, unless it is there already."""
        pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        try:
            write_once(self.path, self.private.private_bytes(pem, pkcs8, serialization.NoEncryption()), 0o600)
        except OSError as error:
            raise FedfwerError(
                f"cannot write {self.path}: {error.strerror or error}. Name another file."
            ) from None
        if Key.load(self.path).public != self.public:
            raise FedfwerError(f"another run made {self.path} meanwhile; enrol again.")

    @property
    def warnings(self) -> list[str]:
        if os.name != "posix" or not self.path.stat().st_mode & 0o077:
            return []
        return [
            f"others on this machine may read {self.path}, and it unmasks this site's report; run chmod 600 on it."
        ]

    def check(self, procedure: Masked, site: str) -> None:
        """Refuse a protocol that does not have this key for this site."""
        if procedure.masks.keys[procedure.sites.index(site)] != self.public:
            raise FedfwerError(
                f"the protocol does not have the key in {self.path} for site {site}. Give the key with which it "
                "enrolled. If this is that key, the protocol was not made from its enrolment; do not use it."
            )

    def record(self, report: Report) -> list[Path]:
        """Put a report on record before it leaves, or refuse it if the key has masked another. Return the files."""
        text = f"{_HEADING} The key {self.public} has masked:\n{report.fingerprint}\n{report.checksum}\n"
        for path in filter(os.path.lexists, self._records + self._in_key):
            self._check_same(path, report)
        kept = []
        for path in self._records:
            try:
                write_once(path, text.encode())
            except OSError as error:
                if path != self._records[0]:
                    continue
                raise FedfwerError(
                    f"cannot record the report in {path}: {error.strerror or error}. A site sends only what it can "
                    "record; keep the key in a folder that you can write to."
                ) from None
            self._check_same(path, report)  # Another run may have been first.
            kept.append(path)
        if not self._in_key:
            with suppress(OSError), self.path.open("a") as stream:
                stream.write(text)
        return kept

    def _check_same(self, path: Path, report: Report) -> None:
        recorded = read_text(path, _MOST_BYTES, "restore it.").split()[-2:]
        if recorded == [report.fingerprint, report.checksum]:
            return
        what = (
            "a different report"
            if recorded[:1] == [report.fingerprint]
            else "a report under another protocol"
        )
        raise FedfwerError(
            f"{self.path} has already masked {what}, as {path} records. A key masks one report, since the difference "
            "of two would be bare. Use the same table, options and protocol as then. To correct a table, every site "
            "enrols again with a new key; but if the first totals were ever added up, the two give away the change."
        )
