"""The plug-in rule: cell probabilities from pilot counts, and the level that their error leaves.

If the sites' estimates are within a total variation of epsilon in all, except with probability zeta, then a
policy solved at alpha - (K - 1) epsilon - zeta has a family-wise error rate of at most alpha. See "Plug-in
model-aware aggregation" in Dubey and Huo (2026).
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fedfwer.design.study import Study
from fedfwer.study.options.alternatives import Alternative, Cells
from fedfwer.study.options.by_site import by_site
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import PlugIn
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, parse_whole, show


def pilot_counts(study: Study) -> list[list[int]]:
    """Return each site's checked counts."""
    assert study.pilot is not None and isinstance(study.report, list)  # noqa: PT018
    found = []
    given = by_site(study.pilot.counts, study.sites, "the pilot's counts")
    for site, cells, counts in zip(study.sites, study.report, given, strict=True):
        place = f"the pilot's counts for {site}"
        whole = [parse_whole(count, place) for count in np.atleast_1d(counts).tolist()]
        if len(whole) != cells.n_cells or min(whole) < 0 or not sum(whole):
            raise FedfwerError(
                f"{place} are {whole}, but must be {cells.n_cells} counts, one for each cell, that are at "
                "least 0 and not all 0; `count_cells` makes them."
            )
        found.append(whole)
    return found


def pilot_warnings(study: Study) -> list[str]:
    """Warn if the pilot may be of two-sided p-values, which estimate another alternative than the study meets."""
    if study.pilot is None:
        return []
    counts = by_site(study.pilot.counts, study.sites, "the pilot's counts")
    direction = study.encoding.direction
    made = {getattr(each, "direction", None) or study.pilot.direction for each in counts}
    if other := made - {None, direction}:
        raise FedfwerError(
            f"the pilot was counted under the direction {other.pop()}, but the study's is "
            f"{direction or 'none'}; count it again under the study's."
        )
    if direction is None or None not in made:
        return []
    harm = "the guarantee does not hold" if study.model_aware else "the scores lose power"
    return [
        f"The pilot may not be one-sided. If it was counted from two-sided p-values, {harm}; count it with "
        f"count_cells(..., effects=..., direction={direction!r}), or say so with Pilot(..., direction=...)."
    ]


def estimated(study: Study) -> list[Alternative]:
    """Return the share in each cell. Where only scores need it, half a count keeps an empty cell's finite."""
    shares = (np.array(counts) + (0.0 if study.model_aware else 0.5) for counts in pilot_counts(study))
    return [Cells(tuple((each / each.sum()).tolist())) for each in shares]


def distance(n_cells: Sequence[int], sizes: Sequence[int], zeta: float, *, cells_from_pilot: bool) -> float:
    """Return a bound on the sum of the sites' total variations, which fails with probability at most zeta."""
    log = math.log(2 * len(sizes) / zeta)
    total = 0.0
    for m, n in zip(n_cells, sizes, strict=True):
        dkw = math.sqrt(log / (2 * n)) * (1 if m == 2 else m)
        total += dkw if cells_from_pilot else min(dkw, math.sqrt((m * math.log(2) + log) / (2 * n)))
    return total * (1 + 1e-12)


def deflate(study: Study, maps: Sequence[ReportMap]) -> tuple[float, PlugIn]:
    """Return the level to solve at, and the record of how it was found."""
    pilot, alpha, others = study.pilot, study.alpha, study.n_hypotheses - 1
    assert pilot is not None
    sizes, n_cells = [sum(counts) for counts in pilot_counts(study)], [each.n_cells for each in maps]
    from_pilot = bool(pilot.cells_from_pilot)
    if not others:
        return alpha, PlugIn(tuple(sizes), from_pilot, 0.0, 0.0)
    zetas = [float(f"{zeta:.2g}") for zeta in np.geomspace(1e-6 * alpha, alpha / 2, 120)]
    if pilot.failure_probability is not None:
        zetas = [parse_number(pilot.failure_probability, "failure_probability")]
        if not 0 < zetas[0] < alpha:
            raise FedfwerError(f"failure_probability is {show(zetas[0])}, but must lie between 0 and alpha.")
    error = partial(distance, n_cells, cells_from_pilot=from_pilot)
    zeta = min(zetas, key=lambda zeta: others * error(sizes, zeta) + zeta)
    epsilon = error(sizes, zeta)
    level = (alpha - others * epsilon - zeta) * (1 - 1e-12)
    if level > 1e-6 * alpha:
        return level, PlugIn(tuple(sizes), from_pilot, zeta, epsilon)

    def needed(spend: float) -> int:
        """Return the pilot size at each site whose error costs no more than `spend`."""
        roots = (others * error([1] * len(sizes), each) / (spend - each) for each in zetas if each < spend)
        return math.ceil(min((root**2 for root in roots), default=0) * (1 + 1e-5))

    half = f", and {needed(alpha / 2):,} to keep half of alpha" if needed(alpha / 2) else ""
    raise FedfwerError(
        f"the pilot is too small: its error costs {others * epsilon + zeta:.3g}, which leaves nothing of alpha = "
        f"{show(alpha)}. Each site needs {needed(alpha):,} pilot p-values to leave any level{half}; the smallest "
        f"has {min(sizes):,}. The null-calibrated rule with --statistic likelihood-ratio can use any pilot."
    )
