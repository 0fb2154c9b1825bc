"""Prove every rejection of a results file from the protocol and the reports, sharing no code with the rules.

The protocol is audited first, since the proof of a decision rests on it. The file's own p-values are never trusted.
At most they say which hypotheses are worth enclosing.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from flint import ctx, fmpq

from fedfwer.audit.decoding import DecodedStudy, decode
from fedfwer.audit.policy import drawn_rejections, log_ratios
from fedfwer.audit.protocols import check_level, stated_correction, stated_level
from fedfwer.audit.results import directions, second_round
from fedfwer.audit.results.claims import Claims, OtherStudyError, disagreements, in_family_order
from fedfwer.audit.results.estimates import faults_in_estimates
from fedfwer.audit.results.intervals import decimal_above, decimal_below
from fedfwer.audit.results.scores import Received, Sent, whole_sums
from fedfwer.audit.results.tails import Settled, has_many_patterns, settle
from fedfwer.audit.results.totals import Totals
from fedfwer.audit.sums import edges_of
from fedfwer.audit.verdict import Finding, Verdict, verdict_on
from fedfwer.study.protocol import StoredProtocol
from fedfwer.study.report import Report
from fedfwer.study.settings import Policy, SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.text import counted, listing

_PRECISION = 128
_MOST_EXPLAINED = 10
_CLEARLY = 1 / 1.0001
"""The centre rounds its p-values up, so it may keep a hypothesis that is not rejected at this share of alpha."""
_PRINTED = 1 + 1e-5
"""A spreadsheet may save a p-value with fewer digits."""
_MASKED = (
    "The masks cancel, and each rejection holds for the unmasked data, however the sites' terms were rounded."
)


def check_results(
    protocol: StoredProtocol,
    first: Iterable[Report],
    answers: Mapping[str, Report],
    absent: Sequence[str],
    claims: Claims,
) -> Verdict:
    """Prove the results. `first` has a report for each site, in the protocol's order, and `answers` any second ones.

    The first report of an `absent` site is a stand-in that is all gaps. Masked reports may come in any order, and are
    not held.
    """
    study, stored = decode(protocol.settings, protocol.family), protocol.settings
    level = check_level(study, protocol.fingerprint, with_results=True)
    claim = _claim(study, int(claims.flags("rejected").sum()), absent)
    if not level.holds:
        return verdict_on(claim, [f"in the protocol, {why}" for why in level.reasons])
    try:
        claims = in_family_order(claims, protocol)
    except OtherStudyError as error:
        return verdict_on(claim, [str(error)])
    if faults := _faults_in_form(claims, study, absent):
        return verdict_on(claim, faults)
    shortlisted = np.flatnonzero(claims.flags("followed_up") if stored.follow_up else [])
    if faults := second_round.faults_in_requests(protocol, shortlisted, answers):
        return verdict_on(claim, faults)
    received = _received(study, first, answers, shortlisted)
    if faults := second_round.faults_in_second_reports(claims, received) + _faults_in_masks(received):
        return verdict_on(claim, faults)
    unchecked: list[str] = []
    with ctx.workprec(_PRECISION), np.errstate(all="ignore"):
        if stored.policy is None:
            findings = [_check_correction(claims, protocol, received, unchecked)]
        else:
            findings = [_check_draws(claims, protocol, received, stored.policy)]
        findings.append(("", directions.faults_in_directions(claims, received, unchecked)))
        findings.append(("", directions.faults_in_z(claims, received)))
        findings.append(("", faults_in_estimates(claims, received)))
        if stored.follow_up:
            findings.append(second_round.check_shortlist(claims, received))
            findings.append(second_round.check_exact(claims, received, absent))
        if received.totals:
            findings.append((_MASKED, []))
        if "min_sites_with_effect" in claims:
            findings.append(_check_replicability(claims, received))
    if reasons := [why for _, own in findings for why in own]:
        return verdict_on(claim, reasons)
    proved = " ".join([claim, *(text for text, _ in findings if text)])
    last = f"Protocol {protocol.fingerprint}." if stored.policy is None else level.claim
    return verdict_on("\n".join([proved, protocol.guarantee, _limits(claims, received, unchecked), last]), [])


def _received(
    study: DecodedStudy, first: Iterable[Report], answers: Mapping[str, Report], shortlisted: Ints
) -> Received:
    if study.stored.masks is not None:
        return Received(study, [], totals=Totals.of(study, first))
    second = {site: Sent.decode(study, report, shortlisted) for site, report in answers.items()}
    return Received(study, [Sent.decode(study, report) for report in first], second, shortlisted)


def _faults_in_masks(received: Received) -> list[str]:
    with np.errstate(all="ignore"):
        if received.totals and not received.totals.masks_cancel():
            return ["the masks do not cancel: the reports add up to totals that the sites' terms cannot have"]
    return []


def _faults_in_form(claims: Claims, study: DecodedStudy, absent: Sequence[str]) -> list[str]:
    """Say where the results describe other rounds, or other absent sites, than the study had."""
    if study.stored.follow_up and "followed_up" not in claims:
        return ["the protocol has two rounds, but the results have no column followed_up"]
    if not study.stored.follow_up and "followed_up" in claims:
        return ["the protocol has one round, but the results have a column followed_up"]
    if not study.stored.follow_up and claims.overall.get("exact"):
        return ["the results claim to be exact, which only two rounds can be, but the protocol has one"]
    if set(stated := claims.overall.get("absent_sites", absent)) != set(absent):
        found = listing(absent) if absent else "none"
        return [
            f"the results give absent_sites as {list(stated)!r}, but the sites without a report are: {found}"
        ]
    return []


def _check_draws(claims: Claims, protocol: StoredProtocol, received: Received, policy: Policy) -> Finding:
    study, reasons = received.study, []
    sums = whole_sums(received, study.sums[0], study.sides[0], np.arange(received.n_rows))
    groups = [sum(total < cut for cut in policy.cuts) for total in sums.tolist()]
    drawn = drawn_rejections(policy, protocol.seed, groups)
    if (unproved := claims.flags("rejected") & ~drawn).any():
        reasons.append(f"the policy does not reject {claims.named(unproved)}")
    reasons += _withheld(claims, drawn)
    return "", reasons + disagreements(claims, protocol, received, log_ratios(study.stored, policy, groups))


def _check_correction(
    claims: Claims, protocol: StoredProtocol, received: Received, unchecked: list[str]
) -> Finding:
    """Prove the rejections under a correction, and add to `unchecked` what is left unproved."""
    worst, correction = replace(received, end="worst"), received.study.correction
    rejected = claims.flags("rejected")
    is_partial = has_many_patterns(worst)
    found = proof = _settle_small_pvalues(claims, worst) if is_partial else settle(worst)
    withheld = []
    if (found.surely & ~rejected).any():
        # The centre may allow more for a rough total than the audit does, and so keep its hypothesis.
        enclosed = np.flatnonzero((found.pvalues[0] < 1) & ~received.rough())
        withheld = _withheld(claims, settle(worst, enclosed, _CLEARLY).surely)
        if correction.controls_fdr:
            # A subset of the rejections keeps the FDR only if it meets the thresholds by itself.
            proof = settle(worst, np.flatnonzero(rejected))
            unchecked += correction.unproved_of_subset
    if is_partial:
        unchecked.append("whether more could be rejected, since the gaps have so many patterns")
    reasons = _unproved_rejections(claims, proof, stated_correction(received.study)) + withheld
    if (low := rejected & (claims.numbers("pvalue") * _PRINTED < found.pvalues[0])).any():
        reasons.append(f"the pvalue of {claims.named(low)} is below what the reports give")
    return _also_rejected(claims, found.surely), reasons + disagreements(claims, protocol, received, None)


def _settle_small_pvalues(claims: Claims, received: Received) -> Settled:
    """Enclose only the p-values that the file's own figures show to matter. The rest count as 1."""
    alpha, rejected = received.study.alpha, claims.flags("rejected")
    adjusted = claims.numbers("adjusted_pvalue" if received.study.stored.significance is None else "pvalue")
    is_small = (adjusted <= alpha) | (claims.numbers("pvalue") <= alpha / received.study.n_corrected)
    found = settle(received, np.flatnonzero(rejected | is_small))
    is_plausible = rejected & ~(adjusted > alpha)
    if received.study.correction.reads_kept_pvalues and (is_plausible & ~found.surely).any():
        return settle(received, np.flatnonzero(rejected | ~(claims.numbers("pvalue") > alpha)))
    return found


