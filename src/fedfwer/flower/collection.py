"""A folder of reports under one protocol, filled by asking the sites that it still lacks.

The request follows from the first reports. If a site answers one request only, the folder records whose first reports
count, and the request, before any site is asked the second round. Neither changes afterwards. If a site answers
several, the folder stays open to corrected and late reports, and sets aside what those outdate.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from fedfwer.centre.arrivals import check_report
from fedfwer.centre.two_rounds.answers import check_answer
from fedfwer.files.atomic import PathLike, check_outputs, write_bytes
from fedfwer.files.documents import kind_of, read_text
from fedfwer.files.reports import SUFFIXES, load_report, report_files
from fedfwer.files.requests import load_request
from fedfwer.flower.handover import Call, Handover, Roll, Status, call_roll, reasons
from fedfwer.flower.programs import holding, make_private, private_folder, privately
from fedfwer.flower.site import file_label, suffix_for
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, ModelAware
from fedfwer.procedure.terms import TERMS
from fedfwer.render.terminal import tell
from fedfwer.study.report import EXTRAS, Report
from fedfwer.study.request import Request, check_request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_PROTOCOL_BYTES
from fedfwer.support.text import counted, listing
from fedfwer.workflow.save import save
from fedfwer.workflow.shortlist import shortlist

_MOST_BYTES_PER_VALUE = 32  # A p-value in JSON takes up to 27, and its sign 3.
_MOST_OTHER_BYTES = 2**16
_HANDOVER_PREFIX = ".fedfwer-"


@contextmanager
def collecting(protocol: Protocol, folder: PathLike, *, allow_doubts: bool = False) -> Iterator["Collection"]:
    """Open the folder's collection, which no other `collect` can change during the block."""
    with holding(private_folder(folder, "--reports"), "collect"):
        if protocol.settings.requests == 1:
            yield Collection(protocol, folder)
        else:
            yield OpenCollection(protocol, folder, allow_doubts=allow_doubts)


