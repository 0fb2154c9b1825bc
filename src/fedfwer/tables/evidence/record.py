"""What every container becomes: columns with roles, and then checked evidence in the container's own order."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from fedfwer.study.pvalues import PValues
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import Located

Shape = Literal["wide", "long"] | None
N_SPELLED = 10_000
"""The first cells of a column of numbers keep their spelling, which shows how it was rounded."""


class SiteColumns(NamedTuple):
    """One site's columns. Without `pvalues`, they come from `z`, or else from the effects and their errors.

    The errors follow from `lows` and `highs` if those are given. A ratio's are those of its logarithm, unless it
    `has_errors_of_ratios`. With `controls`, `sizes` are the cases, and `is_size_named` if the user named them.
    In a long table, `all_pvalues` is the
    column of every site, which shows how it was rounded.
    """

    site: str
    pvalues: Column | None = None
    z: Column | None = None
    effects: Column | None = None
    errors: Column | None = None
    lows: Column | None = None
    highs: Column | None = None
    sizes: Column | None = None
    controls: Column | None = None
    is_size_named: bool = False
    are_ratios: bool = False
    has_errors_of_ratios: bool = False
    all_pvalues: Column | None = None
    frequencies: Column | None = None


@dataclass(frozen=True, eq=False)
class SiteTable(Located):
    """A table whose columns have their roles, for one site or for several that share their rows.

    Rows without `identifiers` are in the family's order.
    `variants` has the table's alleles and loci, and `witness` other names for rows whose identifiers are numbers.
    `shape` is "wide" or "long" where the table itself, not the user, says what the sites are.
    """

    identifiers: Column | None
    sites: list[SiteColumns]
    variants: dict[str, Packed] = field(default_factory=dict)
    witness: Column | None = None
    has_position_key: bool = False
    shape: Shape = None
    site_column: str = ""


class LogColumn(NamedTuple):
    """What a column of logarithms shows about its scale, for comparison with the other sites'."""

    place: str
    name: str
    n_values: int
    passes_one: bool


@dataclass(frozen=True, eq=False)
class TableEvidence:
    """The evidence of a table's sites, in the table's order. Its identifiers are checked when it is joined."""

    table: SiteTable
    pvalues: dict[str, PValues]
    scales: list[LogColumn] = field(default_factory=list)
    sizes: dict[str, float] = field(default_factory=dict)
    marks: dict[str, str] = field(default_factory=dict)
