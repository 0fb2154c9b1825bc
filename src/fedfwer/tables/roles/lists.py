"""What the lines of a plain list of names are: a header, names, or something that is no list after all."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Column, Table
from fedfwer.tables.remarks import Log, shown

_SAMPLE = 200
_HEADINGS = re.compile(
    r"(\w*(gene|protein|peptide|transcript|probe|variant|snp|marker|metabolite|analyte|feature|trait|phenotype"
    r"|variable|term|outcome|endpoint|hypothesis|pathway|taxon|accession|symbol))s?(id|name|symbol|list)?s?"
    r"|description|label|item|value|names|uniprot(id)?"
)
_DEFAULT_HEADINGS = ("x", "V1", "0", "X1", "Column1")
"""What R, pandas and spreadsheets call a column that was given no name."""


def names_of_list(lines: Column, header: str | None, log: Log) -> Column:
    """The names that a person would see. `header`, from --id-column, says that the first line is one."""
    lines = _without_trailing_separators(lines)
    if lines.cells.is_empty():
        raise FedfwerError(f"{lines.place}: the list has no names; put each on a line.")
    lines = _split_line(lines, log) if len(lines.cells) == 1 else _first_field(lines, header)
    first, rest = lines.cells[0], lines.cells.slice(1, _SAMPLE).to_list()
    if header is not None and names.key(header) != names.key(first):
        raise FedfwerError(
            f"{lines.place}: it is a list that starts with {shown(first)}, and has no column {shown(header)}; "
            "leave --id-column out, or give it the first line if that is a header."
        )
    if header is not None or (rest and _is_header(first, rest)):
        log.notes.add(lines.place, f"took the first line, {shown(first)}, for a header.")
        if header is None and _shape(first) in map(_shape, rest) and not _is_plainly_a_heading(first):
            text = f"the first line, {shown(first)}, was left out as a header; if it is a name, put `id` above it."
            log.warnings.add(lines.place, text)
        return lines.take(np.arange(1, len(lines.cells)))
    if rest and (names.is_identifier(first) or _stands_out(first, rest)):
        text = (
            f"the first line, {shown(first)}, was read as a name; if it is a header, give it to --id-column."
        )
        log.warnings.add(lines.place, text)
    log.notes.add(lines.place, "found no header; every line is a name.")
    return lines


def is_headless(table: Table, index: int, log: Log) -> bool:
    """Whether what was taken for a table's header is its first row, whose name is in this column."""
    first, rest = table.names[index], table.sampled(index)
    if first in names.UNNAMED or _is_header(first, rest) or any(map(names.is_pvalue, table.names)):
        return False
    is_row = not rest or any(map(is_value, table.names)) or all(map(_is_code, [first, *rest]))
    if is_row or _shape(first) in map(_shape, rest):
        reading = (
            "names; if it is a header, use --id-column" if is_row else "a header; if it is none, add one"
        )
        log.warnings.add(table.place, f"the first row, {table.labels()}, was read as {reading}.")
    return is_row and not any(map(names.is_identifier, table.names))


def _without_trailing_separators(lines: Column) -> Column:
    """A spreadsheet ends every line with the separators of its empty columns."""
    if not lines.cells.head(_SAMPLE).head(max(len(lines.cells) - 1, 1)).str.contains("[,;]$").all():
        return lines
    lines = replace(lines, stored=lines.cells.str.strip_chars_end(",; ").str.strip_chars('"'))
    return lines.take(np.flatnonzero((lines.cells != "").to_numpy()))


def _split_line(line: Column, log: Log) -> Column:
    """One line of names between commas, semicolons or tabs is that many names."""
    text = line.cells[0]
    parts = [part.strip(" \"'") for part in re.split("[,;\t]", text.strip("[]()")) if part.strip()]
    if len(parts) <= 1:
        if len(text.split()) > 2:
            log.warnings.add(
                line.place, f"the family is the one name {shown(text)}; put each name on a line."
            )
        return line
    log.warnings.add(line.place, f"its one line was split into {len(parts):,} names; quote it if it is one.")
    return replace(line.take(np.zeros(len(parts), np.intp)), stored=pl.Series(parts))


def _first_field(lines: Column, header: str | None) -> Column:
    """Lines that all have the same separators are a table, whose wanted column is the first or the named one."""
    sample = lines.cells.head(_SAMPLE).to_list()
    if all(re.fullmatch(r"\d+\t\S.*", line) for line in sample):  # Numbered lines.
        return replace(lines, stored=lines.cells.str.replace(r"^\d+\t([^\t]*).*", "${1}"))
    for separator in ",;|":
        heading = [each.strip(' "') for each in sample[0].split(separator)]
        is_even = len(heading) > 1 and all(separator in line for line in sample)
        is_headed = header in heading or (header is None and _HEADINGS.fullmatch(names.key(heading[0])))
        if is_even and is_headed:
            at = 0 if header is None else heading.index(header)
            if at and any(line.count(separator) >= len(heading) for line in sample):
                break
            fields = lines.cells.str.split(separator).list.get(at, null_on_oob=True)
            return replace(lines, stored=fields.str.strip_chars(' "'))
        is_packed = not any(re.search(rf"\d[{separator}]\d|[{separator}] ", line) for line in sample)
        if is_even and is_packed and separator != "|":
            raise FedfwerError(
                f"{lines.place}: every line has a {separator!r}, as {shown(sample[0])} does, so it may be a table. "
                "If so, pick a column with --id-column. If each line is one name, put quotes around it and `id` "
                "above the list."
            )
    return lines


def _is_header(first: str, rest: list[str]) -> bool:
    is_like_the_rest = _shape(first) in map(_shape, rest)
    if first in _DEFAULT_HEADINGS:
        return not any(map(_is_as_short, rest))
    if first.isupper() and first.endswith("S") and is_like_the_rest:
        return False  # IDS is a gene, and headers are seldom plurals in capitals.
    return names.is_identifier(first) or (
        _HEADINGS.fullmatch(names.key(first)) is not None and not is_like_the_rest
    )


def _is_plainly_a_heading(first: str) -> bool:
    return names.key(first) in (
        "id",
        "hypothesis",
        "hypotheses",
        "identifier",
        "snp",
        "rsid",
        "gene",
        "marker",
    )


def _is_as_short(name: str) -> bool:
    """Whether `x` or `0` could be a name beside this one, as in x, y, z or 0, 1, 2."""
    return len(name) == 1 or re.fullmatch(r"[xXV]\d+|\d{1,3}|Column\d+", name) is not None


def _stands_out(first: str, rest: list[str]) -> bool:
    """Whether the first line is a word, above names that are written in another way."""
    is_word = re.fullmatch(r"[^\W\d]+([ ._][^\W\d]+)?", first) is not None
    looks_like_codes = all(map(_is_code, rest)) and not first.isupper()
    return is_word and (looks_like_codes or _HEADINGS.fullmatch(names.key(first)) is not None)


def _is_code(name: str) -> bool:
    return name.isupper() or re.search(r"\d", name) is not None


def _shape(name: str) -> str:
    """A name with each run of capitals, small letters or digits as one mark: `rs12` is `a0`."""
    for run, mark in ((r"[A-Z]+", "A"), (r"[a-z]+", "a"), (r"\d+", "0")):
        name = re.sub(run, mark, name)
    return name
