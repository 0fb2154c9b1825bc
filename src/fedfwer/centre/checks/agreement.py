"""How far the sites agree, what that does to the pooled test, and whether shared effects can explain it.

Shared samples make two sites' z scores correlate, and void the guarantee. Shared effects do so too, and are what a
study looks for. But effects also raise each site's own variance above the null's, and by Cauchy and Schwarz their
covariance is at most the geometric mean of the two excesses. Only what lies beyond that is a reason to warn.
"""

from collections import defaultdict
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from fedfwer.centre.checks.inflation import SURE
from fedfwer.centre.checks.scores import CLIP, Scores
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.text import listing

_FEWEST_ROWS = 50
_MATTERS = 1.03
"""A pooled chi-square that is inflated by this factor has half as many false findings again at 5e-8."""
_SAME = 0.9
_ALLOWANCE = 1.4
"""Cells and clipping lose more of a variance than of a covariance, by up to this factor if the cells are fine."""
_FEWEST_FINE, _OVER_USUAL = 8, 3.0
_MOST_LINKED, _LAGS = 3, 40
_PIECE = 256


class Agreement:
    """The sites' `correlations`, with NaN where too few hypotheses show one. `weights` are those of the pooled z."""

    def __init__(self, scores: Mapping[str, Scores], weights: Floats, *, is_deflated: bool) -> None:
        self._sites = list(scores)
        z = np.array([each.z(CLIP) for each in scores.values()])
        (covariances, spreads, counts), linkage = _moments(z), _linkage(z[:_MOST_LINKED])
        is_shown = (counts >= _FEWEST_ROWS) & (spreads > 1e-4) & ~np.eye(len(scores), dtype=np.bool_)
        spreads = np.where(is_shown, spreads, np.inf)
        self.correlations = np.where(is_shown, covariances / spreads, np.nan)
        weights = weights * np.array([each.codes.any() for each in scores.values()])
        self._shares = np.outer(weights, weights) / (np.square(weights).sum() or 1.0)

        excesses = [None if is_deflated else _excess(each, linkage) for each in scores.values()]
        if None in excesses:
            explained = _OVER_USUAL * _usual(np.where(is_shown, np.abs(covariances), np.nan))
        else:
            explained = np.sqrt(np.outer(np.array(excesses), np.array(excesses)))
        unexplained = (covariances - explained) / spreads
        needed = max(SURE, -NormalDist().inv_cdf(1e-4 / len(scores) ** 2))
        is_sure = unexplained * np.sqrt(counts / linkage) > needed
        self.twins = sorted({*self._pairs(is_sure & (self.correlations > _SAME)), *_identical(scores)})
        self._inflation = 1 + float((self._shares * unexplained)[is_sure].sum())
        beyond = self._pairs(is_sure) if self._inflation > _MATTERS else {}
        self.overlapping = {pair: value for pair, value in beyond.items() if pair not in self.twins}

    def _pairs(self, marks: Bools) -> dict[tuple[str, str], float]:
        pairs = np.argwhere(np.triu(marks, 1)).tolist()
        return {(self._sites[a], self._sites[b]): float(self.correlations[a, b]) for a, b in pairs}

    def figures(self, site: str) -> tuple[float | None, float | None]:
        """Return the site's mean correlation with the rest, and the factor by which its pairs raise the pooled test."""
        at = self._sites.index(site)
        if np.isnan(row := self.correlations[at]).all():
            return None, None
        return round(float(np.nanmean(row)), 4), round(1 + 2 * float(np.nansum(row * self._shares[at])), 4)

    def warnings(self, then: str) -> list[str]:
        found = []
        if self.twins:
            found.append(
                f"Some sites agree as if they had the same table: {listing([f'{a} and {b}' for a, b in self.twins])}. "
                f"Data that count twice void the guarantee. Have each check which file it read, and {then}."
            )
        if pairs := sorted(self.overlapping.items(), key=lambda pair: -pair[1]):
            found.append(
                "Some sites agree more than their shared effects seem to explain, with these correlations: "
                f"{listing([f'{a} and {b} ({value:.2f})' for (a, b), value in pairs])}. If the cause is overlap of "
                f"their samples, it inflates the pooled chi-square about {self._inflation:.2f} times, and voids the "
                f"guarantee. Have them look for people in common, leave each out at one site, and {then}."
            )
        return found


