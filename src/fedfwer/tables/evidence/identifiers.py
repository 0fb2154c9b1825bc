"""Checking that each identifier names one hypothesis, once and at every site alike, and finding it among many.

The index is a hash table in NumPy, several times quicker than a join on the text, and it is built once for all the
sites. Each identifier's position sits in the slot that its hash names, or in the next free one, beside a few more
bits of the hash as a tag. A search walks on from the named slot until it meets its own tag or a free slot. Every
match is confirmed on the text, so a clash of tags costs only time.
"""

from collections.abc import Sequence
from dataclasses import replace
from threading import Lock

import numpy as np
import polars as pl

from fedfwer.study.family import clean_identifiers, has_repeats
from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES
from fedfwer.support.packed import Coding, Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import option, shown, shown_all

NAMELESS = ("", ".", "#NA", "#N/A")
_GAPS = ("NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "null", "None", "N.A.", "-", "--", "---", "?")
_INTERCEPTS = ("(intercept)", "intercept", "_cons", "const", "constant", "(constant)")
_TOTALS = (
    *("total", "totals", "grand total", "sum", "mean", "average"),
    *("overall", "pooled", "combined", "all", "observations"),
)
_DATE = r"^(\d{1,2}-(Mar|Sep|Oct|Dec)|\d{4}-\d\d-\d\d 00:00:00)$"
_SPREADSHEET_ROWS = 100_000
_BLOCK_ROWS = 2**17
_POSITION_BITS = MAX_HYPOTHESES.bit_length()
_POSITION = np.uint32(2**_POSITION_BITS - 1)
_FREE = np.uint32(2**32 - 1)
_SLOTS_EACH, _FEWEST_SLOTS_EACH = 2.2, 1.7


class NamingError(FedfwerError):
    """An identifier that is missing or repeated. A variant may still be known by its position and alleles."""


def cleaned(column: Column, what: str = "hypothesis", flag: str = "--id-column") -> Column:
    """Return the names trimmed and normalised. Refuse one that is missing or that holds a line break."""
    if not column.cells.has_nulls() and _are_clean(column.cells):
        return column
    cells, nameless = clean_identifiers(column.cells), NAMELESS if column.is_from_file else [""]
    faulty = (cells.is_in(nameless) | cells.str.contains(r"[\r\n]")).fill_null(True)
    if faulty.any():
        remedy = column.filled(f"fill it in, or pick another column with {option(flag.lstrip('-'))}")
        why = f"does not name a {what} on one line; {remedy if column.is_from_file else 'give it a name'}."
        raise NamingError(f"{column.place}, {column.cell(faulty.arg_true()[0])} {why}")
    return replace(column, stored=cells)


def _are_clean(cells: pl.Series) -> bool:
    """Return whether the cells are visible ASCII and none is nameless. Bytes are quicker than a pattern."""
    for start in range(0, len(cells), _BLOCK_ROWS):
        codes = np.frombuffer(cells.slice(start, _BLOCK_ROWS).str.join("").item().encode(), np.uint8)
        if not len(codes) or codes.min() < ord("!") or codes.max() > ord("~"):
            return False
    return not cells.is_in(NAMELESS).any()


def check_distinct(column: Column, *, is_long: bool = False) -> None:
    if not has_repeats(column.cells):
        return
    repeated = column.cells[(~column.cells.is_first_distinct()).arg_true()[0]]
    first, second = map(column.row, (column.cells == repeated).arg_true()[:2])
    if not column.is_from_file:
        raise NamingError(
            f"{column.place}: the identifier {repeated!r} is at entries {first} and {second}; "
            "list each hypothesis once."
        )
    whose = " for one site" if is_long else ""
    remedy = "" if is_long else "; if a column names the sites, give it to --site-column"
    raise NamingError(
        f"{column.place}, rows {first} and {second}, column {column.quoted}: {shown(repeated)} is listed twice{whose}. "
        f"Keep one row for each hypothesis, as --keep can, "
        f"or pick another column with {column.filled(option('id-column'))}{remedy}."
    )


def is_missing_name(identifiers: pl.Series) -> Bools:
    """Return which identifiers are the marks that programs write for a missing name."""
    return identifiers.is_in(_GAPS).to_numpy()


def warn_of_odd_names(source: Column) -> None:
    """Warn of rows that may be no hypotheses: an intercept, a total, or a gene such as SEPT2 that became a date."""
    rows = (
        np.r_[:10, source.size - 10 : source.size]
        if source.size > _SPREADSHEET_ROWS
        else np.arange(source.size)
    )
    identifiers = source.take(rows).cells.cast(pl.String).str.strip_chars()
    lowered = identifiers.str.to_lowercase().str.strip_suffix(":")
    remedy = "but was read as a hypothesis; leave it out if it is none."
    for kind, spellings in (("a model's intercept", _INTERCEPTS), ("a summary", _TOTALS)):
        if found := identifiers.filter(lowered.is_in(spellings)).to_list():
            source.warn(f"the row {shown_all(found, 3)} looks like {kind}, {remedy}")
    dates = identifiers.filter(identifiers.str.contains(_DATE)).to_list()
    if 0 < len(dates) < len(identifiers):
        text = f"{len(dates):,} identifier(s) look like names that a spreadsheet turned into dates"
        source.warn(f"{text}: {shown_all(dates, 3)}.")


def check_witnesses(first: Column, later: Column, numbers: Column, positions: Ints) -> None:
    """Refuse numbers that name one thing at this site and another at the first, as a site's own serial numbers do.

    Row i of `later` has the identifier of row `positions[i]` of `first`.
    """
    rows = np.flatnonzero((positions >= 0) & (positions < len(first.cells)))
    theirs, ours = first.cells.gather(positions[rows]), later.cells.gather(rows)
    differ = (theirs != ours).fill_null(False)
    is_elsewhere = ours.is_in(first.cells.implode()) | theirs.is_in(later.cells.implode())
    conflicts = rows[(differ & is_elsewhere).fill_null(False).to_numpy()]
    # Accession numbers are stable, but the names beside them drift between releases of a database.
    if len(conflicts) > (0 if is_serial(numbers) else len(rows) / 5):
        at = int(conflicts[0])
        raise FedfwerError(
            f"{numbers.place}, {numbers.cell(at)} is {shown(later.cells[at])} here, but "
            f"{shown(first.cells[int(positions[at])])} in {first.place}. Each site's own serial numbers cannot join "
            f"the sites; use --id-column {later.quoted}, or another column that names the hypotheses."
        )
    if differ.any() and is_serial(numbers):
        text = f"rows with the same {numbers.quoted} differ in {later.quoted} from {first.place}"
        numbers.warn(f"{text}; if the numbers are each site's own, use --id-column.")


def is_serial(numbers: Column) -> bool:
    """Return whether these whole numbers are about as many as the largest, as a count of rows is."""
    largest = numbers.cells.cast(pl.Int64, strict=False).max()
    return isinstance(largest, int) and largest <= 2 * len(numbers.cells) + 10


class Index:
    """The positions of distinct identifiers. One thread may extend it while others search it."""

    def __init__(self, identifiers: pl.Series) -> None:
        self.identifiers = identifiers
        self._slots = np.zeros(0, np.uint32)
        self._n_entered = 0
        self._lock = Lock()

    def __len__(self) -> int:
        return len(self.identifiers)

    def extend(self, identifiers: pl.Series) -> None:
        """Add identifiers that are not yet there, at the end."""
        self.identifiers = pl.concat([self.identifiers, identifiers], rechunk=True).rename("")

    def locate(self, identifiers: pl.Series | Packed) -> Ints:
        """Return the position of each identifier, or -1. Packed ones were located here as they were read."""
        if isinstance(identifiers, Packed):
            return self._locate_packed(identifiers)
        if _same(identifiers, self.identifiers):
            return np.arange(len(identifiers), dtype=np.int32)
        positions = np.full(len(identifiers), -1, np.int32)
        if len(identifiers) and len(self):
            known, slots = self._entered()
            for rows in blocks(len(identifiers), 2**18):
                positions[rows] = _search(known, slots, identifiers[rows])
        return positions

    def _locate_packed(self, identifiers: Packed) -> Ints:
        """Return the positions in the codes. Those not found are sought again only if the index has grown since."""
        positions: Ints = np.maximum(identifiers.codes, -1, out=np.empty(len(identifiers), np.int32))
        if not (isinstance(identifiers.coding, PositionCoding) and identifiers.coding.has_seen_all(self)):
            unknown = np.flatnonzero(positions < 0)
            positions[unknown] = self.locate(identifiers.take(unknown).text())
        return positions

    def forget_slots(self) -> None:
        """Free the table's memory. A later search builds it again."""
        with self._lock:
            self._slots, self._n_entered = np.zeros(0, np.uint32), 0

    def _entered(self) -> tuple[pl.Series, Ints]:
        """Return the identifiers so far, and slots that hold just those. Slots that were handed out never change."""
        with self._lock:
            known = self.identifiers
            if len(self._slots) <= _FEWEST_SLOTS_EACH * len(known):
                self._slots, self._n_entered = np.full(int(_SLOTS_EACH * len(known)) + 1, _FREE), 0
            elif self._n_entered < len(known):
                self._slots = self._slots.copy()
            for rows in blocks(len(known) - self._n_entered):
                start = self._n_entered + rows.start
                _enter(self._slots, known[start : self._n_entered + rows.stop], start)
            self._n_entered = len(known)
            return known, self._slots


class PositionCoding:
    """The coding of one table's identifiers as their positions in an index. Those that it lacks are odd."""

    def __init__(self, index: Index) -> None:
        self._index, self._n_known, self._n_read = index, len(index), 0

    def has_seen_all(self, index: Index) -> bool:
        """Return whether every cell was sought in the whole of this index."""
        return index is self._index and len(index) == self._n_known

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        start, self._n_read = self._n_read, self._n_read + len(cells)
        if _same(cells, self._index.identifiers[start : self._n_read]):
            positions: Ints = np.arange(start, self._n_read, dtype=np.int32)
        else:
            positions = self._index.locate(cells)
        return positions, positions < 0

    def spell(self, codes: Ints) -> pl.Series:
        return self._index.identifiers[np.maximum(codes, 0)]


class PositionOrPlaceCoding(PositionCoding):
    """The same, but a name such as chr1:1234:A:G that the index lacks is packed too, as a number below -1.

    A site may name every variant so, while the family has rs numbers. `parts` are the codings of the chromosome, the
    position and the two alleles.
    """

    _BITS = (8, 32, 3, 3)

    def __init__(self, index: Index, parts: Sequence[Coding]) -> None:
        super().__init__(index)
        self._parts = parts

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        codes, is_odd = super().encode(cells)
        if len(rows := np.flatnonzero(is_odd)) and (numbers := self._numbers(cells.gather(rows))).any():
            codes = codes.astype(np.int64)
            codes[rows] -= numbers
        return codes, codes == -1

    def _numbers(self, cells: pl.Series) -> Ints:
        """Return the codes of each name's parts side by side in one number, or 0 if any part is missing or odd."""
        numbers, is_whole = np.zeros(len(cells), np.int64), np.ones(len(cells), np.bool_)
        parts = cells.str.splitn(":", len(self._parts)).struct.unnest()
        for coding, n_bits, part in zip(self._parts, self._BITS, parts, strict=True):
            codes, is_odd = coding.encode(part)
            numbers = numbers << n_bits | codes
            is_whole &= ~is_odd & (codes > 0)
        return numbers * is_whole

    def spell(self, codes: Ints) -> pl.Series:
        numbers, parts = np.maximum(-1 - codes.astype(np.int64), 0), list[pl.Series]()
        for coding, n_bits in zip(reversed(self._parts), reversed(self._BITS), strict=True):
            parts.insert(0, coding.spell(numbers % 2**n_bits))
            numbers >>= n_bits
        places = pl.select(pl.concat_str(parts, separator=":")).to_series()
        return super().spell(codes).zip_with(pl.Series(codes >= -1), places)


def _same(ours: pl.Series, theirs: pl.Series) -> bool:
    """Return whether the identifiers are the same and in the same order, so that they need no search."""
    return len(ours) == len(theirs) and ours[-100:].equals(theirs[-100:]) and ours.equals(theirs)


def _hashed(identifiers: pl.Series, n_slots: int) -> tuple[Ints, Ints]:
    """Return the slot that each identifier names, and its tag in the bits that a position leaves."""
    hashes = identifiers.hash().to_numpy()
    named = hashes >> 32
    named *= n_slots
    named >>= 32
    return named.view(np.int64), hashes.astype(np.uint32) & ~_POSITION


def _enter(slots: Ints, identifiers: pl.Series, start: int) -> None:
    at, entries = _hashed(identifiers, len(slots))
    entries |= np.arange(start, start + len(entries), dtype=np.uint32)
    while len(entries):
        free = np.flatnonzero(slots.take(at) == _FREE)
        slots[at[free]] = entries[free]  # Of several that want one slot, one gets it.
        waiting = np.flatnonzero(slots.take(at) != entries)
        entries, at = entries[waiting], (at[waiting] + 1) % len(slots)


def _search(known: pl.Series, slots: Ints, sought: pl.Series) -> Ints:
    at, tags = _hashed(sought, len(slots))
    found = _walk(slots, at, tags)
    rows = _mistaken(known, found, sought)
    while len(rows):
        further = at[rows] + 1
        found[rows] = _walk(slots, further, tags[rows])
        at[rows] = further
        rows = rows[_mistaken(known, found[rows], sought[rows])]
    return found


def _walk(slots: Ints, at: Ints, tags: Ints) -> Ints:
    """Move each of `at` on to a slot that has its tag, and return the position there; or -1 at a free slot."""
    entries = slots.take(at, mode="wrap")
    rows = np.flatnonzero(((entries ^ tags) > _POSITION) & (entries != _FREE))
    while len(rows):
        at[rows] = further = at[rows] + 1
        entries[rows] = entered = slots.take(further, mode="wrap")
        rows = rows.compress(((entered ^ tags[rows]) > _POSITION) & (entered != _FREE))
    positions = (entries & _POSITION).view(np.int32)
    positions[entries == _FREE] = -1
    return positions


def _mistaken(known: pl.Series, found: Ints, sought: pl.Series) -> Ints:
    """Return the rows whose position holds another identifier."""
    differs = known[np.maximum(found, 0).view(np.uint32)].ne_missing(sought).to_numpy()
    return np.flatnonzero(differs & (found >= 0))
