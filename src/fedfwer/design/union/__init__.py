"""`--signal any`: cells, and a union of sums, that serve an effect at one site, at a few, or at most.

`search` finds a recipe for equal sites, and turns it into cells and scores. Here it meets the real sites.
All get the same designed cells, because a site's z is evidence of its own effect whatever its size. Only
`most sites` weights them. The guarantee rests on none of this: each part is calibrated exactly, within its share.

A seeded search chooses the cells, scores and shares, and proves no optimum. It maximizes a mean power over the
numbers of sites with the effect, with a penalty for falling behind Fisher's test or below a power of 1/2 at one site.
It drops that last aim where it would take over 30% of the error rate, as with a hundred sites or few hypotheses. It
sizes its own effects, so only the ratios between the shifts of `--alternative` matter. For cells that you give, it
chooses only the scores and shares, and warns if one site cannot reject alone.
"""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated.null import Null
from fedfwer.design.study import Study
from fedfwer.design.union import search
from fedfwer.design.union.search import EqualSites, Mixture, best_recipe, site_weights
from fedfwer.procedure.compile import sums_of
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.settings import Part, Settings, SiteMap
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact

_WORTH_A_PART = 0.01


def union_cells(study: Study, n_cells: int) -> ReportMap:
    """Return the designed cells, which all sites share."""
    equal = EqualSites(len(study.sites), study.level, study.encoding, Designed(n_cells))
    edges = search.designed_edges(equal, best_recipe(equal))
    return ReportMap.mirrored(edges) if equal.encoding.is_mirrored else ReportMap.at(_short(edges))


def with_parts(
    settings: Settings, study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative]
) -> Settings:
    """Return these settings with their maps and parts."""
    usual = Counter(released).most_common(1)[0][0]
    report = study.report if isinstance(study.report, Designed) and not usual.is_full else usual
    equal = EqualSites(len(study.sites), study.level, study.encoding, report)
    recipe = best_recipe(equal)
    extreme = search.extreme_edge(equal, recipe)

    kinds: dict[tuple[ReportMap, float, str], list[str]] = {}
    columns = released, site_weights(study).tolist(), [each.label for each in alternatives]
    for site, kind in zip(study.sites, zip(*columns, strict=True), strict=True):
        kinds.setdefault(kind, []).append(site)
    centre = _short(search.centre_edges(equal, recipe)) if any(each.is_full for each in released) else ()
    maps = tuple(
        SiteMap(tuple(names), cells.kind, cells.edges or centre, alternative=label)
        for (cells, _, label), names in kinds.items()
    )
    settings = replace(settings, maps=maps, signal="any")

    def by_ratios(name: str, mixtures: Sequence[Mixture], *, is_fine: bool) -> Part:
        pairs = zip(maps, mixtures, strict=True)
        real = [search.log_ratios(equal, np.array(each.edges), extreme, mixture) for each, mixture in pairs]
        highest = np.repeat([each[0] for each in real], [len(each.sites) for each in maps])
        unit = search.unit_for(highest, equal.n_sites, is_fine=is_fine)
        return Part(name, 1.0, unit, tuple(tuple(round(score / unit) for score in each) for each in real))

    counted = tuple(tuple(search.extreme_counts(np.array(each.edges), extreme).tolist()) for each in maps)
    weighted = [recipe.most._replace(shift=recipe.most.shift * weight) for _, weight, _ in kinds]
    one = Part("one site", 1.0, 1.0, counted)
    few = by_ratios("few sites", [recipe.few] * len(maps), is_fine=False)
    most = by_ratios("most sites", weighted, is_fine=True)

    one = _fitted(settings, study, one, Fraction(1))
    left = 1 - exact(one.share)
    few = _fitted(settings, study, few, left * Fraction(recipe.few_share / (1 - recipe.one_share)))
    few = few if few.share >= _WORTH_A_PART else replace(few, share=0.0)
    most = _at_share(settings, study, most, float(left - exact(few.share)))
    return replace(settings, parts=tuple(each for each in (one, few, most) if each.share))


def _short(edges: Floats) -> tuple[float, ...]:
    return tuple(sorted({float(f"{edge:.10g}") for edge in edges}))


def _fitted(settings: Settings, study: Study, part: Part, offered: Fraction) -> Part:
    """Return the part with only as much of the offered share as its steps can spend. That is 0 if it cannot reject."""
    spent = _null_of(settings, study, part).spent(offered * study.exact_level)
    return _at_share(settings, study, part, search.share_for(spent, study.level))


def _at_share(settings: Settings, study: Study, part: Part, share: float) -> Part:
    cutoff = _null_of(settings, study, part).cutoff(exact(share) * study.exact_level)
    return replace(part, share=share, cutoff=cutoff)


def _null_of(settings: Settings, study: Study, part: Part) -> Null:
    return sums_of(replace(settings, parts=(part,)), study.n_hypotheses)[0].null
