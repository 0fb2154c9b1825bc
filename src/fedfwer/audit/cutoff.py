"""Check that a null-calibrated protocol tests each hypothesis at a level of at most alpha/K.

Scores never rise with the p-value, so a valid but conservative p-value, or a gap that counts as the last cell,
only lowers the statistic. The null tail under uniform p-values is therefore the worst case.

A full report that is scored by a formula adds -log p, whose null sum is Gamma, or a weighted z, whose null sum
is normal. That z is raised to the z of 1 - delta when it is below it. The raised z is stochastically below z
conditioned to exceed that point, whose density is at most 1 / (1 - delta) times the normal one.

Under `either`, each direction is tested at half the level, and mirrored cells give both the same null law. Under
`discrete`, each direction's p-value is at least the two-sided one, so uniform p-values are again the worst case.

With parts, each is tested at its share of the level. The shares add up to at most 1, so the union bound holds.

An e-value is a product over independent sites. If each factor has null mean at most 1, then by Markov's
inequality it reaches K/alpha with probability at most alpha/K.
"""

from collections.abc import Callable, Sequence

from flint import arb, fmpq

from fedfwer.audit.cells import under_null
from fedfwer.audit.exact import round_up, shortest_decimal, to_text, upper_end
from fedfwer.audit.sums import TIE_BITS, Sites, bits_for, law_of
from fedfwer.audit.verdict import Verdict
from fedfwer.study.guarantee import FALSE_DISCOVERY
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import show
from fedfwer.support.progress import stage
from fedfwer.support.text import counted

_DELTA = 1 - fmpq(*(1 - 1e-12).as_integer_ratio())
_NEARLY = 1 - fmpq(1, 10**6)
"""The centre rounds its tails up by less than a millionth, so it may pass over one this close to the level."""
_DIGITS = 13

_Finding = tuple[str, list[str]]


def check_cutoff(settings: Settings, size: int) -> Verdict:
    level = shortest_decimal(settings.alpha) / size / (2 if settings.direction == "either" else 1)
    finding, reasons = _union(settings, level) if settings.parts else _one_sum(settings, level)
    if settings.direction == "either":
        finding = finding.replace(
            "with probability at most alpha/K", "in each direction with probability at most alpha/(2K)"
        )
        reasons += _unmirrored(settings)
    if settings.follow_up:
        finding += (
            " That is the statistic of the full data, whose p-values the second round never goes below."
        )
    if settings.is_one_pvalue and settings.calibrator is None:
        finding += " With one full report, `combine` uses the site's own p-values in place of that statistic."
    return Verdict(not reasons, _claim(settings, size, finding), tuple(reasons))


def _union(settings: Settings, level: fmpq) -> _Finding:
    shares = [shortest_decimal(each.share) for each in settings.parts]
    fits = min(shares) > 0 and sum(shares, fmpq(0)) <= 1
    reasons = [] if fits else ["the parts' shares are not positive, or add up to more than 1"]
    for part, share in zip(settings.parts, shares, strict=True):
        _, own = _one_sum(settings.scored_by(part), level * abs(share))
        reasons += [
            f"in the part {part.name!r}, {why.replace('alpha/K', 'its share of alpha/K')}" for why in own
        ]
    cutoffs = ", ".join(
        f"{each.name}: {'none' if each.cutoff is None else each.cutoff}" for each in settings.parts
    )
    finding = _bonferroni(f"some part's sum of scores reaches its cutoff ({cutoffs})")
    return f"{finding} Each part keeps within its own share of that level.", reasons


def _one_sum(settings: Settings, level: fmpq) -> _Finding:
    cells = [under_null(each) for each in settings.maps if each.weight is None]
    weights = [shortest_decimal(each.weight) for each in settings.maps if each.weight for _ in each.sites]
    if settings.calibrator is not None:
        (finding, reasons), unused = _evalues(settings, settings.calibrator), ["cutoff", "real_cutoff"]
    elif weights:
        (finding, reasons), unused = _real_cutoff(settings, cells, weights, level), ["cutoff"]
    elif settings.cutoff is None:
        (finding, reasons), unused = _out_of_reach(cells, level), ["real_cutoff"]
    else:
        (finding, reasons), unused = _whole_cutoff(cells, settings.cutoff, level), ["real_cutoff"]
    reasons += [
        f"this design has no {name}, but one is stored"
        for name in unused
        if getattr(settings, name) is not None
    ]
    reasons += [
        f"the scores of {each.sites[0]} rise with the cell"
        for each in settings.maps
        if list(each.scores) != sorted(each.scores, reverse=True)
    ]
    return finding, reasons


def _unmirrored(settings: Settings) -> list[str]:
    """The maps whose cells do not have the same null probabilities when they are read backwards."""
    widths = {each.sites[0]: list(under_null(each).masses) for each in settings.maps if each.report != "full"}
    faulty = [site for site, masses in widths.items() if masses != masses[::-1] and not settings.discrete]
    return [f"the cells of {site} are not mirrored" for site in faulty]


