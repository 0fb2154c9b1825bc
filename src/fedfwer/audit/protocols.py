"""The audit of a protocol. It reads only the stored numbers, and shares no code with either rule.

`policy` checks a model-aware protocol. A null-calibrated one must test each hypothesis at a level of at most alpha/K.

Scores never rise with the p-value, so a valid but conservative p-value, or a gap that counts as the last cell,
only lowers the statistic. The null tail under uniform p-values is therefore the worst case.
`statistics` has the tails of full reports.

Under `either`, each direction is tested at half the level, and mirrored cells give both one null distribution.
Under `discrete`, each direction's p-value is at least the two-sided one, so uniform ones are again the worst case.

With parts, each is tested at its share of the level. The shares add up to at most 1, so the union bound holds.

A significance takes the place of alpha/K. The false findings then average at most K times it, which alpha must cover.

Under weights, an order or a graph, each hypothesis has a level of its own, and the stored cutoffs serve only forecasts.
The shares of alpha are checked in their place.

An e-value is a product over independent sites. If each factor has null mean at most 1, then by Markov's
inequality it reaches K/alpha with probability at most alpha/K.
"""

from collections.abc import Sequence
from typing import NamedTuple, assert_never

from flint import arb, ctx, fmpq

from fedfwer.audit.decoding import DecodedStudy, PowerCalibrator, ScoreSum, ThresholdCalibrator, decode
from fedfwer.audit.exact import round_up, shortest_decimal, to_text, upper_end
from fedfwer.audit.plans import Weighted
from fedfwer.audit.policy import check_policy
from fedfwer.audit.sums import PRECISION, TIE_BITS, Sites, bits_for, distribution_of, under_null
from fedfwer.audit.verdict import Finding, Verdict, verdict_on
from fedfwer.study.protocol import StoredProtocol
from fedfwer.study.settings import SiteMap
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import show
from fedfwer.support.progress import stage
from fedfwer.support.text import counted

_NEARLY = 1 - fmpq(1, 10**6)
"""The centre rounds its tails up by less than a millionth, so it may pass over one this close to the level."""
_DIGITS = 13


def verify_protocol(protocol: StoredProtocol) -> Verdict:
    """Recompute a protocol's error rate in exact or outward-rounded arithmetic.

    A model-aware policy must have FWER at most alpha at every configuration, and the power that it states.
    A null-calibrated protocol must test each hypothesis at a level of at most alpha/K, or its significance.
    Under weights, an order or a graph, the hypotheses' shares of alpha must add up to at most 1.

    Parameters
    ----------
    protocol
        From `fedfwer.make_protocol` or `fedfwer.load_protocol`.

    Returns
    -------
    Verdict
        Its `claim` names the protocol's fingerprint, and says what was checked and what was not.

    Raises
    ------
    FedfwerError
        If the audit has no proof for the statistic, calibrator, correction, direction or alternative, or for
        some setting or column of the family, or the sum of scores takes too many values to check.

    Examples
    --------
    >>> import fedfwer
    >>> verify_protocol(fedfwer.make_protocol(["A", "B"], 5, report="unanimity")).holds
    True
    """
    if not isinstance(protocol, StoredProtocol):
        raise FedfwerError(
            f"verify_protocol takes a protocol, not a {type(protocol).__name__}; read a file with "
            "fedfwer.load_protocol."
        )
    return check_level(decode(protocol.settings, protocol.family), protocol.fingerprint)


def check_level(study: DecodedStudy, fingerprint: str, *, with_results: bool = False) -> Verdict:
    """Check the protocol. `with_results` says that min_sites_with_effect is checked too, by the caller."""
    unchecked = ["min_sites_with_effect"] if study.stored.replicability and not with_results else []
    with ctx.workprec(PRECISION):
        if study.stored.policy is None:
            claim, reasons = _check_cutoffs(study, unchecked)
        else:
            claim, reasons = check_policy(study.stored, study.stored.policy, study.n_hypotheses, unchecked)
    reasons += _faults_in_significance(study) + _faults_in_weighted_test(study)
    return verdict_on(f"{claim} Protocol {fingerprint}.", reasons)


