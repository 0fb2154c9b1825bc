"""A folder of reports under one protocol, filled by asking the sites that it still lacks."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from fedfwer.files.atomic import PathLike, check_outputs
from fedfwer.files.reports import SUFFIXES, load_report
from fedfwer.files.saving import save
from fedfwer.flower.handover import Handover, Request, Status
from fedfwer.flower.programs import holding
from fedfwer.flower.roster import Roll, call_roll
from fedfwer.flower.site import file_label, suffix_for
from fedfwer.study.protocol import Protocol
from fedfwer.support.errors import FedfwerError
from fedfwer.workflow.combine import check_report

_MOST_BYTES_PER_HYPOTHESIS = 32  # A p-value in JSON takes up to 27.
_MOST_OTHER_BYTES = 2**16
_HANDOVER_PREFIX = ".fedfwer-"


class Collection:
    """Every .json and .parquet file in `folder` must be a report under `protocol`, however it got there."""

    def __init__(self, protocol: Protocol, folder: PathLike) -> None:
        self.protocol, self.folder = protocol, Path(folder)
        self.paths: dict[str, Path] = {}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            found = sorted(filter(self.would_read, self.folder.iterdir()))
        except OSError as error:
            raise FedfwerError(
                f"--reports: cannot use {folder} as a folder: {error.strerror}. Choose another place."
            ) from None
        for path in found:
            try:
                report = load_report(path)
                check_report(protocol, report)
            except FedfwerError as error:
                raise FedfwerError(
                    f"{str(error).rpartition('; ')[0] or error}; move it out of {folder}, or name another "
                    "folder with --reports."
                ) from None
            if (other := self.paths.setdefault(report.site, path)) != path:
                raise FedfwerError(f"site {report.site} is doubled in {other} and {path}; remove one.")

    def would_read(self, path: Path) -> bool:
        """Whether a file of this name would be taken for a report."""
        is_here = path.parent.resolve() == self.folder.resolve()
        return is_here and path.suffix.lower() in SUFFIXES and not path.name.startswith(".")

    @property
    def wanted(self) -> list[str]:
        return [site for site in self.protocol.sites if site not in self.paths]

    def ask(self, run: Callable[[Handover], None], timeout: float) -> Roll:
        """Have `run` put the request to the nodes. What has arrived is kept, even if it is cut short."""
        with holding(self.folder, "collect"):
            self._clear_up()
            if not self.wanted:
                return call_roll([], [])
            most_bytes = _MOST_BYTES_PER_HYPOTHESIS * self.protocol.family.n_listed + _MOST_OTHER_BYTES
            handover = Handover(Path(tempfile.mkdtemp(prefix=_HANDOVER_PREFIX, dir=self.folder)))
            try:
                save(self.protocol, handover.protocol)
                handover.write_request(Request(self.protocol.sites, self.wanted, timeout, most_bytes))
                run(handover)
            finally:
                roll = self._empty(handover)
        return roll

    def _clear_up(self) -> None:
        """Keep what reached a `collect` that was killed. Removing its hand-over folder also ends its run."""
        for path in sorted(self.folder.glob(f"{_HANDOVER_PREFIX}*")):
            if path.is_dir():
                self._empty(Handover(path))

    def _empty(self, handover: Handover) -> Roll:
        """Keep the sound reports in a hand-over folder, and remove it."""
        roll = call_roll(self.wanted, handover.nodes())
        for site, node in list(roll.reporting.items()):
            if not self._keep(site, handover.report(node.id)):
                del roll.reporting[site]
                roll.faults[site] = Status.BAD_REPORT
        shutil.rmtree(handover.folder, ignore_errors=True)
        return roll

    def _keep(self, site: str, received: Path) -> bool:
        try:
            report = load_report(received)
            check_report(self.protocol, report)
        except (FedfwerError, UnicodeError):
            return False
        if report.site != site:
            return False
        number = self.protocol.sites.index(site) + 1  # This makes the name unique.
        path = self.folder / f"{number}-{file_label(site)}{suffix_for(report)}"
        check_outputs([path], self.paths.values())
        save(report, path)
        self.paths[site] = path
        return True
