"""Which column names the hypotheses."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from fedfwer.study.family import Family
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.known import ToolLayout, keys
from fedfwer.tables.roles.variants import place_columns, position_key

Key = tuple[int, ...]
"""Columns whose cells, joined by colons, name a row."""


class IdentifierColumns(NamedTuple):
    """`key` names the rows. Serial numbers get a `witness`: other columns that show whether two sites mean the
    same by a number. `has_position_key` when the rows could be named by place and alleles instead.
    """

    key: Key
    witness: Key = ()
    has_position_key: bool = False


def choose_identifiers(
    table: Table, tool: ToolLayout, options: TableOptions, taken: Sequence[int], family: Family | None
) -> IdentifierColumns:
    if options.id_column is not None:
        return IdentifierColumns(_flagged(table, options.id_column))
    free = [index for index in range(len(table.names)) if index not in taken]
    filled = [index for index in free if not contents.is_empty(table, index)]
    by_position = position_key(table, tool, filled)
    if options.by_position and not by_position:
        raise table.error("it has no chromosome, position and alleles to name its rows by.")
    if options.by_position:
        table.note("some variant's name is missing or repeated, so all are named by position.")
        return IdentifierColumns(by_position)
    candidates = [key for key in (*_named(table, tool, filled), by_position) if key]
    candidates = candidates or [(_unnamed(table, free, filled, bool(taken)),)]
    key = _in_family(table, candidates, family)
    witness = () if tool.identifier and not tool.numbers_rows else _witness(table, key, filled)
    return IdentifierColumns(key, witness, bool(by_position) and key != by_position)


def _flagged(table: Table, name: str) -> Key:
    parts = name.split(":")
    is_joined = not table.matches(name) and all(part and table.matches(part) for part in parts)
    return tuple(table.find(part, "--id-column") for part in (parts if is_joined else [name]))


def _named(table: Table, tool: ToolLayout, filled: list[int]) -> list[Key]:
    """The tool's identifiers, and then the best of the usual names."""
    found = []
    for name in tool.identifier.split(","):
        parts = [contents.named(table, filled, keys(part)) for part in name.split(":")]
        if None not in parts:
            found.append(tuple(index for index in parts if index is not None))
    if (usual := contents.named(table, filled, names.IDENTIFIERS)) is not None:
        found.append((usual,))
    if found and tool.numbers_rows and contents.holds_digits(table, found[0][0]):
        found.insert(0, place_columns(table, filled))
    return found


def _in_family(table: Table, candidates: list[Key], family: Family | None) -> Key:
    """The first candidate, unless only a later one has names of the stated family."""
    if family is None or family.listed is None or len(set(candidates)) == 1:
        return candidates[0]
    for key in candidates:
        sampled = [":".join(row[index] for index in key) for row in table.sample if len(row) > max(key)]
        if family.listed.is_in(pl.Series(sampled, dtype=pl.String).implode()).any():
            return key
    return candidates[0]


def _unnamed(table: Table, free: list[int], filled: list[int], are_others_picked: bool) -> int:
    """The identifiers of a table in which no column has one of the usual names for them."""
    empty = contents.named(table, free, names.IDENTIFIERS)
    if empty is not None and all(table.names[i] and not names.is_identifier(table.names[i]) for i in filled):
        return empty  # Reading it will say which cell is empty.
    first = _first_column(table, free, filled)
    is_unnamed = first is not None and table.names[first] in names.UNNAMED
    is_numbered = first is not None and contents.holds_digits(table, first)
    label = contents.named(table, filled, names.LABELS)
    if label is not None and (is_numbered or not is_unnamed):
        return label
    if first is not None and is_numbered and (is_unnamed or contents.counts_rows(table, first)):
        return _beside_row_numbers(table, first, filled, are_others_picked)
    if first is None or names.is_plain_pvalue(table.names[first]) or contents.holds_fractions(table, first):
        return _only_text(table, filled)
    return first


def _first_column(table: Table, free: list[int], filled: list[int]) -> int | None:
    if not filled:
        return None
    # Identifiers that read like gaps, such as NA, must not give way to numbers.
    is_passed_over = table.sampled(free[0]) and all(map(is_value, table.sampled(filled[0])))
    return free[0] if is_passed_over else filled[0]


def _beside_row_numbers(table: Table, first: int, filled: list[int], are_others_picked: bool) -> int:
    """Row numbers would join the sites by their order, so any column of names is better."""
    if table.names[1:] in (["x"], ["0"]) and 1 in filled and not contents.holds_fractions(table, 1):
        return 1  # A vector, as R and pandas write it.
    for index in filled[1:]:
        if contents.holds_text(table, index) and (are_others_picked or contents.is_varied(table, index)):
            return index
    if table.names[first] in names.UNNAMED and _may_be_row_numbers(table, first):
        table.warn(
            "the identifiers are row numbers, which match only if every site lists the hypotheses in the same "
            "order; name another column with --id-column."
        )
    return first


def _may_be_row_numbers(table: Table, index: int) -> bool:
    """Whether they count the rows, in any order, as those of a sorted frame do."""
    numbers = sorted(map(int, table.sampled(index)))
    return bool(numbers) and numbers[0] <= 1 and numbers[-1] - numbers[0] < len(numbers)


def _only_text(table: Table, filled: list[int]) -> int:
    text = [index for index in filled if contents.holds_text(table, index)]
    if len(text) != 1:
        raise table.error(
            f"found no column of identifiers among {table.labels()}. Add one that names the "
            "hypotheses, or pick it with --id-column."
        )
    return text[0]


def _witness(table: Table, key: Key, filled: list[int]) -> Key:
    if len(key) > 1 or not table.sample or not contents.holds_digits(table, key[0]):
        return ()
    others = [index for index in filled if index not in key]
    texts = [i for i in others if contents.holds_text(table, i) and contents.is_varied(table, i)]
    return place_columns(table, others) or tuple(texts[:1])


def check_one_column_of_names(table: Table, key: Key) -> None:
    """In a family's table, a first column of distinct names is as likely as a later one called `gene`."""
    is_later_label = len(key) == 1 and key[0] > 0 and names.key(table.names[key[0]]) in names.LABELS
    is_prose = any(" " in cell for cell in table.sampled(0))
    is_rival = contents.holds_text(table, 0) and len(set(table.sampled(0))) == len(table.sample)
    if is_later_label and is_rival and not is_prose:
        raise table.error(
            f"the columns {table.quoted(0)} and {table.quoted(key[0])} could each "
            "name the hypotheses; pick one with --id-column."
        )