def _faults_in_significance(study: DecodedStudy) -> list[str]:
    """Say where the stored rule or alpha is not the one that a significance implies."""
    stored, reasons = study.stored, []
    if stored.significance is None:
        return []
    if stored.correction != "bonferroni" or stored.policy is not None:
        reasons.append("a significance is one threshold on each p-value, but another rule is stored")
    if shortest_decimal(stored.alpha) < min(study.level * study.n_hypotheses, fmpq(1)):
        reasons.append(f"alpha = {show(stored.alpha)} is below both 1 and K times the significance")
    return reasons


def _faults_in_weighted_test(study: DecodedStudy) -> list[str]:
    """Say if the settings of a weighted test describe any other sum than the pooled z."""
    stored = study.stored
    is_one_sum = study.is_directed and study.skips_gaps and not (stored.parts or stored.discrete)
    has_scores = any(each.weight is None or each.scores for each in stored.maps)
    if study.pooled and (has_scores or not is_one_sum):
        return ["a weighted test is one sum of signed z without its gaps, but another is stored"]
    return []


class _Level(NamedTuple):
    """The level at which one sum is tested on one side, and the words for it in a message."""

    value: fmpq
    n_sides: int
    name: str = "alpha/K"
    half: str = "alpha/(2K)"
    keeps: str = "the FWER at most alpha"

    @classmethod
    def of(cls, study: DecodedStudy) -> "_Level":
        value, n_sides = study.level / len(study.sides), len(study.sides)
        if study.stored.significance is None:
            return cls(value, n_sides)
        average = study.level * study.n_hypotheses
        keeps = (
            f"the average number of false findings at most K times the significance, or {to_text(average)}"
        )
        keeps += ", which bounds the FWER too" if average < 1 else ", which does not bound the FWER"
        return cls(value, n_sides, "the significance", "half the significance", keeps)

    def claim(self, event: str) -> str:
        chance = f"with probability at most {self.name}"
        if self.n_sides == 2:
            chance = f"in each direction with probability at most {self.half}"
        return (
            f"under the null, {event} {chance}. Rejecting there keeps {self.keeps}, under any dependence "
            "between hypotheses."
        )

    def exceeded_by(self, tail: fmpq) -> str:
        shown = to_text(round_up(tail, _DIGITS))
        return f"the null tail at the cutoff is up to {shown}, which is above {self.name} = {float(self.value):.13g}"


def _check_cutoffs(study: DecodedStudy, unchecked: list[str]) -> Finding:
    stored, level = study.stored, _Level.of(study)
    finding, reasons = _check_parts(study, level) if stored.parts else _check_sum(study, study.sums[0], level)
    if study.has_mirrored_cells:
        # Read backwards, a site's cells must have the same null probabilities.
        widths = {each.sites[0]: under_null(each).masses for each in stored.maps if each.report != "full"}
        reasons += [
            f"the cells of {site} are not mirrored" for site, own in widths.items() if own != own[::-1]
        ]
    if not study.correction.treats_hypotheses_alike:
        finding = (
            f"the hypotheses' shares of alpha add up to at most 1 at every step of {stated_correction(study)}. With "
            "valid p-values that keeps the FWER at most alpha, under any dependence between hypotheses."
        )
        reasons += study.correction.faults(study.n_hypotheses)
    elif stored.follow_up:
        finding += (
            " That is the statistic of the full data, whose p-values the second round never goes below."
        )
    elif study.has_lone_pvalue:
        finding += " With one full report, `combine` uses the site's own p-values in place of that statistic."
    return _claim(study, finding, unchecked), reasons


