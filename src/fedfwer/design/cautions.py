"""What a null-calibrated design can do before any data is seen: its cutoff, and how much level it uses."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from fedfwer.calibrated.laws import Law
from fedfwer.calibrated.ranks import ON_RECIPROCALS, harmonic
from fedfwer.centre.tally import Tally
from fedfwer.procedure.guarantee import can_replicate
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Ints
from fedfwer.support.numbers import exact, show
from fedfwer.support.text import counted, listing

_WELL_USED = 2 / 3
_REMEDY = "Use --report designed:M, which fits the cells to the study."


def cutoff_of(law: Law, level: Fraction) -> int | None:
    """The smallest whole number whose tail is at most `level`, if a sum of scores can reach it."""
    row = law.null.first_within(level)
    return None if row == len(law.null.atoms) else int(law.null.atoms[row - 1]) + 1


def statistic_at(law: Law, pvalue: float) -> float:
    """The smallest statistic with at most this p-value, where it has a real part."""
    low, high = -1.0, 1.0
    while law.log_tail(np.array([low]))[0] <= math.log(pvalue):
        low *= 4
    while law.log_tail(np.array([high]))[0] > math.log(pvalue):
        high *= 4
    for _ in range(13):
        grid = np.linspace(low, high, 17)
        row = min(max(int(np.count_nonzero(law.log_tail(grid) > math.log(pvalue))), 1), 16)
        low, high = grid[row - 1], grid[row]
    return float(high)


def design_warnings(settings: Settings, n_hypotheses: int) -> list[str]:
    """Say when the design can never reject, can reject only in bulk, or leaves much of its level unused."""
    level = exact(settings.alpha) / n_hypotheses
    has_sums = settings.policy is None and not settings.follow_up
    reach = _reach_warnings(settings, n_hypotheses, level) if has_sums else []
    return reach + _one_site_warnings(settings, n_hypotheses) + _replicability_warnings(settings, level)


def sites_out_of_reach(settings: Settings, n_hypotheses: int) -> list[str]:
    """The sites whose first cell does not suffice for a rejection at alpha/K, whatever the others report."""
    level, is_enough = exact(settings.alpha) / n_hypotheses, np.zeros(len(settings.sites), np.bool_)
    for law, share in _laws(settings, n_hypotheses):
        ends = np.array([(each.scores[0], each.scores[-1]) for each in law.settings.maps_by_site()])
        alone = ends[:, 0] + ends[:, 1].sum() - ends[:, 1]
        is_enough |= law.null.locate(alone) >= law.null.first_within(level * share)
    return [site for site, reaches in zip(settings.sites, is_enough, strict=True) if not reaches]


def _one_site_warnings(settings: Settings, n_hypotheses: int) -> list[str]:
    sites = sites_out_of_reach(settings, n_hypotheses) if settings.parts else []
    if not sites:
        return []
    where = "a single site" if len(sites) == len(settings.sites) else f"one of {listing(sites)} alone"
    return [
        f"These cells cannot find an effect at {where}, despite --signal any: the first cell is too wide to reach "
        "alpha/K by itself. Use --report designed:16, or --report full."
    ]


def gap_warnings(settings: Settings, n_hypotheses: int, gaps: Ints, absent: Sequence[str]) -> list[str]:
    """Say when gaps put hypotheses out of reach, even if the other gaps are at the sites that matter least."""
    if Law.of(settings, n_hypotheses).weights:
        return []
    fewest = max(_fewest_gaps(law, share, absent) for law, share in _laws(settings, n_hypotheses))
    count = int(np.count_nonzero((gaps >= fewest) & (gaps < len(settings.sites))))
    if not (fewest and count):
        return []
    return [
        f"Gaps put {counted(count, 'hypothesis', 'hypotheses')} out of reach: without {counted(fewest, 'site')}, "
        "no evidence at the others can reach alpha/K. That such a hypothesis is not rejected says nothing."
    ]


def _laws(settings: Settings, n_hypotheses: int) -> list[tuple[Law, Fraction]]:
    """Each part's null law, with the share of one of its directions."""
    return [
        (Law.of(each.settings, n_hypotheses), each.share) for each in settings.sums if not each.is_opposed
    ]