def _unproved_rejections(claims: Claims, found: Settled, correction: str) -> list[str]:
    unproved, names, reasons = claims.flags("rejected") & ~found.surely, claims.rows["hypothesis"], []
    for row in np.flatnonzero(unproved)[:_MOST_EXPLAINED].tolist():
        low, high = (f"{end:.3g}" for end in found.pvalues[:, row])
        size = low if low == high else f"between {low} and {high}"
        why = "is too near its threshold to settle" if found.possibly[row] else f"does not pass {correction}"
        reasons.append(f"the rejection of {names[row]!r} does not follow: its p-value, {size}, {why}")
    if (rest := int(unproved.sum()) - _MOST_EXPLAINED) > 0:
        reasons.append(f"{counted(rest, 'more rejection')} cannot be proved either")
    return reasons


def _withheld(claims: Claims, proved: Bools) -> list[str]:
    if (more := proved & ~claims.flags("rejected")).any():
        return [f"the reports also reject {claims.named(more)}, which the results keep"]
    return []


def _also_rejected(claims: Claims, proved: Bools) -> str:
    if (more := proved & ~claims.flags("rejected")).any():
        return f"The reports would also reject {claims.named(more)}, which the results keep by a rounding."
    return ""


def _check_replicability(claims: Claims, received: Received) -> Finding:
    """Check the lower bounds on the number of sites with an effect.

    A bound of b needs (S - j + 1) p_(j) <= alpha/K for every j up to b, where p_(j) is the j-th smallest of the
    sites' p-values. If fewer than b sites had an effect, then for some such j that is Bonferroni's test of
    S - j + 1 true nulls.
    """
    study, stated = received.study, claims.numbers("min_sites_with_effect")
    if not study.stored.replicability:
        return "", ["the results have min_sites_with_effect, which the protocol does not ask for"]
    rows, too_high = np.flatnonzero(stated > 0), np.zeros(len(stated), np.bool_)
    pvalues = np.empty((len(rows), len(received.first)))
    is_shortlisted, places = received.on_shortlist(rows)
    for column, (sent, site_map) in zip(pvalues.T, received.with_maps(study.stored.maps), strict=True):
        column[:] = _largest_pvalues(study, site_map, sent, rows)
        if second := received.second.get(sent.site):
            column[is_shortlisted] = _largest_pvalues(study, site_map, second, places)
    levels = [decimal_below(study.level / n) for n in range(len(received.first), 0, -1)]
    passes = np.sort(pvalues, axis=1) <= levels
    too_high[rows] = stated[rows] > np.logical_and.accumulate(passes, axis=1).sum(axis=1)
    if too_high.any():
        return "", [f"min_sites_with_effect is too high for {claims.named(too_high)}"]
    return "Every min_sites_with_effect follows too.", []


