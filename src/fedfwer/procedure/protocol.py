"""The protocol: the whole analysis, fixed before any data is seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fedfwer.procedure.compile import compile
from fedfwer.procedure.corrections import CORRECTIONS
from fedfwer.procedure.corrections.confirmatory import FixedSequence, Graph
from fedfwer.procedure.description import (
    design_rows,
    disclosure_rows,
    guarantee_lines,
    guarantee_of,
    plan_rows,
)
from fedfwer.procedure.rules import Procedure, confirmatory_of
from fedfwer.procedure.statistics import STATISTICS
from fedfwer.study.protocol import StoredProtocol
from fedfwer.support.text import fields, inert, listing, paragraphs, wrapped

_NAMED: tuple[Any, ...] = (*STATISTICS.values(), *CORRECTIONS.values(), FixedSequence, Graph)
NEWEST_VERSION = max(3, *(each.first_format for each in _NAMED))
_MOST_OF_THE_WEIGHT = 0.5
_SMALLEST_DRAWN_SEED = 2**46
"""A drawn seed has 53 bits, and people pick far smaller ones."""


@dataclass(frozen=True, eq=False, repr=False)
class Protocol(StoredProtocol):
    """What the sites and the centre agree on. Get one from `make_protocol` or `load_protocol`.

    Attributes
    ----------
    sites, n_sites, hypotheses, n_hypotheses, alpha
        The study. Reports and results follow the order of `hypotheses`.
    significance
        The threshold on each p-value, in a study that has one, or None. `alpha` is then K times it, and at most 1.
    edges
        For each site, the interior edges of the cells that it releases; empty for a full report.
    cutoff
        A statistic of at least this is rejected at alpha/K when every site reports. None when no statistic
        is, with e-values, under the model-aware rule, and where each hypothesis has a level of its own.
    seed
        The seed of a randomized rule, or None.
    information_disclosed
        The share of a site's signed z that its first report keeps, where that is largest; None without a direction.
    guarantee, warnings
        What is controlled and under which assumptions; and what is weak about the design.
    fingerprint
        A SHA-256 of the protocol's meaning. Every report carries it, and protocols that share it are equal.
    """

    @cached_property
    def procedure(self) -> Procedure:
        return compile(self.settings, self.n_hypotheses, self.family.numbers)

    @property
    def edges(self) -> list[list[float]]:
        return [list(cells.edges) for cells in self.procedure.released.values()]

    @property
    def cutoff(self) -> float | None:
        return None if confirmatory_of(self.procedure) else super().cutoff

    @property
    def guarantee(self) -> str:
        return str(guarantee_of(self.procedure, self.settings))

    @property
    def information_disclosed(self) -> float | None:
        return self.procedure.information_disclosed

    @property
    def warnings(self) -> list[str]:
        """Those that are stored, and those that nobody should be able to leave out of the file."""
        warnings = list(self.settings.warnings)
        if self.seed is not None and self.seed < _SMALLEST_DRAWN_SEED:
            warnings.append(
                f"The seed {self.seed} looks picked by hand. The guarantee is an average over random seeds, and a "
                "fixed one can have a far higher error rate. Leave --seed out, or use --deterministic-core."
            )
        if (
            self.settings.masks is not None
            and (share := self.information_disclosed or 0) > _MOST_OF_THE_WEIGHT
        ):
            warnings.append(
                f"One site has {share:.0%} of the weight, so the totals are largely its own results, and masks protect "
                "it little. Have it approve of that; or use --follow-up N --withhold-signs."
            )
        if self.settings.withhold_signs and self.information_disclosed:
            warnings.append(
                "--withhold-signs protects little beside margins: an effect's distance from its margin shows its sign. "
                "Use --report masked."
            )
        margins = self.family.numbers.get("margin")
        if (
            margins is not None
            and self.settings.measure is None
            and ((margins > 0.6) & (margins < 1.7)).all()
        ):
            warnings.append(
                "Every margin is near 1, as those of ratios are, but without --measure they are tested as differences, "
                "whose usual null is 0. If the effects are ratios or their logarithms, the guarantee needs --measure."
            )
        return warnings

    @property
    def version(self) -> int:
        named = self.settings.statistic, self.settings.correction
        pieces = (each.first_format for each in _NAMED if each.name in named)
        return max(self.settings.version, self.family.version, *pieces)

    def design_rows(self) -> list[tuple[str, str]]:
        rows = design_rows(self.procedure, self.settings) + plan_rows(self.procedure, self.family)
        if always := [place - 1 for place in self.settings.always]:
            rows.append(("On every list", inert(listing(self.family.identifiers.gather(always).to_list()))))
        return rows

    def guarantee_lines(self) -> list[str]:
        return guarantee_lines(guarantee_of(self.procedure, self.settings))

    def summary(self) -> str:
        design = fields(self.design_rows() + disclosure_rows(self.procedure))
        if self.family.has_alleles:
            design += wrapped(
                "The family fixes each variant's alleles, and every site aligns its effects to them."
            )
        return paragraphs([f"Protocol {self.fingerprint}"], design, self.guarantee_lines())
