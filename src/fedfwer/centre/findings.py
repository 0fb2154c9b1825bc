"""What the centre found, and the columns that a result shows of it. Each column is declared here, once."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from fedfwer.calibrated.ranks import scaled
from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.loci import Loci
from fedfwer.centre.totals import Totals
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Procedure, confirmatory_of
from fedfwer.study.checks import Review
from fedfwer.study.family import Family
from fedfwer.study.report import Report
from fedfwer.support.arrays import Bools, Floats, Ints, looked_up


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The statistics, and the p-values, their natural logarithms and their adjusted values.

    With `rows`, the last three are short tables, and `rows` has each hypothesis's place in them. Where a hypothesis
    has several tests, `winner` says which gave its p-value. `is_bound` marks the p-values that are only
    upper bounds. `z` is the signed z, in a study that has one.
    """

    statistic: Floats
    rows: Ints | None
    pvalues: Floats
    logs: Floats
    adjusted: Floats
    winner: Ints | None = None
    is_bound: Bools | None = None
    z: Floats | None = None

    def take(self, rows: slice) -> Calibrated:
        """Return the decisions of some rows."""
        names = ["statistic", "rows", "winner", "is_bound", "z"]
        if self.rows is None:
            names += ["pvalues", "logs", "adjusted"]
        arrays = {name: each[rows] for name in names if (each := getattr(self, name)) is not None}
        return replace(self, **arrays)


@dataclass(frozen=True, eq=False)
class Drawn:
    """One draw of a policy, with the probabilities of all the others."""

    statistic: Floats
    rejected: Bools
    probabilities: Floats
    core: Bools
    count_probabilities: Floats


class Unresolved(NamedTuple):
    """How many more hypotheses the full data might reject, and how many rejections they might give the other sign."""

    n_rejections: int
    n_directions: int


@dataclass(frozen=True, eq=False)
class SecondRound:
    """The hypotheses at `positions` were followed up. `n_bytes` is the information in all the reports."""

    positions: Ints
    unresolved: Unresolved
    n_bytes: int

    def take(self, rows: slice) -> SecondRound:
        """Return the positions that lie in these rows."""
        inside = (self.positions >= rows.start) & (self.positions < rows.stop)
        return replace(self, positions=self.positions[inside] - rows.start)


if TYPE_CHECKING:
    import polars as pl

Values = TypeVar("Values")
COLUMNS: dict[str, Column[Any]] = {}
"""Every column by its name, in the order of the output."""


class FromProtocol(Generic[Values]):
    """An attribute that has the value of the protocol's attribute of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, findings: Findings, owner: type) -> Values:
        return cast("Values", self if findings is None else getattr(findings.protocol, self._name))


class Column(Generic[Values]):
    """A read-only array with a value for each hypothesis, or None if the study has no such column.

    Declaring one makes it an attribute of a result, and a column of its frame and files.
    """

    def __init__(self, compute: Callable[[Findings], Values]) -> None:
        self.compute: Callable[[Findings], Any] = compute

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        COLUMNS[name] = self

    def __get__(self, findings: Findings, owner: type) -> Values:
        if findings is None:
            return self
        values = self.as_array(self.compute(findings))
        if values is not None:
            values.flags.writeable = False
        vars(findings)[self.name] = values
        return values  # type: ignore[no-any-return]

    def as_array(self, values: Any) -> Any:
        return values

    def for_frame(self, findings: Findings) -> Any:
        return getattr(findings, self.name)


class SeriesColumn(Column["NDArray[Any] | None"]):
    """A column that is computed as a Polars series, so that writing it needs no Python string for each row."""

    def __init__(self, compute: Callable[[Findings], pl.Series | None]) -> None:
        self.compute = compute

    def as_array(self, values: Any) -> Any:
        return None if values is None else values.to_numpy()

    def for_frame(self, findings: Findings) -> Any:
        return self.compute(findings)


class TestColumn(Column["NDArray[Any] | None"]):
    """A column with a label for each of the study's tests. A hypothesis has that of the test that gave its p-value."""

    def __init__(self, labels_of: Callable[[Procedure], list[str] | None], dtype: type) -> None:
        self.compute = lambda findings: self._labelled(findings, lambda labels: np.array(labels, dtype))
        self._labels_of = labels_of

    def for_frame(self, findings: Findings) -> Any:
        import polars as pl

        return self._labelled(findings, pl.Series)

    def _labelled(self, findings: Findings, as_table: Callable[[list[str]], Any]) -> Any:
        if (labels := self._labels_of(findings.protocol.procedure)) is None:
            return None
        winner = findings.decisions.winner if isinstance(findings.decisions, Calibrated) else None
        return as_table(labels)[np.zeros(findings.family.n_listed, np.uint8) if winner is None else winner]