def _fewest_gaps(law: Law, share: Fraction, absent: Sequence[str]) -> int:
    """How many gaps keep this sum from its share of alpha/K."""
    settings = law.settings
    is_available = settings.missing == "available"
    losses = {
        site: -math.log(_top_mass(each)) if is_available else each.scores[0] - each.scores[-1]
        for site, each in zip(settings.sites, settings.maps_by_site(), strict=True)
    }
    order = sorted(losses, key=lambda site: (site not in absent, losses[site]))
    lost = np.cumsum([0, *(losses[site] for site in order)])
    smallest = np.exp(lost - lost[-1]) if is_available else law.tails(law.top - lost)[0]
    return int(np.count_nonzero(smallest <= settings.alpha / law.n_hypotheses * share * (1 + 1e-9)))


def _top_mass(site_map: SiteMap) -> float:
    """The null chance of a site's highest score, which several cells may have."""
    return (*site_map.edges, 1.0)[site_map.scores.count(site_map.scores[0]) - 1]


def veto_warnings(tally: Tally) -> list[str]:
    """Under a sum of z scores, one site's gap or p-value of 1 counts as z = -7."""
    count = 0 if tally.vetoed is None else int(np.count_nonzero(tally.vetoed))
    if not count or tally.settings.is_one_pvalue:
        return []
    return [
        f"{counted(count, 'hypothesis has', 'hypotheses have')} a gap or a p-value of 1 in a full report. Under "
        "Stouffer's statistic that counts as z = -7, as does any lower z, and can hide an effect elsewhere. Use "
        "--statistic fisher, or for gaps --missing available."
    ]


def _reach_warnings(settings: Settings, size: int, level: Fraction) -> list[str]:
    laws = _laws(settings, size)
    if laws[0][0].weights:
        return []
    smallest = min(Fraction(1), *(exact(law.tails(np.array([law.top]))[0][0]) / share for law, share in laws))
    correction = ON_RECIPROCALS.get(str(settings.correction), settings.correction)
    alpha = exact(settings.alpha) / (Fraction(harmonic(size)) if correction == "by" else 1)
    floor = f"no combined p-value can be below {float(smallest):.3g}"
    if smallest > level and correction in ("holm", "bonferroni"):
        return [
            f"This design can never reject: {floor}, and a rejection needs alpha/K = {float(level):.3g}. {_REMEDY}"
        ]
    if smallest > alpha:
        return [f"This design can never reject: {floor}, and a rejection needs {float(alpha):.3g}. {_REMEDY}"]
    if smallest * size > alpha:
        return [
            f"This design can never reject a lone effect: {floor}, so {settings.correction} rejects only when "
            f"many hypotheses have strong evidence together. {_REMEDY}"
        ]
    if settings.calibrator is None:
        tails = (
            np.append(law.null.pvalues, 0.0)[law.null.first_within(level * share)] for law, share in laws
        )
        spent = sum(tails) / float(level * sum(share for _, share in laws))
        if spent < _WELL_USED:
            return [
                f"This design leaves much of its level unused: at alpha/K = {float(level):.3g} its combined "
                f"p-values are so coarse that it spends {spent:.0%} of that. {_REMEDY}"
            ]
    return []


def _replicability_warnings(settings: Settings, level: Fraction) -> list[str]:
    if not settings.replicability or can_replicate(settings, level):
        return []
    needed = float(level) / len(settings.sites)
    edges = [
        float(f"{edge:.2g}")
        for edge in (0.9 * needed / (1 + (settings.direction == "either")), *settings.maps[0].edges[:15])
    ]
    lower = sorted({edge for edge in edges if edge < (0.5 if settings.is_mirrored else 0.99)})
    report = "edges:" + ",".join(
        map(show, ReportMap.mirrored(lower).edges if settings.is_mirrored else lower)
    )
    designed = " Designed cells have one under --signal any." * (
        settings.policy is None and not settings.parts
    )
    return [
        "min_sites_with_effect can only be 0: it needs a first cell that ends at or below alpha/(K S) = "
        f"{needed:.3g}. Use --report {report}, or --report full.{designed}"
    ]
