"""The outcome of checking a claim."""

from collections.abc import Sequence
from dataclasses import dataclass

Finding = tuple[str, list[str]]
"""What is claimed, in words, and the reasons why it does not follow."""


@dataclass(frozen=True)
class Verdict:
    """Whether a claim follows from its evidence.

    Attributes
    ----------
    holds
        True when every part of the claim follows. The verdict itself is true or false accordingly.
    claim
        What was checked, in plain words.
    reasons
        The parts that do not follow; empty when the claim holds.
    """

    holds: bool
    claim: str
    reasons: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.holds:
            return f"Verified. {self.claim}"
        return "\n".join([f"Not verified. The claim: {self.claim}", *(f"- {why}" for why in self.reasons)])


def verdict_on(claim: str, reasons: Sequence[str]) -> Verdict:
    """Return a verdict that holds unless there are reasons against the claim."""
    return Verdict(holds=not reasons, claim=claim, reasons=tuple(reasons))
