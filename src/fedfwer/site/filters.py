"""Whether a site's gaps seem to depend on its results, as when it kept only its significant rows."""

import numpy as np

from fedfwer.procedure.rules import Procedure
from fedfwer.study.report import Content, InFull
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError

FILTERS = ((0.05, 4.6), (0.1, 7.0), (0.2, 9.0), (0.3, 11.0), (0.5, 15.0))
"""A cut at which rows may have been filtered, and how many p-values must be expected above it to tell."""
_CUTS = np.array([cut for cut, _ in FILTERS])


def first_cut(n_weak: Ints, expected: Floats) -> tuple[int, float] | None:
    """Return the lowest cut above which far fewer p-values lie than expected, after their number; or None."""
    for (cut, fewest), seen, usual in zip(FILTERS, n_weak, expected, strict=True):
        if usual >= fewest and seen < usual / 15:
            return int(seen), cut
    return None


def weak_pvalues(pvalues: Floats, n_reported: int) -> tuple[Ints, Floats]:
    """Return how many p-values are above each cut, and how many the null would put there."""
    return np.array([np.count_nonzero(pvalues > cut) for cut in _CUTS]), n_reported * (1 - _CUTS)


class FilterCheck:
    """Where `available` was only a default, refuses reports with gaps whose weak results seem to be missing.

    Short lists say little one by one, so those of all the sites are also counted together.
    """

    def __init__(self, procedure: Procedure) -> None:
        self._procedure = procedure
        self._n_reported = 0
        self._n_weak, self._expected = np.zeros(len(FILTERS), np.int64), np.zeros(len(FILTERS))

    def add(self, site: str, content: Content, place: str) -> None:
        if not self._procedure.checks_filters:
            return
        size, gaps = self._procedure.n_hypotheses, content.gaps
        n_reported = len(gaps) - int(np.count_nonzero(gaps))
        if 4 * (size - n_reported) < max(n_reported, 1):
            return
        n_weak, expected = self._weak_results(site, content, n_reported)
        who_looks, is_short_list = f"{place} has gaps, and looks", 0 < n_reported <= size / 5
        if (
            is_short_list and isinstance(content, InFull) and not n_weak[0]
        ):  # Cells could hide a few weak ones.
            raise self._filtered(who_looks, 0, n_reported, FILTERS[0][0])
        self._check_weak(who_looks, n_weak, expected, n_reported)
        self._n_reported += n_reported
        self._n_weak += n_weak
        self._expected += expected

    def finish(self) -> None:
        self._check_weak("the sites with many gaps look", self._n_weak, self._expected, self._n_reported)

    def _weak_results(self, site: str, content: Content, n_reported: int) -> tuple[Ints, Floats]:
        """Return how many p-values are surely above each cut, and how many the null would put there."""
        if isinstance(content, InFull):
            return weak_pvalues(content.pvalues, n_reported)
        cells = self._procedure.released[site]
        lows, _ = self._procedure.encoding.own_intervals(cells)
        counts = np.bincount(content.cells.astype(np.intp), minlength=cells.n_cells + 1)[1:]
        is_weak = lows >= _CUTS[:, None]
        return is_weak @ counts, n_reported * (is_weak @ cells.widths)

    def _check_weak(self, who_looks: str, n_weak: Ints, expected: Floats, n_reported: int) -> None:
        if found := first_cut(n_weak, expected):
            raise self._filtered(who_looks, found[0], n_reported, found[1])

    def _filtered(self, who_looks: str, n_weak: int, n_reported: int, cut: float) -> FedfwerError:
        harm = (
            "The default under --direction either, --missing available, is not valid then. Give every row; or make "
            "the protocol with --missing conservative, or with"
        )
        if self._procedure.encoding.weighted_by:
            harm = "A weighted test leaves gaps out, and is not valid then. Give every row; or make the protocol with"
        return FedfwerError(
            f"{who_looks} filtered by significance: {n_weak:,} of {n_reported:,} p-values are clearly above {cut}. "
            f"{harm} --missing available if the gaps do not depend on the results."
        )