def _check_parts(study: DecodedStudy, level: _Level) -> Finding:
    shares, reasons = [each.share for each in study.sums], []
    if min(shares) <= 0 or sum(shares, fmpq(0)) > 1:
        reasons.append("the parts' shares are not positive, or add up to more than 1")
    for each in study.sums:
        own_level = level._replace(value=level.value * abs(each.share), name=f"its share of {level.name}")
        reasons += [f"in the part {each.part!r}, {why}" for why in _check_sum(study, each, own_level)[1]]
    cutoffs = ", ".join(
        f"{each.part}: {'none' if each.cutoff is None else each.cutoff}" for each in study.sums
    )
    finding = level.claim(f"some part's sum of scores reaches its cutoff ({cutoffs})")
    return f"{finding} Each part keeps within its own share of that level.", reasons


def _check_sum(study: DecodedStudy, summed: ScoreSum, level: _Level) -> Finding:
    cells = [under_null(each) for each in summed.maps if each.weight is None]
    weights = [shortest_decimal(each.weight) for each in summed.maps if each.weight for _ in each.sites]
    unused = {"cutoff": summed.cutoff, "real_cutoff": study.stored.real_cutoff}
    if study.calibrator is not None:
        finding = level.claim("each site's e-value has mean at most 1, so their product reaches K/alpha")
        faulty = [each for each in summed.maps if not _is_evalue(study.calibrator, each, summed.unit)]
        reasons = [f"the e-value of {each.sites[0]} may have a null mean above 1" for each in faulty]
    elif not study.correction.treats_hypotheses_alike:
        finding, reasons, unused = "", [], {}
    elif weights:
        finding, reasons = _check_real_cutoff(study, summed.unit, cells, weights, level)
        del unused["real_cutoff"]
    elif summed.cutoff is None:
        finding, reasons = _check_no_cutoff(cells, level)
    else:
        finding, reasons = _check_whole_cutoff(cells, summed.cutoff, level)
        del unused["cutoff"]
    reasons += [
        f"this design has no {name}, but one is stored" for name in unused if unused[name] is not None
    ]
    rising = [each for each in summed.maps if list(each.scores) != sorted(each.scores, reverse=True)]
    return finding, reasons + [f"the scores of {each.sites[0]} rise with the cell" for each in rising]


def _claim(study: DecodedStudy, finding: str, also_unchecked: list[str]) -> str:
    stored, size = study.stored, study.n_hypotheses
    unchecked = [f"the {'e' if study.calibrator else 'p'}-values that `combine` computes in floating point"]
    if not study.correction.treats_hypotheses_alike:
        unchecked.append("the stored cutoffs, which serve only forecasts")
    elif not study.correction.is_single_step and size > 1:
        unchecked.append(
            f"the steps of {stored.correction}{study.correction.caveat} at levels other than alpha/K"
        )
    if study.skips_gaps and study.calibrator is None:
        unchecked.append("hypotheses with gaps")
    unchecked += also_unchecked
    if stored.genomic_control:
        unchecked.append("the estimated inflation factors")
    return (
        f"For {counted(size, 'hypothesis', 'hypotheses')} at {counted(len(stored.sites), 'site')}, with "
        f"{stated_level(study)}: {finding} {_assumed(study)} Not checked: {', '.join(unchecked)}, and whether "
        "the assumptions hold."
    )


def stated_level(study: DecodedStudy) -> str:
    return f"{'alpha' if study.stored.significance is None else 'significance'} = {show(study.alpha)}"


def stated_correction(study: DecodedStudy) -> str:
    if study.stored.significance is not None:
        return "the threshold"
    if study.stored.graph is not None:
        return "the graph"
    return f"{'weighted ' if isinstance(study.correction, Weighted) else ''}{study.stored.correction}"


def _assumed(study: DecodedStudy) -> str:
    if study.pooled:
        margins = " Each effect is measured from its hypothesis's margin." if study.margins else ""
        return f"This assumes that the sites are independent, and that {study.pooled.assumption}.{margins}"
    is_symmetric = study.is_directed and not study.stored.discrete
    return (
        "No score rises with the p-value, so this assumes only independent sites with valid null p-values"
        f"{' that are uniform, with symmetric signs' if is_symmetric else ''}."
    )