class Collection:
    """Every .json and .parquet file in `folder` must be a report or request under `protocol`, however it got there.

    `first` and `second` have each round's files by site. `sites` are those that count: all, until the first round
    is closed.
    """

    def __init__(self, protocol: Protocol, name: PathLike) -> None:
        folder = Path(name)
        self.protocol, self.folder, self._name = protocol, folder, name
        self.first: dict[str, Path] = {}
        self.second: dict[str, Path] = {}
        self._requests: dict[Path, str] = {}  # The checksum of the request that each file is, or answers.
        self._sites_file = folder / "second-round-sites.txt"
        self.sites = self._recorded_sites() if self.is_closed else protocol.sites
        for path in sorted(filter(self.would_read, folder.iterdir())):
            self._add_existing(path)
            make_private(path)
        # Keep what reached a `collect` that was killed. Removing its hand-over folder also ends its run.
        for path in sorted(folder.glob(f"{_HANDOVER_PREFIX}*")):
            if path.is_dir():
                self._clear_handover(Handover(path))
        self._close_if_begun()

    def _close_if_begun(self) -> None:
        if self._requests and not self.is_closed:  # The second round began by hand.
            self._fix_request()

    @property
    def is_closed(self) -> bool:
        """Whether the second round has begun."""
        return bool(self.protocol.settings.follow_up) and self._sites_file.exists()

    @property
    def paths(self) -> list[Path]:
        return [*self.first.values(), *self.second.values()]

    def would_read(self, path: Path) -> bool:
        """Return whether a file of this name would be taken for a report."""
        is_here = path.parent.resolve() == self.folder.resolve()
        return is_here and path.suffix.lower() in SUFFIXES and not path.name.startswith(".")

    def fill(
        self, run: Callable[[Handover], None], timeout: float, *, allow_absent_sites: bool
    ) -> list[Path]:
        """Ask for what each round still lacks, and return the reports that count. `run` calls the nodes."""
        left_out = [site for site in self.protocol.sites if site not in self.sites]
        if left_out and not allow_absent_sites:
            raise FedfwerError(
                f"the second round began without {listing(left_out)}, and a site answers only one request, so no "
                "report can be added now. Add --allow-absent-sites to finish the study as it began."
            )
        if late := [site for site in left_out if site in self.first]:
            tell(
                "warning", [f"{listing(late)}: a report that came after the second round began is left out."]
            )
        if self.paths:
            tell("note", [f"the folder {self._name} already has {counted(len(self.paths), 'report')}."])
        self._first_round(run, timeout, allow_absent_sites=allow_absent_sites)
        if self.protocol.settings.follow_up and (roll := self._second_round(run, timeout)):
            self._check_roll(roll, is_second=True, allow_absent_sites=allow_absent_sites)
        return [kept[site] for kept in (self.first, self.second) for site in self.sites if site in kept]

    def _first_round(
        self, run: Callable[[Handover], None], timeout: float, *, allow_absent_sites: bool
    ) -> None:
        if wanted := self._wanted(is_second=False):
            tell("note", [f"asking {listing(wanted)}."])
            self._check_roll(
                self._ask(run, timeout, wanted), is_second=False, allow_absent_sites=allow_absent_sites
            )

    def _second_round(self, run: Callable[[Handover], None], timeout: float) -> Roll | None:
        """Ask the sites that have not answered the request, if there are any, and return how they answered."""
        request = self._fix_request()
        if not (wanted := self._wanted(is_second=True)):
            return None
        size = counted(len(request.positions), "hypothesis", "hypotheses")
        doubts = [request.review.doubts_line()] if request.review and request.review.doubts else []
        tell("note", [*doubts, f"second round: asking {listing(wanted)} about {size}."])
        return self._ask(run, timeout, wanted, request)

    def _check_roll(self, roll: Roll, *, is_second: bool, allow_absent_sites: bool) -> None:
        """Name every site without a report, and stop unless they may all count as absent."""
        at_hand, kind = (self.second, "second report") if is_second else (self.first, "report")
        if roll.reporting:
            tell("note", [f"saved {counted(len(roll.reporting), kind)} in {self.folder}."])
        if unproven := [site for site, node in roll.reporting.items() if node.registered is None]:
            warning = (
                f"{listing(unproven)}: the node that reported is not registered under the site's name, so its own "
                "word was taken. Admit each key under its site's name, as `fedfwer admit --site` does."
            )
            tell("warning", [warning])
        may_be_absent = (
            bool(at_hand)
            and Status.DOUBLED not in roll.faults.values()
            and not isinstance(self.protocol.procedure, Masked | ModelAware)
            and (is_second or not self.is_closed)
        )
        if not roll.faults or (may_be_absent and allow_absent_sites):
            tell("warning", reasons(roll))
            return
        tell("error", reasons(roll))
        treatment = "go by their cells alone" if is_second else "count them as gaps"
        otherwise = f", or add --allow-absent-sites to {treatment}" if may_be_absent else ""
        raise FedfwerError(
            f"the folder {self.folder} has {len(self.sites) - len(roll.faults):,} of {counted(len(self.sites), kind)}. "
            f"Run the same command again to ask for the rest{otherwise}."
        )

    def _wanted(self, *, is_second: bool) -> list[str]:
        if is_second:
            return [site for site in self.sites if site in self.first and site not in self.second]
        return [site for site in self.sites if site not in self.first]

    def _fix_request(self) -> Request:
        """Close the first round, and return the one request that this folder ever sends."""
        sites, request = [site for site in self.sites if site in self.first], self._shortlist()
        for path, checksum in self._requests.items():
            if checksum != request.checksum:
                raise FedfwerError(
                    f"{path} belongs to another request than the first reports in {self.folder} give, and a site "
                    "answers only one. Keep there the very first reports from which that request was made."
                )
        if not self.is_closed:
            write_bytes(self._sites_file, "".join(f"{site}\n" for site in sites).encode())
            self.sites = sites
        return self._saved(request)

    def _shortlist(self) -> Request:
        reports = report_files([self.first[site] for site in self.sites if site in self.first])
        return shortlist(self.protocol, reports, allow_absent_sites=True)

    def _saved(self, request: Request) -> Request:
        if not (path := self.folder / "request.json").exists():
            with privately():
                save(request, path)
            self._requests[path] = request.checksum
        return request

    def _ask(
        self,
        run: Callable[[Handover], None],
        timeout: float,
        wanted: list[str],
        request: Request | None = None,
    ) -> Roll:
        """Have `run` call the `wanted` nodes, for second reports if there is a `request`.

        What has arrived is kept, even if it is cut short.
        """
        n_values = self.protocol.family.n_listed
        if self.protocol.procedure.encoding.weighted_by:
            n_values *= 2 if self.protocol.settings.follow_up else len(EXTRAS)
        if isinstance(self.protocol.procedure, Masked):
            n_values = self.protocol.family.n_listed * len(TERMS)
        if request is not None:
            n_values = len(request.positions) * (1 + len(EXTRAS))
        most_bytes = _MOST_BYTES_PER_VALUE * n_values + _MOST_OTHER_BYTES
        handover = Handover(Path(tempfile.mkdtemp(prefix=_HANDOVER_PREFIX, dir=self.folder)))
        try:
            save(self.protocol, handover.protocol)
            if request is not None:
                save(request, handover.request)
            handover.write_call(Call(self.protocol.sites, wanted, timeout, most_bytes))
            run(handover)
        finally:
            roll = self._clear_handover(handover, wanted)
        return roll

    def _recorded_sites(self) -> list[str]:
        remedy = "restore it, or remove it and keep only the first reports from which the request was made."
        sites = read_text(self._sites_file, MAX_PROTOCOL_BYTES, remedy).splitlines()
        if not sites or sites != [site for site in self.protocol.sites if site in sites]:
            raise FedfwerError(f"{self._sites_file} is not a list of this protocol's sites; {remedy}")
        return sites

    def _add_existing(self, path: Path) -> None:
        """Check a file that is already in the folder."""
        try:
            if kind_of(path) == "request":
                request = load_request(path)
                check_request(self.protocol, request)
                self._requests[path] = request.checksum
                return
            report = load_report(path)
            check_report(self.protocol, report)
        except FedfwerError as error:
            raise FedfwerError(
                f"{error} To go on without that file, move it out of {self.folder}, or name another folder with "
                "--reports."
            ) from None
        if (other := (self.second if report.request else self.first).setdefault(report.site, path)) != path:
            raise FedfwerError(f"site {report.site} is doubled in {other} and {path}; remove one.")
        if report.request:
            self._requests[path] = report.request

    def _clear_handover(self, handover: Handover, wanted: list[str] | None = None) -> Roll:
        """Keep the sound reports in a hand-over folder, and remove it."""
        request = load_request(handover.request).checksum if handover.request.exists() else None
        roll = call_roll(wanted or self._wanted(is_second=request is not None), handover.nodes())
        for site, node in list(roll.reporting.items()):
            if not self._keep(site, request, handover.report(node.id)):
                del roll.reporting[site]
                roll.faults[site] = Status.BAD_REPORT
        shutil.rmtree(handover.folder, ignore_errors=True)
        return roll

    def _keep(self, site: str, request: str | None, received: Path) -> bool:
        """Save what a node sent, if it is this site's report in this round, and return whether it was."""
        try:
            report = load_report(received)
            check_report(self.protocol, report)
        except (FedfwerError, UnicodeError):
            return False
        if (report.site, report.request) != (site, request):
            return False
        self._store(report)
        return True

    def _store(self, report: Report) -> None:
        site, request = report.site, report.request
        number = self.protocol.sites.index(site) + 1  # This makes the name unique.
        round_mark = ".2" if request else ""
        path = self.folder / f"{number}-{file_label(site)}{round_mark}{suffix_for(report)}"
        check_outputs([path], self.paths)
        with privately():
            save(report, path)
        (self.second if request else self.first)[site] = path
        if request:
            self._requests[path] = request


