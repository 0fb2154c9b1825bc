"""The result: the decisions, and the guarantee that they carry."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedfwer.study.decisions import Calibrated, Drawn
from fedfwer.study.guarantee import can_replicate
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.study.summary import design_lines, guarantee_lines
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact, show
from fedfwer.support.text import Printable, counted, inert, paragraphs, pvalue_text, table, wrapped

if TYPE_CHECKING:
    import polars as pl

Array = TypeVar("Array", bound=NDArray[Any])

_CALIBRATED = ("statistic", "pvalue", "neg_log10_pvalue", "adjusted_pvalue", "n_reporting", "rejected")
_DRAWN = ("statistic", "rejection_probability", "deterministic_core", "n_reporting", "rejected")
MOST_SHOWN = 20
_FEWEST_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable):
    """The decisions for a whole family, from `combine` or `analyze`.

    Arrays are read-only and in the family's order. What the rule does not have is None.

    Attributes
    ----------
    alpha, n_hypotheses, n_sites, n_rejected, guarantee, warnings, fingerprint, protocol
        The study and its outcome.
    hypothesis, statistic, n_reporting, rejected
        Arrays: the identifier, the sum of the sites' scores, the sites without a gap, and the decision.
    pvalue, neg_log10_pvalue, adjusted_pvalue
        Arrays, under the null-calibrated rule. The logarithm keeps its size where the p-value underflows.
    rejection_probability, deterministic_core, rejection_count_probabilities, seed
        Under the model-aware rule: each hypothesis's chance of rejection given the reports, whether every
        draw rejects it, the chances of 0 to K rejections, and the seed of the draw.
    min_sites_with_effect
        An array of simultaneous lower bounds, with `replicability`.
    hypotheses
        The arrays as a list of dictionaries, as in the JSON output.
    """

    protocol: Protocol
    decisions: Calibrated | Drawn
    gaps: Ints | None
    bounds: Ints | None
    remarks: tuple[str, ...]
    absent: tuple[str, ...]
    """The sites that sent no report."""
    reports: Collection[Report] | None
    """The reports, for the page's picture, if they can be gone through again."""

    @property
    def alpha(self) -> float:
        return self.protocol.alpha

    @property
    def n_hypotheses(self) -> int:
        return self.protocol.n_hypotheses

    @property
    def n_sites(self) -> int:
        return self.protocol.n_sites

    @property
    def n_rejected(self) -> int:
        return int(np.count_nonzero(self.rejected))

    @property
    def guarantee(self) -> str:
        return self.protocol.guarantee

    @property
    def warnings(self) -> list[str]:
        return list(self.remarks)

    @property
    def fingerprint(self) -> str:
        return self.protocol.fingerprint

    @property
    def seed(self) -> int | None:
        return self.protocol.seed

    @cached_property
    def hypothesis(self) -> NDArray[np.object_]:
        return _frozen(self.protocol.family.identifiers.to_numpy())

    @cached_property
    def statistic(self) -> Floats:
        found = self.decisions
        if isinstance(found, Drawn):
            return _frozen(found.statistic)
        return _frozen(
            found.whole * self.protocol.settings.unit + (0.0 if found.real is None else found.real)
        )

    @cached_property
    def pvalue(self) -> Floats | None:
        return self._spread(self.decisions.pvalues) if isinstance(self.decisions, Calibrated) else None

    @cached_property
    def neg_log10_pvalue(self) -> Floats | None:
        found = self.decisions
        return self._spread(0.0 - found.logs / math.log(10)) if isinstance(found, Calibrated) else None

    @cached_property
    def adjusted_pvalue(self) -> Floats | None:
        return self._spread(self.decisions.adjusted) if isinstance(self.decisions, Calibrated) else None

    @cached_property
    def n_reporting(self) -> Ints:
        counts = np.full(self.protocol.family.n_listed, self.n_sites, np.int32)
        return _frozen(counts if self.gaps is None else counts - self.gaps)

    @cached_property
    def rejected(self) -> Bools:
        found = self.decisions
        return (
            _frozen(found.rejected)
            if isinstance(found, Drawn)
            else self._spread(found.adjusted <= self.alpha)
        )

    @property
    def rejection_probability(self) -> Floats | None:
        return _frozen(self.decisions.probabilities) if isinstance(self.decisions, Drawn) else None

    @property
    def deterministic_core(self) -> Bools | None:
        return _frozen(self.decisions.core) if isinstance(self.decisions, Drawn) else None

    @property
    def rejection_count_probabilities(self) -> Floats | None:
        return _frozen(self.decisions.count_probabilities) if isinstance(self.decisions, Drawn) else None

    @property
    def min_sites_with_effect(self) -> Ints | None:
        return None if self.bounds is None else _frozen(self.bounds)

    @property
    def hypotheses(self) -> list[dict[str, Any]]:
        return self.to_frame().to_dicts()

    def to_frame(self) -> pl.DataFrame:
        """The per-hypothesis fields as a Polars frame."""
        import polars as pl

        names = [*(_DRAWN if isinstance(self.decisions, Drawn) else _CALIBRATED)]
        names += ["min_sites_with_effect"] * (self.bounds is not None)
        columns = {name: getattr(self, name) for name in names}
        return pl.DataFrame({"hypothesis": self.protocol.family.identifiers, **columns})

    def to_dict(self) -> dict[str, Any]:
        """The fields of the JSON output."""
        return {**self.overall(), "hypotheses": self.hypotheses}

    def overall(self) -> dict[str, Any]:
        """The fields of the JSON output that are not per hypothesis."""
        names = ["alpha", "n_hypotheses", "n_sites", "n_rejected", "guarantee", "warnings", "fingerprint"]
        found = {name: getattr(self, name) for name in names}
        if self.rejection_count_probabilities is not None:
            found["rejection_count_probabilities"] = self.rejection_count_probabilities.tolist()
            found["seed"] = self.seed
        return found

    def strongest(self, count: int) -> Ints:
        """The positions of the `count` strongest hypotheses, in order, with rejections first."""
        evidence = self.statistic if self.neg_log10_pvalue is None else self.neg_log10_pvalue
        rows = np.arange(len(evidence))
        if len(evidence) > max(count, 1000):
            least = np.partition(evidence, -count)[-count]
            rows = np.append(np.flatnonzero(evidence > least), np.flatnonzero(evidence == least)[:count])
        return rows[np.lexsort((-evidence[rows], ~self.rejected[rows]))[:count]]

    def headline(self) -> str:
        size = counted(self.n_hypotheses, "hypothesis", "hypotheses")
        return f"Rejected {self.n_rejected:,} of {size} at alpha = {show(self.alpha)}"

    def summary(self) -> str:
        count = min(self.n_rejected + _FEWEST_SHOWN, MOST_SHOWN)
        rows = self.strongest(MOST_SHOWN if isinstance(self.decisions, Drawn) else count)
        lines = table(*self.shown(rows))
        if rest := self.protocol.family.n_listed - len(rows):
            rejected = max(self.n_rejected - len(rows), 0)
            lines.append(f"... and {rest:,} more, {f'{rejected:,}' if rejected else 'none'} of them rejected")
        if self.rejection_count_probabilities is not None and self.seed is not None:
            chances = enumerate(self.rejection_count_probabilities)
            listed = ", ".join(f"{number}: {chance:.3g}" for number, chance in chances if chance)
            lines += wrapped(
                f"Chance of each number of rejections: {listed}. The core is rejected in every draw."
            )
        settings = self.protocol.settings
        return paragraphs(
            [self.headline()], lines, design_lines(settings, self.n_hypotheses), guarantee_lines(settings)
        )

    def shown(self, rows: Ints) -> tuple[list[str], list[tuple[str, ...]]]:
        """The header and the text of a table of these hypotheses."""

        def marks(flags: Bools) -> list[str]:
            return ["yes" if flag else "no" for flag in flags[rows]]

        names = map(inert, self.protocol.family.identifiers.gather(rows))
        columns = {
            "hypothesis": [name if len(name) <= 44 else name[:41] + "..." for name in names],
            "statistic": [f"{value:.3f}" for value in self.statistic[rows]],
        }
        found = self.decisions
        if isinstance(found, Drawn):
            columns["rejection probability"] = [f"{value:.3g}" for value in found.probabilities[rows]]
            columns["deterministic core"] = marks(found.core)
        else:
            at = rows if found.rows is None else found.rows[rows]
            columns["p-value"] = list(map(pvalue_text, found.pvalues[at], -found.logs[at] / math.log(10)))
            columns["adjusted"] = [_adjusted_text(p, self.alpha) for p in found.adjusted[at].tolist()]
        columns["sites"] = [str(self.n_sites - (0 if self.gaps is None else self.gaps[row])) for row in rows]
        if self.bounds is not None and can_replicate(
            self.protocol.settings, exact(self.alpha) / self.n_hypotheses
        ):
            columns["with effect"] = [f">= {bound}" for bound in self.bounds[rows]]
        columns["rejected"] = marks(self.rejected)
        return list(columns), list(zip(*columns.values(), strict=True))

    def _spread(self, values: Array) -> Array:
        assert isinstance(self.decisions, Calibrated)
        rows = self.decisions.rows
        return _frozen(values if rows is None else values.take(rows, mode="clip"))  # type: ignore[return-value]


def _adjusted_text(adjusted: float, alpha: float) -> str:
    """Three digits, or as many as show on which side of alpha it lies."""
    if adjusted <= 1e-300:
        return "<1e-300"
    texts = (f"{adjusted:.{digits}g}" for digits in range(3, 18))
    return next(text for text in texts if (float(text) <= alpha) == (adjusted <= alpha))


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