def _check_whole_cutoff(cells: Sequence[Sites], cutoff: int, level: _Level) -> Finding:
    masses = distribution_of(cells, bits_for(level.value)).grouped([cutoff, cutoff - 1])
    if masses.least[0] <= level.value < masses.most[0]:
        masses = distribution_of(cells, TIE_BITS).grouped([cutoff, cutoff - 1])
    finding, tail = level.claim(f"the sum of scores reaches the cutoff {cutoff}"), masses.most[0]
    if tail + masses.least[1] < level.value * _NEARLY:
        finding += " A lower cutoff would also do, so `combine`, which does not read it, may reject below it."
    return finding, [] if tail <= level.value else [level.exceeded_by(tail)]


def _check_no_cutoff(cells: Sequence[Sites], level: _Level) -> Finding:
    smallest = fmpq(1)
    for scores, masses, repeats in cells:
        top = max(scores)
        smallest *= sum((m for s, m in zip(scores, masses, strict=True) if s == top), fmpq(0)) ** repeats
    if level.value * _NEARLY < smallest <= level.value:
        finding = level.claim("the sum of scores takes its largest value")
        finding += " No cutoff is stored, because the centre's rounding may pass over so near a tie."
        return finding, []
    finding = (
        f"there is no cutoff, and nothing is rejected at {level.name}, because even the largest sum of scores has "
        f"a null probability above {level.name}."
    )
    if smallest > level.value:
        return finding, []
    shown = to_text(round_up(smallest, 6))
    return finding, [f"the largest sum has null probability {shown}, and would reject"]


def _check_real_cutoff(
    study: DecodedStudy, unit: float, cells: Sequence[Sites], weights: Sequence[fmpq], level: _Level
) -> Finding:
    formula, cutoff = study.formula, study.stored.real_cutoff
    if cutoff is None:
        return level.claim("the statistic reaches its cutoff"), ["no real_cutoff is stored"]
    variance = sum((weight**2 for weight in weights), fmpq(0))
    needed, step = shortest_decimal(cutoff) + formula.penalty * variance, shortest_decimal(unit)
    whole = distribution_of(cells, bits_for(level.value))
    real_tail = formula.tail(len(weights), arb(variance))
    tail, lost = arb(0), whole.denominator
    with stage("Summing tails", len(whole.sums)) as advance:
        for atom, numerator in whole.atoms():
            if numerator:
                tail += real_tail(arb(needed - atom * step)) * numerator
                lost -= numerator
            advance(1)
    bound = (tail + lost) / whole.denominator
    highest = upper_end(bound) if bound < 1 else fmpq(1)
    event = f"the statistic reaches the cutoff {show(cutoff)}"
    if study.pooled:  # The stored cutoff is on the scale of the weights that were planned for.
        z = round_up(upper_end(arb(needed) / arb(variance).sqrt()), _DIGITS)
        event = f"the pooled z, whatever its weights, reaches {to_text(z)}"
    return level.claim(event), [] if highest <= level.value else [level.exceeded_by(highest)]


def _is_evalue(calibrator: PowerCalibrator | ThresholdCalibrator, site_map: SiteMap, unit: float) -> bool:
    """Return whether the null mean of a site's e-value is proved to be at most 1."""
    match calibrator:
        case ThresholdCalibrator():
            return site_map.scores == (1,) + (0,) * len(site_map.edges)
        case PowerCalibrator(exponent):
            if site_map.weight is not None:  # A full report's e-value has null mean exactly 1.
                return True
            slope, offset = exponent * shortest_decimal(unit), arb(-exponent).log1p()
            cells = zip(site_map.scores, under_null(site_map).masses, strict=True)
            return bool(sum(((offset + slope * score).expm1() * mass for score, mass in cells), arb(0)) <= 0)
        case _:
            assert_never(calibrator)