class OpenCollection(Collection):
    """The collection of a protocol that allows several requests. Outdated files go to the folder `superseded`."""

    def __init__(self, protocol: Protocol, name: PathLike, *, allow_doubts: bool) -> None:
        self._allows_doubts = allow_doubts
        super().__init__(protocol, name)

    @property
    def is_closed(self) -> bool:
        return False

    def _close_if_begun(self) -> None:
        """Leave the first round open."""

    def _first_round(
        self, run: Callable[[Handover], None], timeout: float, *, allow_absent_sites: bool
    ) -> None:
        """Ask the sites that are in doubt too, since they may have mended their tables since the last time."""
        review = self._shortlist().review if self.first else None
        super()._first_round(run, timeout, allow_absent_sites=allow_absent_sites)
        if review is not None and review.doubts:
            self._renew(run, timeout, list(review.doubts))

    def _second_round(self, run: Callable[[Handover], None], timeout: float) -> Roll | None:
        """Ask once more if a site's table turns out to have changed since its first report."""
        roll = super()._second_round(run, timeout)
        if roll is None:
            return None
        changed = [site for site, status in roll.faults.items() if status is Status.CHANGED]
        changed += self._contradicted(load_request(self.folder / "request.json"))
        if not changed:
            return roll
        self._renew(run, timeout, changed)
        return super()._second_round(run, timeout)

    def _renew(self, run: Callable[[Handover], None], timeout: float, sites: list[str]) -> None:
        tell("note", [f"asking {listing(sites)} again, in case a table was corrected."])
        tell(
            "warning",
            [f"{line} Its earlier report stands." for line in reasons(self._ask(run, timeout, sites))],
        )

    def _fix_request(self) -> Request:
        """Return the request that the first reports at hand give, and set aside what belongs to another.

        A doubt about a site stops the study here, since to decide now and again after a correction is to decide twice.
        """
        request = self._shortlist()
        if request.review is not None and request.review.doubts and not self._allows_doubts:
            tell("warning", request.warnings)
            raise FedfwerError(
                f"nothing more was asked or decided, since the checks raise doubts about "
                f"{listing(list(request.review.doubts))}. "
                "Once a table is mended, run the same command again, which asks for it. If the sites confirm "
                "their tables, add --allow-doubts."
            )
        outdated = [path for path, checksum in self._requests.items() if checksum != request.checksum]
        if outdated:
            tell("note", ["the first reports now give another list, so every site is asked again."])
        for path in outdated:
            self._set_aside(path)
        for site in self._contradicted(request):
            self._set_aside(self.second[site])
        return self._saved(request)

    def _contradicted(self, request: Request) -> list[str]:
        """Return the sites whose answer does not come from the same table as their first report."""
        sites = []
        for site in (site for site in self.second if site in self.first):
            try:
                check_answer(
                    self.protocol, request, load_report(self.first[site]), load_report(self.second[site])
                )
            except FedfwerError:
                sites.append(site)
        return sites

    def _store(self, report: Report) -> None:
        earlier = None if report.request else self.first.get(report.site)
        if earlier is not None and load_report(earlier) == report:
            return
        if earlier is not None:
            tell("note", [f"site {report.site} sent a corrected report."])
            for path in filter(None, (self.second.get(report.site), earlier)):
                self._set_aside(path)
        super()._store(report)

    def _set_aside(self, path: Path) -> None:
        folder = private_folder(self.folder / "superseded", "--reports")
        path.rename(
            next(new for number in count(1) if not (new := folder / f"{number}-{path.name}").exists())
        )
        self._requests.pop(path, None)
        self.first, self.second = (
            {site: each for site, each in kept.items() if each != path} for kept in (self.first, self.second)
        )
