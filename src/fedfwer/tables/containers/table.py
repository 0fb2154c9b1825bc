"""A table of text, whatever container it came from, and its columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support import limits
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Packed
from fedfwer.support.text import clean_name
from fedfwer.tables import names as column_names
from fedfwer.tables.containers import spelling
from fedfwer.tables.fit import Range
from fedfwer.tables.remarks import Located, option, shown, shown_all

ROW = "row"
SAMPLE_ROWS = 200
PART_ROWS = 2**32
"""In a table of several parts, a row's number is its part's index times this, plus its number there."""
MAX_EXPANSION = 200
"""How many times its own size a file may expand to, once it has passed `FREE_EXPANSION_BYTES`."""
FREE_EXPANSION_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Column(Located):
    """Cells beside the row numbers that a person sees in the file.

    A file's cells are text, null where empty. A Python object's are numbers or labels, and have no `rows`. A long
    column is best `stored` packed. Then `cells` has to spell it all out, which `head`, `take` and `floats` do not.
    """

    name: str
    stored: pl.Series | Packed
    rows: pl.Series | None = None
    parts: tuple[str, ...] = ()

    @cached_property
    def cells(self) -> pl.Series:
        return self.stored.text() if isinstance(self.stored, Packed) else self.stored

    @property
    def size(self) -> int:
        return len(self.stored)

    @property
    def quoted(self) -> str:
        return shown(self.name)

    @property
    def n_filled(self) -> int:
        """The number of cells that are not empty."""
        return (
            self.size
            - (self.stored.odd_cells if isinstance(self.stored, Packed) else self.stored).null_count()
        )

    @property
    def is_from_file(self) -> bool:
        """Whether the cells were read from a file, so that their spelling and the table options apply."""
        return self.rows is not None

    def head(self, n_rows: int) -> pl.Series:
        stored = self.stored
        return stored.take(slice(n_rows)).text() if isinstance(stored, Packed) else stored[:n_rows]

    def take(self, indices: Ints) -> "Column":
        stored = self.stored
        cells = stored.take(indices).text() if isinstance(stored, Packed) else stored.gather(indices)
        return replace(self, stored=cells, rows=None if self.rows is None else self.rows.gather(indices))

    def floats(self) -> Floats:
        """Return the cells that are plain numbers, and NaN for the others. Copy it before you change it."""
        if not isinstance(self.stored, Packed):
            return self.stored.cast(pl.Float64, strict=False).to_numpy(writable=True)
        self.stored.codes.flags.writeable = False
        return self.stored.codes

    def row(self, index: int) -> str:
        """Return the number of a cell's row, with its part's name if there are several."""
        if self.rows is None:
            return str(index + 1)
        part, number = divmod(self.rows[int(index)], PART_ROWS)
        return f"{number} of {self.parts[part]}" if self.parts else str(number)

    def cell(self, index: int) -> str:
        """Return where a cell is and what it holds."""
        content = self.take(np.array([index])).cells[0]
        if self.is_from_file:
            return f"row {self.row(index)}, column {shown(self.name)}: {shown(content)}"
        return f"entry {self.row(index)}: {content!r}"

    def fault(self, index: int, why: str) -> FedfwerError:
        return FedfwerError(f"{self.place}, {self.cell(index)} {self.filled(why)}")

    def refuse(self, is_faulty: Bools, why: str) -> None:
        """Refuse the first faulty cell, if there is one."""
        if is_faulty.any():
            raise self.fault(int(is_faulty.argmax()), why)

    def warn_of(self, rows: Ints, text: str) -> None:
        """Warn of these rows, if there are any, with their `{count}` and the first as an example."""
        if len(rows):
            self.warn(text, count=len(rows), example=self.cell(rows[0]))

    def note_of(self, rows: Ints, text: str) -> None:
        if len(rows):
            self.note(text, count=len(rows), example=self.cell(rows[0]))

    def numbers(
        self, remedy: str = "correct it, or leave the cell empty", *, may_be_infinite: bool = False
    ) -> Floats:
        """Return numbers, with NaN for a gap. Anything else is refused."""
        values = self.floats()
        odd = np.flatnonzero(~np.isfinite(values))
        if len(odd) and self.is_from_file:
            odd_cells = self.take(odd)
            text = spelling.tidied(odd_cells.cells)
            tidy = text.cast(pl.Float64, strict=False).to_numpy()
            is_gap = text.is_in([*spelling.GAPS, *spelling.NOT_A_NUMBER]).to_numpy()
            is_bad = np.isnan(tidy) if may_be_infinite else ~np.isfinite(tidy)
            odd_cells.refuse(is_bad & ~is_gap, f"is not a finite number; {remedy}.")
            if not is_gap.all():
                values = values.copy()
                values[odd] = tidy
        return values


class NumberType(NamedTuple):
    """The numbers that need no text: finite ones of this type, and of at least this size. NA is null."""

    dtype: type[pl.DataType]
    least: float = 0.0


AsNumbers = Callable[[], Mapping[int, NumberType]]
"""It is called before each batch, for the columns that may come as numbers, which is quicker than text."""


@dataclass(frozen=True, eq=False)
class Table(Located):
    """An open table. `sample` holds its first rows, trimmed. An unnamed column has the name "".

    `batches` can be called once, unless the table is `in_memory`, with the indices of the columns to read. It yields
    frames that have a column named by each index, and the row numbers in `ROW`. A column is text, unless `AsNumbers`
    lets it be numbers. `likely_rows` is 0 where the length cannot be guessed. The sampled rows that are `unwanted`
    will not be read, so their numbers say nothing of the columns' roles.
    """

    names: list[str]
    sample: list[list[str]]
    batches: Callable[[Sequence[int], AsNumbers], Iterator[pl.DataFrame]]
    is_workbook: bool = False
    parts: tuple[str, ...] = ()
    is_list: bool = False
    has_short_header: bool = False
    likely_rows: int = 0
    unwanted: frozenset[int] = frozenset()
    _sampled: dict[int, list[str]] = field(default_factory=dict, init=False)
    _numbers: dict[int | None, Range] = field(default_factory=dict, init=False)

    def sampled(self, index: int) -> list[str]:
        """Return the first cells of a column that are not empty."""
        if index not in self._sampled:
            self._sampled[index] = [row[index] for row in self.sample if index < len(row) and row[index]]
        return self._sampled[index]

    def cells(self, index: int) -> list[str]:
        """Return a column's cell in each sampled row. A row that is too short gives an empty one."""
        return [row[index] if index < len(row) else "" for row in self.sample]

    def numbers(self, index: int | None) -> Range:
        """Return a column's numbers in the sampled rows. All are unknown if there is no such column."""
        if index not in self._numbers:
            cells = [""] * len(self.sample) if index is None else self.cells(index)
            wanted = ("" if at in self.unwanted else cell for at, cell in enumerate(cells))
            self._numbers[index] = Range.written(wanted)
        return self._numbers[index]

    def label(self, *indices: int) -> str:
        """Return what messages call a column, or several that are joined by colons."""
        return ":".join(self.names[index] or f"(column {index + 1})" for index in indices)

    def key(self, index: int) -> str:
        return column_names.key(self.names[index])

    def quoted(self, *indices: int) -> str:
        return shown(self.label(*indices))

    def labels(self, indices: Sequence[int] | None = None) -> str:
        return shown_all(list(map(self.label, range(len(self.names)) if indices is None else indices)), 25)

    def matches(self, name: str) -> list[int]:
        """Return the columns with this name, or failing that, with this name in another case."""
        wanted = clean_name(name)
        labels = [self.label(index) for index in range(len(self.names))]
        exact = [index for index, label in enumerate(labels) if wanted in (label, self.names[index])]
        loose = wanted.lstrip("#").casefold()
        return exact or [index for index, label in enumerate(labels) if label.lstrip("#").casefold() == loose]

    def find(self, name: str, flag: str) -> int:
        """Return the one column with this name. A refusal points to the option `flag`."""
        found = self.matches(name)
        if len(found) > 1:
            columns = f"columns {found[0] + 1} and {found[1] + 1}"
            raise self.error(f"{columns} are both named {shown(name)}; rename one of them.")
        if not found:
            is_by_site = self.log.site and "column" in flag
            form = f", for this table alone as {option(flag.lstrip('-'))}" if is_by_site else ""
            raise self.error(f"no column is named {shown(name)}. Give {flag} one of {self.labels()}{form}.")
        return found[0]

    def picked(self, names: Sequence[str], flag: str) -> int | None:
        """Return the column that an option names, if it was given. Of several names, the last that is here counts."""
        here = [name for name in names if self.matches(name)] or names
        return self.find(here[-1], flag) if here else None

    def stream(self, indices: Sequence[int], as_numbers: AsNumbers = dict) -> Iterator[pl.DataFrame]:
        """Yield these columns in batches, without the rows that are empty in all of them."""
        wanted, n_rows = sorted(set(indices)), 0
        for batch in self.batches(wanted, as_numbers):
            if all(batch[str(index)].has_nulls() for index in wanted):
                batch = batch.filter(pl.any_horizontal(pl.exclude(ROW).is_not_null()))
            n_rows += batch.height
            check_rows(n_rows, self.place)
            yield batch
        if not n_rows:
            raise self.error("the table has no rows under its header.")

    def read(self, indices: Sequence[int]) -> pl.DataFrame:
        return pl.concat(self.stream(indices), rechunk=False)

    def column(self, frame: pl.DataFrame, *indices: int) -> Column:
        """Return one column of a batch as it was written, or several with colons between them."""
        cells = frame[str(indices[0])]
        if len(indices) > 1:
            cells = frame.select(pl.concat_str(*map(str, indices), separator=":")).to_series()
        return Column(self.place, self.log, self.label(*indices), cells, frame[ROW], self.parts)

    def in_memory(self) -> "Table":
        """Return the whole table in memory, where it can be read many times."""
        return replace(self, batches=batches_of(self.read(range(len(self.names)))))


