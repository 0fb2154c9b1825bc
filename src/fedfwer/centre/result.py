"""The result: the decisions, and the guarantee that they carry."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedfwer.centre.decisions import Calibrated, Drawn, SecondRound, SiteCheck
from fedfwer.centre.result_text import result_summary
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.arrays import Bools, Floats, Ints, blocks, looked_up
from fedfwer.support.text import Printable

if TYPE_CHECKING:
    import polars as pl

Array = TypeVar("Array", bound=NDArray[Any])

_CALIBRATED = ("statistic", "pvalue", "neg_log10_pvalue", "adjusted_pvalue", "n_reporting", "rejected")
_OPTIONAL = ("min_sites_with_effect", "pvalue_is_bound", "followed_up")
_DRAWN = ("statistic", "rejection_probability", "deterministic_core", "n_reporting", "rejected")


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
    direction, site_directions
        Arrays, in a study with a direction: `+` or `-`, and a mark for each site, such as `++-?`. There `?` is a
        gap, and `0` a report that shows no sign.
    part
        An array, under `signal="any"`: the part of the test that gave the p-value, and so any rejection. It is
        `one site`, `few sites` or `most sites`, and `statistic` is that part's sum.
    chromosome, position, effect_allele, other_allele
        Arrays, where the family has them.
    pvalue_is_bound
        An array, where gaps have so many patterns that p-values far from rejection are only upper bounds.
    sites
        For each site, a dictionary of its `site`, `n_gaps` and `inflation` as its cells show it.
    n_followed_up, exact, n_unresolved, followed_up
        After a second round: the length of the list; whether the decisions are provably those of the full data;
        how many hypotheses the full data might reject besides; and an array that marks the list.
    effect, standard_error, cochran_q, i_squared, heterogeneity_pvalue
        Arrays, where sites sent standard errors: the inverse-variance meta-analysis of the list, and NaN elsewhere.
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
    site_checks: tuple[SiteCheck, ...] = ()
    signs: Ints | None = None
    """The characters of `site_directions`, by site and hypothesis."""
    second: SecondRound | None = None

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
        return _frozen(self.decisions.statistic)

    @cached_property
    def pvalue(self) -> Floats | None:
        return self._spread(self.decisions.pvalues) if isinstance(self.decisions, Calibrated) else None

    @cached_property
    def neg_log10_pvalue(self) -> Floats | None:
        found = self.decisions
        return (
            _frozen(0.0 - self._spread(found.logs) / math.log(10)) if isinstance(found, Calibrated) else None
        )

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

    @cached_property
    def direction(self) -> NDArray[np.str_] | None:
        settings = self.protocol.settings
        if settings.direction is None:
            return None
        marks = np.array(
            ["-" if (each.side or settings.direction) == "less" else "+" for each in settings.sums]
        )
        return _frozen(marks[self._winner])

    @cached_property
    def part(self) -> NDArray[np.object_] | None:
        settings = self.protocol.settings
        names = np.array([each.part for each in settings.sums], dtype=object)
        return _frozen(names[self._winner]) if settings.parts else None

    @cached_property
    def site_directions(self) -> NDArray[np.object_] | None:
        return None if self.signs is None else _frozen(self._marks().to_numpy())

    @property
    def pvalue_is_bound(self) -> Bools | None:
        found = self.decisions
        return (
            _frozen(found.is_bound) if isinstance(found, Calibrated) and found.is_bound is not None else None
        )

    @property
    def sites(self) -> list[dict[str, Any]]:
        return [each._asdict() for each in self.site_checks]

    @property
    def n_followed_up(self) -> int | None:
        return None if self.second is None else len(self.second.positions)

    @property
    def n_unresolved(self) -> int | None:
        return None if self.second is None else self.second.n_unresolved

    @property
    def exact(self) -> bool | None:
        return None if self.second is None else not self.second.n_unresolved

    @cached_property
    def followed_up(self) -> Bools | None:
        if self.second is None:
            return None
        marks = np.zeros(self.protocol.family.n_listed, np.bool_)
        marks[self.second.positions] = True
        return _frozen(marks)

    chromosome = property(lambda self: self._variant("chromosome"))
    position = property(lambda self: self._variant("position"))
    effect_allele = property(lambda self: self._variant("effect_allele"))
    other_allele = property(lambda self: self._variant("other_allele"))
    effect = property(lambda self: self._estimate("effect"))
    standard_error = property(lambda self: self._estimate("standard_error"))
    cochran_q = property(lambda self: self._estimate("cochran_q"))
    i_squared = property(lambda self: self._estimate("i_squared"))
    heterogeneity_pvalue = property(lambda self: self._estimate("heterogeneity_pvalue"))

    @property
    def hypotheses(self) -> list[dict[str, Any]]:
        return self.to_frame().to_dicts()

    def to_frame(self) -> pl.DataFrame:
        """The per-hypothesis fields as a Polars frame."""
        import polars as pl

        family, names = self.protocol.family, _DRAWN if isinstance(self.decisions, Drawn) else _CALIBRATED
        columns = {"hypothesis": family.identifiers} | {
            name: getattr(self, name) for name in (*names, *_OPTIONAL)
        }
        if self.protocol.settings.parts:
            columns["part"] = pl.Series([each.part for each in self.protocol.settings.sums]).gather(
                self._winner
            )
        if self.direction is not None:
            is_less = self.direction.view(np.uint32) == ord("-")
            columns |= {
                "direction": pl.Series(["+", "-"]).gather(is_less.astype(np.uint32)),
                "site_directions": self._marks(),
            }
        columns |= {name: self._variant_column(name) for name in family.columns}
        columns |= {
            name: self._estimate(name) for name in (() if self.second is None else self.second.estimates)
        }
        return pl.DataFrame(
            {name: each for name, each in columns.items() if each is not None}, nan_to_null=True
        )

    def in_parts(self, size: int) -> Iterator[Result]:
        """The rows of `to_frame`, so many at a time. A large family's whole frame takes far more than its result."""
        family = self.protocol.family
        if isinstance(self.decisions, Drawn):
            yield self
            return
        for rows in blocks(family.n_listed, size):
            yield replace(
                self,
                protocol=Protocol(family.part(rows), self.protocol.settings),
                decisions=self.decisions.part(rows),
                gaps=None if self.gaps is None else self.gaps[rows],
                bounds=None if self.bounds is None else self.bounds[rows],
                signs=None if self.signs is None else self.signs[:, rows],
                second=None if self.second is None else self.second.part(rows),
            )

    def to_dict(self) -> dict[str, Any]:
        """The fields of the JSON output."""
        return {**self.overall(), "hypotheses": self.hypotheses}

    def overall(self) -> dict[str, Any]:
        """The fields of the JSON output that are not per hypothesis."""
        names = ["alpha", "n_hypotheses", "n_sites", "n_rejected", "guarantee", "warnings", "fingerprint"]
        names += ["sites"] + ["n_followed_up", "exact", "n_unresolved"] * (self.second is not None)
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

    def summary(self) -> str:
        return result_summary(self)

    @property
    def _winner(self) -> Ints:
        """Which of the settings' sums gave each p-value."""
        winner = self.decisions.winner if isinstance(self.decisions, Calibrated) else None
        return np.zeros(self.protocol.family.n_listed, np.uint8) if winner is None else winner

    def _variant(self, name: str) -> NDArray[Any] | None:
        return (
            _frozen(self._variant_column(name).to_numpy()) if name in self.protocol.family.variants else None
        )

    def _variant_column(self, name: str) -> pl.Series:
        import polars as pl

        column = self.protocol.family.variants[name]
        if name != "position":
            return column.text()
        if column.codes.all() and not len(column.odd_rows):
            return pl.Series(column.codes).cast(int)
        return column.text().cast(float, strict=False).cast(int, strict=False)

    def _estimate(self, name: str) -> Floats | None:
        if self.second is None or name not in self.second.estimates:
            return None
        values = np.full(self.protocol.family.n_listed, np.nan)
        values[self.second.positions] = self.second.estimates[name]
        return _frozen(values)

    def _marks(self) -> pl.Series:
        """`site_directions` as text, without a Python string for each hypothesis."""
        import polars as pl

        assert self.signs is not None
        lines = np.full((self.signs.shape[1], self.n_sites + 1), ord("\n"), np.uint8)
        lines[:, :-1] = self.signs.T
        return pl.read_lines(lines.tobytes()).to_series()

    def _spread(self, values: Array) -> Array:
        assert isinstance(self.decisions, Calibrated)
        rows = self.decisions.rows
        return _frozen(values[:] if rows is None else looked_up(values, rows))  # type: ignore[return-value]


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