def _largest_pvalues(study: DecodedStudy, site_map: SiteMap, sent: Sent, rows: Ints) -> Floats:
    """Return the largest p-value that the report allows in each row. It is 1 for a gap or a wrong sign."""
    pvalues: Floats
    agreement = sent.agreement(study.sides[0], rows)
    if sent.is_full:
        pvalues = np.nan_to_num(sent.pvalues(rows), nan=1.0)
    else:
        lows, highs = [fmpq(0), *edges_of(site_map)], [*edges_of(site_map), fmpq(1)]
        if study.stored.withhold_signs:
            agreement = np.zeros_like(agreement)
        elif study.is_mirrored:
            highs = [2 * min(high, 1 - low) for low, high in zip(lows, highs, strict=True)]
            agreement = study.sides[0] * (len(highs) + 1 - 2 * sent.cells(rows))
        pvalues = np.array([1.0, *map(decimal_above, highs)])[sent.cells(rows)]
    if len(study.sides) == 2:
        return pvalues
    return np.where(agreement > 0, pvalues, 1.0)


def _claim(study: DecodedStudy, n_rejected: int, absent: Sequence[str]) -> str:
    stored = study.stored
    sites = counted(len(stored.sites), "site")
    if absent:
        present = [site for site in stored.sites if site not in absent]
        sites = f"{len(present):,} of {sites} ({listing(present)})"
    if stored.policy is None:
        rule = f"{stated_correction(study)}{study.correction.caveat} at {stated_level(study)}"
    else:
        rule = "the stored policy" if stored.seed is None else "the stored policy and its seed"
    return (
        f"Every rejection, {n_rejected:,} of {counted(study.n_hypotheses, 'hypothesis', 'hypotheses')}, follows "
        f"from the reports of {sites} under {rule}."
    )


def _limits(claims: Claims, received: Received, unchecked: list[str]) -> str:
    unchecked = [*unchecked, "the file's other columns and the digits of its figures"]
    if "statistic" not in claims:
        unchecked.append(
            "that the other hypotheses were decided on these reports, since the file has no statistic"
        )
    if received.study.stored.genomic_control:
        unchecked.append("the estimated inflation factors")
    if (rough := received.rough()).any():
        unchecked.append(f"the z and estimates of {claims.named(rough)}, whose totals have too few digits")
    if absent := [each.site for each in received.first if each.n_gaps == received.n_rows]:
        unchecked.append(f"why there is nothing from {listing(absent)}")
    unchecked += ["that each report is true to its site's data", "and whether the assumptions hold"]
    return f"Not checked in the results: {'; '.join(unchecked)}."
