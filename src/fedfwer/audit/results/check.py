"""Prove every rejection of a results file from the protocol and the reports, sharing no code with the rules.

The protocol is audited first, since the proof of a decision rests on it. The file's own p-values are never trusted.
At most they say which hypotheses are worth enclosing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from flint import ctx

from fedfwer.audit.protocols import verify_protocol
from fedfwer.audit.results import draws, second_round
from fedfwer.audit.results.claims import Claims, OtherStudyError, disagreements, in_family_order
from fedfwer.audit.results.corrections import Settled, settle
from fedfwer.audit.results.replicability import proved_bounds
from fedfwer.audit.results.scores import Received
from fedfwer.audit.results.tails import has_many_laws
from fedfwer.audit.verdict import Verdict
from fedfwer.study.guarantee import FALSE_DISCOVERY
from fedfwer.study.policy import Policy
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.arrays import Bools
from fedfwer.support.numbers import show
from fedfwer.support.text import counted, listing

_PRECISION = 128
_MOST_EXPLAINED = 10
_PRINTED = 1 + 1e-5
"""A spreadsheet may save a p-value with fewer digits."""


class _Audit:
    """What has been proved, what does not follow, and what was not checked."""

    def __init__(self, protocol: Protocol, claims: Claims, received: Received) -> None:
        self.protocol, self.claims, self.received = protocol, claims, received
        self.rejected = claims.flags("rejected")
        self.findings: list[str] = []
        self.reasons: list[str] = []
        self.unchecked: list[str] = []

    def add(self, finding: str, reasons: list[str]) -> None:
        self.findings.append(finding)
        self.reasons += reasons

    def policy(self, policy: Policy) -> None:
        groups = draws.groups_of(self.received, policy)
        drawn = draws.drawn_rejections(policy, self.protocol.seed, groups)
        if (unproved := self.rejected & ~drawn).any():
            self.reasons.append(f"the policy does not reject {self.claims.named(unproved)}")
        self._withheld(drawn)
        statistics = draws.log_ratios(self.received, policy, groups)
        self.reasons += disagreements(self.claims, self.protocol, self.received, statistics)

    def correction(self) -> None:
        received, correction = replace(self.received, end="worst"), self.received.settings.correction
        is_partial = has_many_laws(received)
        found = self._settle_near(received) if is_partial else settle(received)
        self._withheld(found.surely)
        self._understated(found)
        if correction in FALSE_DISCOVERY and (found.surely & ~self.rejected).any():
            # A part of the rejections keeps the FDR only if it meets the thresholds by itself.
            found = settle(received, np.flatnonzero(self.rejected))
            self.unchecked += ["the FDR of only a part of BH's rejections"] * (correction == "bh")
        self._unproved(found)
        if is_partial:
            self.unchecked.append("whether more could be rejected, since the gaps have so many patterns")
        self.reasons += disagreements(self.claims, self.protocol, self.received, None)

    def _settle_near(self, received: Received) -> Settled:
        """Enclose only the p-values that the file's own figures show to matter. The rest count as 1."""
        alpha, adjusted = received.settings.alpha, self.claims.numbers("adjusted_pvalue")
        found = settle(received, np.flatnonzero(self.rejected | (adjusted <= alpha)))
        is_plausible = self.rejected & ~(adjusted > alpha)
        if received.settings.correction == "hommel" and (is_plausible & ~found.surely).any():
            return settle(received, np.flatnonzero(self.rejected | ~(self.claims.numbers("pvalue") > alpha)))
        return found

    def _unproved(self, found: Settled) -> None:
        unproved, names = self.rejected & ~found.surely, self.claims.rows["hypothesis"]
        correction, reasons = self.received.settings.correction, []
        for row in np.flatnonzero(unproved)[:_MOST_EXPLAINED].tolist():
            low, high = (f"{end:.3g}" for end in found.pvalues[:, row])
            size = low if low == high else f"between {low} and {high}"
            why = (
                "is too near its threshold to settle"
                if found.possibly[row]
                else f"does not pass {correction}"
            )
            reasons.append(f"the rejection of {names[row]!r} does not follow: its p-value, {size}, {why}")
        if (rest := int(unproved.sum()) - _MOST_EXPLAINED) > 0:
            reasons.append(f"{counted(rest, 'more rejection')} cannot be proved either")
        self.reasons = reasons + self.reasons

    def _understated(self, found: Settled) -> None:
        if (low := self.rejected & (self.claims.numbers("pvalue") * _PRINTED < found.pvalues[0])).any():
            self.reasons.append(f"the pvalue of {self.claims.named(low)} is below what the reports give")

    def _withheld(self, proved: Bools) -> None:
        if (more := proved & ~self.rejected).any():
            self.findings.append(
                f"The reports would also reject {self.claims.named(more)}, which the results keep."
            )

    def replicability(self) -> None:
        stated = self.claims.numbers("min_sites_with_effect")
        rows, too_high = np.flatnonzero(stated > 0), np.zeros(len(stated), np.bool_)
        too_high[rows] = stated[rows] > proved_bounds(self.received, rows)
        reasons = [f"min_sites_with_effect is too high for {self.claims.named(too_high)}"] * bool(
            too_high.any()
        )
        if not self.received.settings.replicability:
            reasons = ["the results have min_sites_with_effect, which the protocol does not ask for"]
        self.add("Every min_sites_with_effect follows too.", reasons)