def _claim(settings: Settings, size: int, finding: str) -> str:
    unchecked = [
        f"the {'e' if settings.calibrator else 'p'}-values that `combine` computes in floating point"
    ]
    if settings.correction not in ("bonferroni", "e-bonferroni") and size > 1:
        rate = " (which controls the FDR, not the FWER)" * (settings.correction in FALSE_DISCOVERY)
        unchecked.append(f"the steps of {settings.correction}{rate} at levels other than alpha/K")
    if settings.missing == "available" and settings.calibrator is None:
        unchecked.append("hypotheses with gaps")
    if settings.replicability:
        unchecked.append("min_sites_with_effect")
    if settings.genomic_control:
        unchecked.append("the estimated inflation factors")
    symmetric = " that are uniform, with symmetric signs" * bool(settings.direction and not settings.discrete)
    return (
        f"For {counted(size, 'hypothesis', 'hypotheses')} at {counted(len(settings.sites), 'site')}, with alpha = "
        f"{show(settings.alpha)}: {finding} No score rises with the p-value, so this assumes only independent "
        f"sites with valid null p-values{symmetric}. Not checked: {', '.join(unchecked)}, and whether "
        "the assumptions hold."
    )


def _bonferroni(event: str) -> str:
    return (
        f"under the null, {event} with probability at most alpha/K. Rejecting there keeps the FWER at most "
        "alpha, under any dependence between hypotheses."
    )


def _above(tail: fmpq, level: fmpq) -> list[str]:
    if tail <= level:
        return []
    shown = to_text(round_up(tail, _DIGITS))
    return [f"the null tail at the cutoff is up to {shown}, which is above alpha/K = {float(level):.13g}"]


def _whole_cutoff(cells: Sequence[Sites], cutoff: int, level: fmpq) -> _Finding:
    masses = law_of(cells, bits_for(level)).grouped([cutoff, cutoff - 1])
    if masses.least[0] <= level < masses.most[0]:
        masses = law_of(cells, TIE_BITS).grouped([cutoff, cutoff - 1])
    finding = _bonferroni(f"the sum of scores reaches the cutoff {cutoff}")
    if masses.most[0] + masses.least[1] < level * _NEARLY:
        finding += " A lower cutoff would also do, so `combine`, which does not read it, may reject below it."
    return finding, _above(masses.most[0], level)


def _out_of_reach(cells: Sequence[Sites], level: fmpq) -> _Finding:
    smallest = fmpq(1)
    for scores, masses, repeats in cells:
        top = max(scores)
        smallest *= sum((m for s, m in zip(scores, masses, strict=True) if s == top), fmpq(0)) ** repeats
    if level * _NEARLY < smallest <= level:
        finding = _bonferroni("the sum of scores takes its largest value")
        return (
            f"{finding} No cutoff is stored, because the centre's rounding may pass over so near a tie.",
            [],
        )
    finding = (
        "there is no cutoff, and nothing is rejected at alpha/K, because even the largest sum of scores has a "
        "null probability above alpha/K."
    )
    if smallest > level:
        return finding, []
    return finding, [
        f"the largest sum has null probability {to_text(round_up(smallest, 6))}, and would reject"
    ]


def _real_cutoff(
    settings: Settings, cells: Sequence[Sites], weights: Sequence[fmpq], level: fmpq
) -> _Finding:
    if settings.real_cutoff is None:
        return _bonferroni("the statistic reaches its cutoff"), ["no real_cutoff is stored"]
    cutoff, unit = shortest_decimal(settings.real_cutoff), shortest_decimal(settings.unit)
    law, real_tail = law_of(cells, bits_for(level)), _real_tail(settings, weights)
    tail, lost = arb(0), law.denominator
    with stage("Summing tails", len(law.sums)) as advance:
        for atom, numerator in law.atoms():
            if numerator:
                tail += real_tail(cutoff - atom * unit) * numerator
                lost -= numerator
            advance(1)
    bound = (tail + lost) / law.denominator
    finding = _bonferroni(f"the statistic reaches the cutoff {show(settings.real_cutoff)}")
    return finding, [] if bound <= level else _above(upper_end(bound) if bound < 1 else fmpq(1), level)


def _real_tail(settings: Settings, weights: Sequence[fmpq]) -> Callable[[fmpq], arb]:
    """An upper bound on the null tail of the full reports' part of the statistic."""
    if settings.statistic == "fisher":
        return lambda x: arb(x).gamma_upper(len(weights), regularized=1) if x > 0 else arb(1)
    variance = sum((weight**2 for weight in weights), fmpq(0))
    mean = -variance / 2 if settings.statistic == "likelihood-ratio" else fmpq(0)
    scale, clipping = arb(2 * variance).sqrt(), arb(1 - _DELTA) ** len(weights)
    return lambda x: (arb(x - mean) / scale).erfc() / (2 * clipping)


def _evalues(settings: Settings, calibrator: str) -> _Finding:
    """A full report's e-value, (1 - a) p^-a, has null mean exactly 1, so only cells need a sum."""
    reasons = []
    for each in settings.maps:
        if calibrator == "threshold":
            # The e-value is 1 / (the first cell's width) at a score of 1, and otherwise 0.
            holds = each.scores == (1,) + (0,) * len(each.edges)
        else:
            holds = each.weight is not None or _excess(under_null(each), calibrator, settings.unit) <= 0
        if not holds:
            reasons.append(f"the e-value of {each.sites[0]} may have a null mean above 1")
    event = "each site's e-value has mean at most 1, so their product reaches K/alpha"
    return _bonferroni(event), reasons


def _excess(sites: Sites, calibrator: str, unit: float) -> arb:
    """The null mean of (1 - a) exp(a * score * unit), less 1."""
    exponent = shortest_decimal(float(calibrator.partition(":")[2]))
    slope, offset = exponent * shortest_decimal(unit), arb(-exponent).log1p()
    terms = ((offset + slope * s).expm1() * m for s, m in zip(sites.scores, sites.masses, strict=True))
    return sum(terms, arb(0))