def _calibrated(field: str, convert: Callable[[Floats], Floats] = np.asarray) -> Column[Floats | None]:
    """Return a column of the null-calibrated rule, whose values may be held in a table."""

    def compute(findings: Findings) -> Floats | None:
        found = findings.decisions
        return (
            convert(_by_hypothesis(found, getattr(found, field))) if isinstance(found, Calibrated) else None
        )

    return Column(compute)


def _by_hypothesis(found: Calibrated, values: NDArray[Any]) -> NDArray[Any]:
    return values[:] if found.rows is None else looked_up(values, found.rows)


def _of_rule(kind: type, field: str) -> Column[NDArray[Any] | None]:
    """Return a column that decisions of one kind hold as it is."""
    return Column(
        lambda found: getattr(found.decisions, field) if isinstance(found.decisions, kind) else None
    )


def _estimate(name: str) -> Column[Floats | None]:
    """Return a column of what the sites' full results give, with NaN where they sent none."""

    def compute(findings: Findings) -> Floats | None:
        if (sent := findings.in_full) is None or name not in sent.columns:
            return None
        if sent.positions is None:
            return sent.columns[name]
        values = np.full(findings.family.n_listed, np.nan)
        values[sent.positions] = sent.columns[name]
        return values

    return Column(compute)


def _ratio(name: str) -> Column[Floats | None]:
    """Return the exponential of a column, in a study whose effects are the logarithms of ratios."""

    def compute(findings: Findings) -> Floats | None:
        if findings.protocol.procedure.measure is None or (logs := getattr(findings, name)) is None:
            return None
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(logs))

    return Column(compute)


def _simultaneous(sign: int) -> Column[Floats | None]:
    """Return one end of Bonferroni's intervals, which cover all the family's effects at once with chance 1 - alpha."""

    def compute(findings: Findings) -> Floats | None:
        if findings.effect is None or findings.standard_error is None:
            return None
        procedure = findings.protocol.procedure
        reach = -NormalDist().inv_cdf(procedure.alpha / procedure.n_corrected / 2)
        return findings.effect + sign * reach * findings.standard_error

    return Column(compute)


def _adjusted(findings: Findings) -> Floats | None:
    """Return the adjusted p-values. Those of a significance threshold are Bonferroni's."""
    if not isinstance(found := findings.decisions, Calibrated):
        return None
    adjusted = found.adjusted
    if findings.protocol.procedure.has_threshold:
        adjusted = np.minimum(scaled(adjusted, findings.n_hypotheses, 1, findings.alpha), 1.0)
    return _by_hypothesis(found, adjusted)


def _locus(findings: Findings) -> pl.Series | None:
    import polars as pl

    if (loci := findings.loci) is None:
        return None
    return pl.repeat(None, findings.family.n_listed, dtype=pl.String, eager=True).scatter(
        loci.rows, loci.names
    )


def _variant(name: str) -> SeriesColumn:
    return SeriesColumn(
        lambda found: found.family.variants[name].text() if name in found.family.variants else None
    )


def _positions(findings: Findings) -> pl.Series | None:
    import polars as pl

    if (column := findings.family.variants.get("position")) is None:
        return None
    if column.codes.all() and not len(column.odd_rows):
        return pl.Series(column.codes).cast(int)
    return column.text().cast(float, strict=False).cast(int, strict=False)


def _n_reporting(findings: Findings) -> Ints:
    counts = np.full(findings.family.n_listed, findings.n_sites, np.int32)
    return counts if findings.gaps is None else counts - findings.gaps


def _rejected(findings: Findings) -> Bools:
    found = findings.decisions
    return (
        found.rejected
        if isinstance(found, Drawn)
        else _by_hypothesis(found, found.adjusted <= findings.protocol.procedure.alpha)
    )


def _followed_up(findings: Findings) -> Bools | None:
    if findings.second is None:
        return None
    marks = np.zeros(findings.family.n_listed, np.bool_)
    marks[findings.second.positions] = True
    return marks


def _parts(procedure: Procedure) -> list[str] | None:
    return [total.part for total, _ in procedure.tests] if procedure.has_parts else None


def _directions(procedure: Procedure) -> list[str] | None:
    if not procedure.encoding.has_direction:
        return None
    return [*("-" if side == "less" else "+" for _, side in procedure.tests), "?"]


