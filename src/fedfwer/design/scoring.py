"""From each site's report map to the stored maps: cells at the centre, scores and probabilities."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fedfwer.calibrated import scores
from fedfwer.calibrated.sums import MAX_ATOMS
from fedfwer.design.study import Study
from fedfwer.procedure.statistics.base import SiteKind
from fedfwer.procedure.statistics.custom import Custom
from fedfwer.procedure.statistics.evalues import Calibrator
from fedfwer.study.options.alternatives import Alternative, Continuous, normal_cdf
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import SiteMap
from fedfwer.support.errors import FedfwerError


@cache
def centre_cells() -> ReportMap:
    """Return the cells into which the centre sorts a full report that no formula scores."""
    return ReportMap("edges", tuple(float(f"{p:.9g}") for p in normal_cdf(np.linspace(-10, 4.5, 2047))))


def kinds_of(
    study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative] | None
) -> list[SiteKind]:
    """Return each site's kind."""
    nothing = [None for _ in released]
    own_scores = study.statistic.by_site(study.sites) if isinstance(study.statistic, Custom) else nothing
    return list(map(SiteKind, released, alternatives or nothing, study.weights, own_scores))


def site_maps(
    study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative] | None
) -> tuple[float, tuple[SiteMap, ...]]:
    """Return the unit of the scores, and one stored map for each set of equal sites."""
    sites: dict[SiteKind, list[str]] = {}
    for site, kind in zip(study.sites, kinds_of(study, released, alternatives), strict=True):
        if kind.released.is_full and kind.alternative and not isinstance(kind.alternative, Continuous):
            raise FedfwerError(f"--alternative gives cell probabilities for {site}, whose report is full.")
        sites.setdefault(kind, []).append(site)
    weights = {
        kind: study.statistic.weight_of(kind, study.norm) if kind.released.is_full else None for kind in sites
    }
    cells = {k: centre_cells() if k.released.is_full else k.released for k in sites if weights[k] is None}
    unit, whole = 1.0, {}
    if cells:
        maps = list(cells.values())
        found = study.statistic.cell_scores(list(cells), maps, study.norm)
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


def _budget(study: Study, kinds: Sequence[SiteKind], *, mixed: bool) -> tuple[int | None, int]:
    """Return the most slots and atoms: fewer where the null distribution is used many times over."""
    if isinstance(study.statistic, Calibrator):
        return None, MAX_ATOMS  # E-values need no null distribution, and rounding up would inflate them.
    if mixed:
        return (4096, 4096) if study.n_hypotheses <= 2000 or len(study.sites) > 8 else (512, 512)
    expects_many_patterns = study.encoding.is_two_sided or study.sample_sizes
    if (
        study.missing == "available"
        and expects_many_patterns
        and not any(kind.released.is_full for kind in kinds)
    ):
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
