"""From each site's report map to the stored maps: cells at the centre, scores and probabilities."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fedfwer.calibrated import scores
from fedfwer.calibrated.sums import MAX_ATOMS
from fedfwer.design.study import Study
from fedfwer.study.options.alternatives import Alternative, Continuous, Normal, normal_cdf
from fedfwer.study.options.by_site import by_site
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import SiteMap
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_numbers


@cache
def centre_cells() -> ReportMap:
    """Where the centre sorts a full report that no formula scores."""
    return ReportMap("edges", tuple(float(f"{p:.9g}") for p in normal_cdf(np.linspace(-10, 4.5, 2047))))


class Kind(NamedTuple):
    """What makes sites equal."""

    released: ReportMap
    alternative: Alternative | None
    weight: float
    custom: Any


def custom_scores(study: Study) -> list[Any]:
    """The user's score at each site: None, a function of the cells' upper edges, or a number for each cell."""
    given = study.scores
    if given is None or callable(given):
        return [given] * len(study.sites)
    try:
        if not isinstance(given, Mapping):
            given = list(given)
            given = [given] if all(isinstance(item, Real) for item in given) else given
    except TypeError:
        raise FedfwerError(
            f"statistic: {given!r} is not a statistic; give a name, a function, or a score for each cell."
        ) from None
    each = by_site(given, study.sites, "statistic")
    return [item if callable(item) else tuple(parse_numbers(item, "statistic")) for item in each]


def cell_scores(study: Study, kinds: Sequence[Kind], maps: Sequence[ReportMap]) -> list[scores.Scores]:
    """The study's scores for these cells."""
    if study.statistic == "stouffer":
        scale = math.hypot(*study.weights)
        found = scores.stouffer(maps, [kind.weight for kind in kinds])
        return [scores.Scores(each.values / scale, multiple=each.multiple) for each in found]
    if study.statistic == "custom":
        return [_custom(kind.custom, cells) for kind, cells in zip(kinds, maps, strict=True)]
    if study.model_aware or study.statistic == "likelihood-ratio":
        alternatives = [kind.alternative for kind in kinds if kind.alternative is not None]
        pairs = zip(maps, alternatives, strict=True)
        return [scores.likelihood_ratio(*pair, monotone=not study.model_aware) for pair in pairs]
    return list(map(scores.first_cell if study.calibrator == "threshold" else scores.fisher, maps))


def _custom(score: Any, cells: ReportMap) -> scores.Scores:
    with np.errstate(all="ignore"):
        values = np.asarray(score(np.array([*cells.edges, 1.0])) if callable(score) else score, dtype=float)
    if values.shape != (cells.n_cells,) or not (np.abs(values) < 1e100).all():
        raise FedfwerError(
            f"statistic: the scores must be {cells.n_cells:,} finite numbers, one for each cell. A function "
            "gets the cells' upper edges, the last of which is 1."
        )
    if (rises := np.flatnonzero(np.diff(values) > 0)).size:
        raise FedfwerError(
            f"statistic: cell {rises[0] + 2} scores more than cell {rises[0] + 1}. Scores must not rise with the "
            "p-value, or conservative p-values would break the guarantee."
        )
    return scores.Scores(values)


def _formula_weight(study: Study, kind: Kind) -> float | None:
    """The weight of a full report that a formula scores, or None if the centre sorts it into cells."""
    if not kind.released.is_full or study.model_aware or study.statistic == "custom":
        return None
    if study.statistic == "likelihood-ratio":
        return (kind.alternative.shift or None) if isinstance(kind.alternative, Normal) else None
    return kind.weight / math.hypot(*study.weights) if study.statistic == "stouffer" else 1.0


def site_maps(
    study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative] | None
) -> tuple[float, tuple[SiteMap, ...]]:
    """The unit of the scores, and one stored map for each set of equal sites."""
    sites: dict[Kind, list[str]] = {}
    stated: Sequence[Alternative | None] = alternatives or [None for _ in released]
    columns = released, stated, study.weights, custom_scores(study)
    for site, kind in zip(study.sites, map(Kind, *columns), strict=True):
        if kind.released.is_full and kind.alternative and not isinstance(kind.alternative, Continuous):
            raise FedfwerError(f"--alternative gives cell probabilities for {site}, whose report is full.")
        sites.setdefault(kind, []).append(site)
    weights = {kind: _formula_weight(study, kind) for kind in sites}
    cells = {k: centre_cells() if k.released.is_full else k.released for k in sites if weights[k] is None}
    unit, whole = 1.0, {}
    if cells:
        maps = list(cells.values())
        found = cell_scores(study, list(cells), maps)
        most_slots, most_atoms = _budget(study, list(sites), mixed=len(cells) < len(sites))
        repeats = [len(sites[kind]) for kind in cells]
        unit, scored = scores.to_integers(
            maps, found, repeats, lattice=study.lattice, most_slots=most_slots, most_atoms=most_atoms
        )
        whole = {kind: each.scores for kind, each in zip(cells, scored, strict=True)}
    return unit, tuple(
        SiteMap(
            sites=tuple(names),
            report=kind.released.kind,
            edges=cells[kind].edges if kind in cells else (),
            scores=whole.get(kind, ()),
            weight=weights[kind],
            alternative=None if kind.alternative is None else kind.alternative.label,
            probabilities=tuple(kind.alternative.probabilities(cells[kind].edges).tolist())
            if kind.alternative is not None and study.model_aware
            else (),
        )
        for kind, names in sites.items()
    )


def _budget(study: Study, kinds: Sequence[Kind], *, mixed: bool) -> tuple[int | None, int]:
    """The most slots and atoms: fewer where the null distribution is used many times over."""
    if study.calibrator is not None:
        return None, MAX_ATOMS  # E-values need no null distribution, and rounding up would inflate them.
    if mixed:
        return (4096, 4096) if study.n_hypotheses <= 2000 or len(study.sites) > 8 else (512, 512)
    is_new = study.direction == "either" or study.sample_sizes
    if study.missing == "available" and is_new and not any(kind.released.is_full for kind in kinds):
        # Every pattern of gaps has a law of its own. 128 slots for each site lose under 0.001 of power.
        return (
            (2**16, MAX_ATOMS // 4)
            if len(kinds) <= 3 and len(study.sites) <= 30
            else (max(2**12, 128 * len(study.sites)), 2**12)
        )
    if study.missing == "available" and len(kinds) > 1:
        return 2**14, MAX_ATOMS
    if any(kind.released.is_full for kind in kinds):
        return 2**16, MAX_ATOMS
    return 2**18 if study.missing == "available" or study.model_aware else 2**20, MAX_ATOMS
