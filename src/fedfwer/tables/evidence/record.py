"""What every container becomes: columns with roles, and then checked evidence in the container's own order."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fedfwer.study.pvalues import PValues
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column

N_SPELLED = 10_000
"""The first cells of a column of numbers keep their spelling, which shows how it was rounded."""


class SiteColumns(NamedTuple):
    """One site's columns. Without `pvalues`, they come from `z`, or else from `effects` and `errors`.

    In a long table, `all_pvalues` is the column of every site, which shows how it was rounded.
    """

    site: str
    pvalues: Column | None = None
    z: Column | None = None
    effects: Column | None = None
    errors: Column | None = None
    sizes: Column | None = None
    all_pvalues: Column | None = None


@dataclass(frozen=True, eq=False)
class SiteTable:
    """Sites that share their rows. Rows without `identifiers` are in the family's order.

    `variants` has the table's alleles and places, and `witness` other names for rows whose identifiers are numbers.
    `shape` is "wide" or "long" where the table itself, not the user, says what the sites are.
    """

    place: str
    identifiers: Column | None
    sites: list[SiteColumns]
    variants: dict[str, Packed] = field(default_factory=dict)
    witness: Column | None = None
    has_position_key: bool = False
    shape: str = ""
    site_column: str = ""


class Scale(NamedTuple):
    """A column that --scale, and not its name, made logarithms."""

    place: str
    name: str
    n_values: int
    passes_one: bool


@dataclass(frozen=True, eq=False)
class TableEvidence:
    """A listing whose sites' columns have become evidence. Its identifiers are checked when it is joined."""

    site_table: SiteTable
    pvalues: dict[str, PValues]
    scales: list[Scale] = field(default_factory=list)
    sizes: dict[str, float] = field(default_factory=dict)