def _linkage(z: Floats) -> float:
    """Return how many rows are worth one independent row, from each site's correlation with its own neighbours."""
    size = z.shape[1]
    if size < _FEWEST_ROWS:
        return 1.0
    means = np.nansum(z, axis=1) / np.maximum(np.count_nonzero(~np.isnan(z), axis=1), 1)
    centred = np.nan_to_num(z - means[:, None].astype(np.float32))
    lagged = np.array(
        [np.einsum("ij,ij", centred[:, lag:], centred[:, : size - lag]) for lag in range(_LAGS)]
    )
    return 1 + 2 * float(np.square(lagged[1:] / (lagged[0] or 1.0)).sum())


def _excess(scores: Scores, linkage: float) -> float | None:
    """Return the most that true effects add to the variance of a site's scores, or None if its cells cannot show it."""
    counts, by_cell, widths = scores.counts, np.clip(scores.by_cell, -CLIP, CLIP), scores.cells.widths
    surplus = counts / max(counts.sum(), 1) - widths
    doubt = 2 * (linkage / max(counts.sum(), 1)) ** 0.5  # Two standard errors of a mean of scores.
    if not scores.has_signs:  # An effect can only raise such a score, and by no more than its range.
        return max(float(surplus @ by_cell + doubt), 0.0) * float(by_cell[0] - widths @ by_cell)
    if scores.cells.n_cells < _FEWEST_FINE or (scores.is_folded and not scores.cells.is_mirrored):
        return None
    return _ALLOWANCE * max(float(surplus @ np.square(by_cell) + doubt), 0.0)


def _usual(covariances: Floats) -> Floats:
    """Return what each pair's agreement with the other sites would lead one to expect of it."""
    if len(covariances) < 3:
        return np.zeros_like(covariances)
    rows = [np.sort(row[~np.isnan(row)]) for row in covariances]
    medians = np.array([row[(len(row) - 1) // 2] if len(row) else 0.0 for row in rows])
    return np.asarray(np.sqrt(np.outer(medians, medians)))


def _identical(scores: Mapping[str, Scores]) -> list[tuple[str, str]]:
    """Return the pairs whose scores are the same, where chance would do that less than once in 100,000 studies."""
    alike = defaultdict(list)
    for site, each in scores.items():
        counts = each.counts
        same_cell = max(np.square(counts / max(counts.sum(), 1)).sum(), np.square(each.cells.widths).sum())
        n_weak = int(counts[np.abs(each.by_cell) < CLIP].sum())
        if min(same_cell, 1.0) ** n_weak * len(scores) ** 2 < 1e-5:
            alike[each.z(gap=np.inf if each.signs is None else 0.0).tobytes()].append(site)
    return [(sites[0], other) for sites in alike.values() for other in sites[1:]]


def _moments(scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each two sites' covariance, the product of their spreads, and the number of hypotheses that both have."""
    present = ~np.isnan(scores)
    scores, known = np.where(present, scores, 0), present.astype(np.float32)
    counts = _products(known, known)
    means = _products(scores, known) / np.maximum(counts, 1)
    variances = _products(np.square(scores), known) / np.maximum(counts, 1) - means**2
    covariances = _products(scores, scores) / np.maximum(counts, 1) - means * means.T
    return covariances, np.sqrt(np.maximum(variances * variances.T, 0)), counts


def _products(left: Floats, right: Floats) -> Floats:
    """Return `left @ right.T`. For few sites BLAS's threads cost more than they save, so it gets small pieces."""
    if len(left) > 32:
        return left @ right.T
    whole = left.shape[1] // _PIECE * _PIECE
    ours, theirs = (each[:, :whole].reshape(len(each), -1, _PIECE) for each in (left, right))
    pieces = ours.transpose(1, 0, 2) @ theirs.transpose(1, 2, 0)
    return np.asarray(pieces.sum(axis=0) + left[:, whole:] @ right[:, whole:].T)