def _site_directions(findings: Findings) -> pl.Series | None:
    import polars as pl

    if findings.sign_marks is None:
        return None
    lines = np.full((findings.sign_marks.shape[1], findings.n_sites + 1), ord("\n"), np.uint8)
    lines[:, :-1] = findings.sign_marks.T
    return pl.read_lines(lines.tobytes()).to_series()


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The arrays follow `family`, which is the protocol's, or some rows of it while a long result is written."""

    protocol: Protocol
    family: Family
    decisions: Calibrated | Drawn
    review: Review
    gaps: Ints | None
    remarks: tuple[str, ...]
    fewest_sites: Ints | None = None
    sign_marks: Ints | None = None
    """The characters of `site_directions`, by site and hypothesis."""
    second: SecondRound | None = None
    in_full: SiteResults | Totals | None = None
    """What the sites sent in the second round or in a weighted test's full reports, or the totals of masked ones."""
    loci: Loci | None = None
    absent: tuple[str, ...] = ()
    """The sites that sent no report."""
    reports: Collection[Report] | None = None
    """The reports, for the page's picture, if they can be gone through again."""

    hypothesis = SeriesColumn(lambda found: found.family.identifiers)
    statistic = Column(lambda found: found.decisions.statistic)
    pvalue = _calibrated("pvalues")
    neg_log10_pvalue = _calibrated("logs", lambda logs: 0.0 - logs / math.log(10))
    adjusted_pvalue = Column(_adjusted)
    rejection_probability = _of_rule(Drawn, "probabilities")
    deterministic_core = _of_rule(Drawn, "core")
    n_reporting = Column(_n_reporting)
    rejected = Column(_rejected)
    min_sites_with_effect = Column(lambda found: found.fewest_sites)
    pvalue_is_bound = _of_rule(Calibrated, "is_bound")
    followed_up = Column(_followed_up)
    part = TestColumn(_parts, object)
    direction = TestColumn(_directions, str)
    site_directions = SeriesColumn(_site_directions)
    chromosome = _variant("chromosome")
    position = SeriesColumn(_positions)
    effect_allele = _variant("effect_allele")
    other_allele = _variant("other_allele")
    effect = _estimate("effect")
    standard_error = _estimate("standard_error")
    cochran_q = _estimate("cochran_q")
    i_squared = _estimate("i_squared")
    heterogeneity_pvalue = _estimate("heterogeneity_pvalue")
    z = _of_rule(Calibrated, "z")
    n = _estimate("n")
    frequency = _estimate("frequency")
    effect_low = _estimate("effect_low")
    effect_high = _estimate("effect_high")
    ratio = _ratio("effect")
    ratio_low = _ratio("effect_low")
    ratio_high = _ratio("effect_high")
    tau_squared = _estimate("tau_squared")
    random_effect = _estimate("random_effect")
    random_standard_error = _estimate("random_standard_error")
    leave_one_out_pvalue = _estimate("leave_one_out_pvalue")
    simultaneous_low = _simultaneous(-1)
    simultaneous_high = _simultaneous(1)
    simultaneous_ratio_low = _ratio("simultaneous_low")
    simultaneous_ratio_high = _ratio("simultaneous_high")
    margin = Column(lambda found: found.family.numbers.get("margin"))
    locus = SeriesColumn(_locus)

    alpha = FromProtocol[float]()
    significance = FromProtocol[float | None]()
    n_hypotheses = FromProtocol[int]()
    n_sites = FromProtocol[int]()

    @property
    def n_rejected(self) -> int:
        return int(np.count_nonzero(self.rejected))

    @property
    def exact(self) -> bool | None:
        return None if self.second is None else not (self.absent or any(self.second.unresolved))

    @property
    def n_unresolved(self) -> int | None:
        """How many more the full data might reject. Nothing bounds an absent site's evidence, so then it is all."""
        if self.second is None:
            return None
        return self.family.n_listed - self.n_rejected if self.absent else self.second.unresolved.n_rejections

    @property
    def n_open_directions(self) -> int | None:
        """How many rejections the full data might give the other direction. An absent site could turn any."""
        if self.second is None:
            return None
        if self.absent and self.protocol.procedure.encoding.is_two_sided:
            return self.n_rejected
        return self.second.unresolved.n_directions

    def evidence_at(self, rows: Ints) -> Floats:
        """Return numbers that rise with the strength of these hypotheses."""
        if isinstance(found := self.decisions, Drawn):
            return found.statistic[rows]
        return -found.logs[rows if found.rows is None else found.rows[rows]]

    def strongest(self, count: int) -> Ints:
        """Return the positions of the `count` strongest hypotheses, in order, with rejections first."""
        evidence = self.statistic if self.neg_log10_pvalue is None else self.neg_log10_pvalue
        rows = np.arange(len(evidence))
        if len(evidence) > max(count, 1000):
            least = np.partition(evidence, -count)[-count]
            rows = np.append(np.flatnonzero(evidence > least), np.flatnonzero(evidence == least)[:count])
            if confirmatory_of(self.protocol.procedure):  # Its rejections need not be the strongest.
                rows = np.union1d(rows, np.flatnonzero(self.rejected))
        return rows[np.lexsort((-evidence[rows], ~self.rejected[rows]))[:count]]