def check_results(
    protocol: Protocol, first: Sequence[Report], answers: Mapping[str, Report], claims: Claims
) -> Verdict:
    """`first` has a report for each site, in the protocol's order, and `answers` any second ones."""
    settings, design = protocol.settings, verify_protocol(protocol)
    claim = _claim(protocol, int(claims.flags("rejected").sum()))
    if not design.holds:
        return Verdict(False, claim, tuple(f"in the protocol, {why}" for why in design.reasons))
    try:
        claims = in_family_order(claims, protocol)
    except OtherStudyError as error:
        return Verdict(False, claim, (str(error),))
    received = Received(settings, protocol.n_hypotheses, first, answers)
    if bool(settings.follow_up) != ("followed_up" in claims):
        rounds = (
            "two rounds, but the results have no"
            if settings.follow_up
            else "one round, but the results have a"
        )
        return Verdict(False, claim, (f"the protocol has {rounds} column followed_up",))
    if settings.follow_up:
        received = replace(received, listed=np.flatnonzero(claims.flags("followed_up")))
        if faults := second_round.faults_in_answers(claims, protocol, received):
            return Verdict(False, claim, tuple(faults))
    audit = _Audit(protocol, claims, received)
    with ctx.workprec(_PRECISION), np.errstate(all="ignore"):
        if settings.policy is None:
            audit.correction()
        else:
            audit.policy(settings.policy)
        if settings.follow_up:
            audit.add(*second_round.check_list(claims, received))
            audit.add(*second_round.check_exact(claims, received))
        if "min_sites_with_effect" in claims:
            audit.replicability()
    if audit.reasons:
        return Verdict(False, claim, tuple(audit.reasons))
    return Verdict(True, "\n".join([" ".join([claim, *audit.findings]), *_limits(audit, design)]))


def _claim(protocol: Protocol, n_rejected: int) -> str:
    settings = protocol.settings
    rule = "the stored policy" + " and its seed" * (settings.seed is not None)
    if settings.policy is None:
        rate = " (which controls the FDR, not the FWER)" * (settings.correction in FALSE_DISCOVERY)
        rule = f"{settings.correction}{rate} at alpha = {show(settings.alpha)}"
    return (
        f"Every rejection, {n_rejected:,} of {counted(protocol.n_hypotheses, 'hypothesis', 'hypotheses')}, follows "
        f"from the reports of {counted(protocol.n_sites, 'site')} under {rule}."
    )


def _limits(audit: _Audit, design: Verdict) -> list[str]:
    settings, claims = audit.protocol.settings, audit.claims
    unchecked = [*audit.unchecked, "the file's other columns and the digits of its figures"]
    if "statistic" not in claims:
        unchecked.append(
            "that the other hypotheses were decided on these reports, since the file has no statistic"
        )
    if settings.genomic_control:
        unchecked.append("the estimated inflation factors")
    if absent := [each.site for each in audit.received.first if each.n_gaps == len(each.cells)]:
        unchecked.append(f"why there is nothing from {listing(absent)}")
    unchecked += ["that each report is true to its site's data", "and whether the assumptions hold"]
    last = f"Protocol {audit.protocol.fingerprint}."
    if settings.policy is not None:
        last = design.claim.replace("min_sites_with_effect, ", "")
    return [audit.protocol.guarantee, f"Not checked in the results: {'; '.join(unchecked)}.", last]