def check_rows(n_rows: int, place: str) -> None:
    if n_rows > limits.MAX_HYPOTHESES:
        limit = f"the limit of {limits.MAX_HYPOTHESES:,} hypotheses"
        raise FedfwerError(f"{place}: the table has more rows than {limit}; use fewer.")


def blanks_as_nulls(frame: pl.DataFrame) -> pl.DataFrame:
    """Trim every cell of a batch, and make the empty ones null."""
    return frame.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))


def list_table(source: Located, batches: Iterator[pl.DataFrame]) -> Table:
    """Return a list of one identifier a line as a table of one column, without the comments at its top."""
    first = next(batches).drop_nulls()
    is_comment = (first["0"] == "#") | first["0"].str.contains("^#[ #]")
    n_comments = (~is_comment).append(pl.Series([True])).arg_true()[0]
    rows = chain([first.slice(n_comments)], batches)
    return Table(source.place, source.log, ["id"], [], lambda *_: rows, is_list=True)


def batches_of(frame: pl.DataFrame) -> Callable[[Sequence[int], AsNumbers], Iterator[pl.DataFrame]]:
    """Return the `batches` of a table whose rows are all in this frame."""
    return lambda indices, _: iter([frame.select(*map(str, indices), ROW)])


def sample_of(frame: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in frame.head(SAMPLE_ROWS).drop(ROW).iter_rows()]


def check_expansion(n_expanded: int, n_stored: int, place: str) -> None:
    if n_expanded > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * n_stored):
        fault = f"the file expands to over {MAX_EXPANSION} times its size, which is the limit"
        raise FedfwerError(f"{place}: {fault}. If it really is a table, give it as plain text.")
