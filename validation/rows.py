"""One row of the page: the paper's value, ours, and whether they agree.

The paper's values are strings, exactly as printed, because the last digit sets the tolerance.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Literal

STANDARD_ERRORS = 4

Status = Literal["agrees", "exception", "fails", "skipped"]


@dataclass(frozen=True)
class Excuse:
    """Why a value may differ from the paper's. `holds` is the check that replaces the comparison.

    Rows whose excuses have one title share a reason. A `detail` is shown beside its own row.
    """

    title: str
    reason: str
    holds: bool
    detail: str = ""


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    ours: str
    difference: str
    status: Status
    excuse: Excuse | None = None

    def unless(self, excuse: Excuse) -> "Row":
        """Turn a failure into an exception, if the excuse's own check holds."""
        if self.status != "fails":
            return self
        return replace(self, status="exception" if excuse.holds else "fails", excuse=excuse)


@dataclass(frozen=True)
class Picture:
    """A file in docs/figures."""

    name: str
    description: str
    svg: Callable[[], str]


@dataclass(frozen=True)
class Section:
    """A table of the page. `rows` computes it."""

    title: str
    note: str
    rows: Callable[[], Iterable[Row]]
    picture: Picture | None = None


def number(quantity: str, printed: str, ours: float | Fraction, error: float | None = None) -> Row:
    """Agreement within one unit of the last printed digit or, with a standard error, within four of those."""
    paper, unit, value = _read(printed, ours)
    allowed = max(unit, Decimal(STANDARD_ERRORS * (error or 0)))
    row = _compared(quantity, printed, ours, value.is_finite() and abs(value - paper) <= allowed)
    return replace(row, ours=f"{row.ours} ± {error:.5f}") if error else row


def numbers(quantity: str, printed: str, ours: Sequence[float | Fraction]) -> list[Row]:
    """A row for each coordinate of a vector that is printed with spaces between them."""
    pairs = enumerate(zip(printed.split(), ours, strict=True), 1)
    return [number(f"{quantity} {position}", *pair) for position, pair in pairs]


def at_least(quantity: str, printed: str, ours: float | Fraction) -> Row:
    """The paper states a lower bound, so nothing is allowed for rounding."""
    paper, _, value = _read(printed, ours)
    row = _compared(quantity, printed, ours, value.is_finite() and value >= paper)
    return replace(row, paper=f"≥ {printed}")


def at_most(quantity: str, printed: str, ours: float | Fraction) -> Row:
    """The paper states an upper bound, so nothing is allowed for rounding."""
    paper, _, value = _read(printed, ours)
    row = _compared(quantity, printed, ours, value.is_finite() and value <= paper)
    return replace(row, paper=f"≤ {printed}")


def same(quantity: str, paper: int | str | bool, ours: int | str | bool | None) -> Row:
    """Counts, names and statements must be equal."""
    words = [("yes" if each else "no") if isinstance(each, bool) else str(each) for each in (paper, ours)]
    difference = str(ours - paper) if type(paper) is int and type(ours) is int else ""
    return Row(quantity, *words, difference, "agrees" if paper == ours else "fails")


def skipped(row: Row) -> Row:
    return Row(row.quantity, row.paper, "", "", "skipped")


def _read(printed: str, ours: float | Fraction) -> tuple[Decimal, Decimal, Decimal]:
    """The paper's value, the unit of its last digit, and ours, all in percent where the paper's is."""
    paper = Decimal(printed.removesuffix("%"))
    exact = Decimal(ours.numerator) / ours.denominator if isinstance(ours, Fraction) else Decimal(str(ours))
    return paper, Decimal(1).scaleb(paper.as_tuple().exponent), exact * (100 if "%" in printed else 1)


def _compared(quantity: str, printed: str, ours: float | Fraction, agrees: bool) -> Row:
    """Ours and the difference are shown to two digits more than the paper's value."""
    paper, unit, value = _read(printed, ours)
    power = int(printed.partition("e")[2] or 0)
    suffix = f"e{power}" if power else "%" * ("%" in printed)
    digits = 2 + power - unit.adjusted()
    shown, difference = value.scaleb(-power), (value - paper).scaleb(-power)
    return Row(
        quantity,
        printed,
        f"{shown:z.{digits}f}{suffix}",
        f"{difference:+z.{digits}f}{suffix}",
        "agrees" if agrees else "fails",
    )
