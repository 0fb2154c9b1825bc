"""What an analysis plan fixes for each hypothesis by name: its weight, its margin, and its place in a graph."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fedfwer.study.family import Family, clean_identifiers, examples
from fedfwer.study.options.graphs import (
    check_graph_size,
    check_margins,
    check_weights,
    checked_graph,
    parse_share,
)
from fedfwer.study.settings import StoredGraph
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.numbers import parse_whole
from fedfwer.support.option import flag_of

if TYPE_CHECKING:
    import polars as pl

_COLUMN_OF = {"hypothesis_weights": "weight", "margin_column": "margin"}


@dataclass(frozen=True, eq=False)
class AnalysisPlan:
    """In the order of one family. `numbers` has its weights and margins, as they were stated."""

    numbers: Mapping[str, Floats] = field(default_factory=dict)
    graph: StoredGraph | None = None

    def stated_in(self, family: Family) -> Family:
        """Return the family with these numbers, which a protocol keeps beside the names."""
        if not self.numbers:
            return family
        import polars as pl

        stated = {name: pl.Series(each).cast(pl.String) for name, each in self.numbers.items()}
        return replace(family, listed=family.identifiers, stated=stated)


NO_PLAN = AnalysisPlan()


class Stated(NamedTuple):
    """The family as the user stated it, and the file or frame that it was read from. Either may be None."""

    family: Family | None = None
    source: Any = None
    sheet: str | None = None


NOT_STATED = Stated()


def plan_for(family: Family, stated: Stated, options: Mapping[str, Any]) -> AnalysisPlan:
    """Return what these options fix in the study's `family`, which may have fewer hypotheses than were stated."""
    given = {name: options[name] for name in _COLUMN_OF if options.get(name) is not None}
    has_order = options.get("correction") == "fixed-sequence" or options.get("graph") is not None
    if not (given or has_order):
        return NO_PLAN
    if family.n_listed < family.size:
        raise FedfwerError(
            "weights, margins and an order need every hypothesis; give --family in place of --n-hypotheses."
        )
    named = stated.family or family
    rows = _rows_in(named, family.identifiers)
    if (has_order or named.size <= MAX_GRAPH_HYPOTHESES) and len(rows) < named.size:
        lost = named.identifiers.filter(~named.identifiers.is_in(family.identifiers.implode()))
        raise FedfwerError(
            f"too few sites have {examples(lost)}, and leaving a hypothesis out would change the plan. Have "
            "the sites enrol it, or take it out of the plan."
        )
    numbers = {
        _COLUMN_OF[name]: _numbers(name, value, named, stated, options.get("measure"))[rows]
        for name, value in given.items()
    }
    return AnalysisPlan(numbers, None if options.get("graph") is None else _graph(options["graph"], family))


def _rows_in(family: Family, names: "pl.Series") -> Ints:
    """Return where each of the names is in the family, or -1."""
    from fedfwer.tables.evidence.identifiers import Index

    return np.arange(len(names)) if names is family.identifiers else Index(family.identifiers).locate(names)


def _numbers(option: str, value: Any, family: Family, stated: Stated, measure: str | None) -> Floats:
    """Return a checked number for each hypothesis: from a column of the family's table, by name, or in order."""
    from fedfwer.tables.plans import numbers_of

    if isinstance(value, str):
        if stated.source is None or stated.family is None:
            raise FedfwerError(
                f"{flag_of(option)} names a column of the family's table; give that table with --family."
            )
        values, place = numbers_of(stated.source, value, flag_of(option), family.size, stated.sheet)
    else:
        values = _in_order(option, value, family)

        def place(at: int) -> str:
            return f"{option} of {family.identifiers[at]!r}"

    if option == "hypothesis_weights":
        check_weights(values, place)
    else:
        check_margins(values, place, measure)
    return values


def _in_order(option: str, value: Any, family: Family) -> Floats:
    by_name = (
        dict(value.items())
        if isinstance(value, Mapping) or (hasattr(value, "index") and hasattr(value, "items"))
        else None
    )
    try:
        values = np.array(value if by_name is None else list(by_name.values()), float)
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    if by_name is not None and values.ndim == 1:
        ordered = np.full(family.size, np.nan)
        ordered[_places_of(by_name, family, option)] = values
        return ordered
    if values.shape != (family.size,):
        raise FedfwerError(
            f"{option} must be a column's name, or a number for each of the {family.size:,} hypotheses."
        )
    return values


def _places_of(given: Iterable[object], family: Family, place: str) -> Ints:
    names = clean_identifiers(given).fill_null("")
    places = _rows_in(family, names)
    if (places < 0).any():
        raise FedfwerError(
            f"{place}: {examples(names.filter(places < 0))} is not in the family, which has "
            f"{examples(family.identifiers)}. A plan names hypotheses of the family; correct the name."
        )
    if names.is_duplicated().any():
        raise FedfwerError(
            f"{place}: {examples(names.filter(names.is_duplicated()).unique())} is there twice; keep one."
        )
    return places


def planned_family(size: Any, hypotheses: Any, options: Mapping[str, Any]) -> tuple[Family, AnalysisPlan]:
    """Return the family of a study that is only planned, and its plan. A graph names its own hypotheses."""
    if hypotheses is None and options.get("graph") is None:
        if size is None:
            raise FedfwerError(
                "give the number of hypotheses with --n-hypotheses, or name them with --family."
            )
        family = Family(parse_whole(size, "--n-hypotheses"))
        return family, plan_for(family, NOT_STATED, options)
    from fedfwer.tables.objects import family_of
    from fedfwer.tables.options import TableOptions
    from fedfwer.tables.plans import graph_table

    family = family_of(
        graph_table(options["graph"]).names if hypotheses is None else hypotheses, TableOptions()
    )
    if size is not None and parse_whole(size, "--n-hypotheses") != family.size:
        raise FedfwerError(f"--n-hypotheses is {size}, but {family.size:,} are named; leave it out.")
    return family, plan_for(family, Stated(family, hypotheses), options)


def _graph(source: Any, family: Family) -> StoredGraph:
    """Return the graph in the family's order. Its table has a row and a column for each hypothesis, in any order."""
    from fedfwer.tables.plans import graph_table

    check_graph_size(family.size)
    table, orders = graph_table(source), []
    for what, names in (("row", table.names), ("column", list(table.shares))):
        places = _places_of(names, family, f"{table.place}, among its {what}s")
        if len(places) < family.size:
            lacking = family.identifiers.gather(np.setdiff1d(np.arange(family.size), places))
            raise FedfwerError(
                f"{table.place} has no {what} for {examples(lacking)}; a graph needs one for each hypothesis."
            )
        orders.append(np.argsort(places).tolist())
    rows, columns = orders[0], [list(table.shares)[at] for at in orders[1]]

    def place(at: int) -> str:
        return f"{table.place}, row {table.rows[rows[at]]} ({table.names[rows[at]]})"

    def share(cells: list[str], at: int, column: str) -> str:
        return str(parse_share(cells[rows[at]] or "0", f"{place(at)}, column {column!r}"))

    weights = tuple(share(table.weights, at, "weight") for at in range(family.size))
    graph = StoredGraph(
        weights,
        tuple(tuple(share(table.shares[name], at, name) for name in columns) for at in range(family.size)),
    )
    checked_graph(graph, family.size, place)
    return graph
