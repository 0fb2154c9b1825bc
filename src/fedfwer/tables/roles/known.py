"""The layouts of known tools. They are data, in known.tsv, which docs/tables.md lists too.

A table is a tool's when it has every column of the tool's `marks`. Each role then goes to the first of the tool's
names that the table has. A role that the tool leaves open is found as in any other table.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

from fedfwer.tables import names
from fedfwer.tables.containers.table import Table


class ToolLayout(NamedTuple):
    """One tool's names for each role, separated by commas.

    In `alleles` the effect allele comes first, and a slash before the other.
    """

    name: str = ""
    marks: str = ""
    identifier: str = ""
    pvalue: str = ""
    effect: str = ""
    error: str = ""
    size: str = ""
    alleles: str = ""

    @property
    def numbers_rows(self) -> bool:
        """Whether the tool's identifiers are serial numbers of its own, unless they are text."""
        return self.name == "GENESIS"

    @property
    def positions(self) -> list[str]:
        """The tool's own name for a variant's position, if it is not a usual one."""
        return {"REGENIE": ["genpos"], "GEMMA": ["ps"]}.get(self.name, [])


@cache
def known_layouts() -> list[ToolLayout]:
    lines = files(__package__).joinpath("known.tsv").read_text("utf-8").splitlines()
    return [ToolLayout(*line.split("\t")) for line in lines[1:]]


def recognise(table: Table) -> ToolLayout:
    """Return the tool with the most marks that are all there, or a layout that leaves every role open."""
    present = set(map(names.key, table.names))
    fitting = [each for each in known_layouts() if present.issuperset(keys(each.marks))]
    return max(fitting, key=lambda each: each.marks.count(","), default=ToolLayout())


def keys(field: str) -> list[str]:
    """Return the names of one field, as they are compared."""
    return [names.key(name) for name in field.split(",") if name.strip()]
