"""A family from a file or a table. Its lines may be a header, names, or something that is no list after all."""

import re
from dataclasses import replace
from itertools import chain

import numpy as np
import polars as pl

from fedfwer.study.family import Family
from fedfwer.tables import names
from fedfwer.tables.containers.opening import open_only_table, place_of
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Column, Table
from fedfwer.tables.evidence.identifiers import check_distinct, cleaned, is_missing_name, warn_of_odd_names
from fedfwer.tables.evidence.rows import read_site_table
from fedfwer.tables.gathering import by_name_or_position
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Located, Log, shown, shown_all
from fedfwer.tables.roles.layout import choose_family_layout

_HEADINGS = re.compile(
    r"(\w*(gene|protein|peptide|transcript|probe|variant|snp|marker|metabolite|analyte|feature|trait|phenotype"
    r"|variable|term|outcome|endpoint|hypothesis|pathway|taxon|accession|symbol))s?(id|name|symbol|list)?s?"
    r"|description|label|item|value|names|uniprot(id)?"
)
_SURE_HEADINGS = ("id", "hypothesis", "hypotheses", "identifier", "snp", "rsid", "gene", "marker")
_DEFAULT_HEADINGS = ("x", "V1", "0", "X1", "Column1")
"""What R, pandas and spreadsheets call a column that was given no name."""


def read_family(source: str, options: TableOptions | None = None, log: Log | None = None) -> Family:
    """Read a list of one identifier a line, or the identifiers of a table, with its alleles if the study uses them."""
    options, log = options or TableOptions(), log or Log()
    with open_only_table(source, log, options.sheet, may_be_list=True) as table:
        if table.is_list:
            family = _family_of_list(table.column(table.read([0]), 0), (None, *options.id_column)[-1])
        elif not options.id_column and _is_headless(table):
            family = family_of_table(_with_header(table).in_memory(), options)
        else:
            family = family_of_table(table.in_memory(), options)
    file, identifiers = Located(place_of(source), log), family.identifiers
    if log.guessed_code_page:
        _check_alphabet(identifiers, file)
    warn_of_odd_names(identifiers, file)
    more = ", ..." if family.size > 5 else ""
    file.note(f"the family has {family.size:,} name(s): {shown_all(identifiers.head(5).to_list())}{more}.")
    return family


def family_of_table(table: Table, options: TableOptions) -> Family:
    """Return the identifiers of a table that is in memory, with its variants if the study uses them."""

    def attempt(options: TableOptions) -> Family:
        own = replace(table, log=Log())  # An attempt that fails must leave no remarks.
        read = read_site_table(own, choose_family_layout(own, options), [])
        assert read.identifiers is not None
        column, variants = cleaned(read.identifiers), read.variants
        if (nameless := is_missing_name(column.cells)).any() and not read.has_position_key:
            text = "left out {count} row(s) whose identifier marks a missing name."
            column.warn_of(np.flatnonzero(nameless), text)
            named = np.flatnonzero(~nameless)
            column, variants = column.take(named), {name: each.take(named) for name, each in variants.items()}
        check_distinct(column)
        table.log.merge(own.log)
        return Family(column.size, column.cells.rename(""), variants)

    return by_name_or_position(attempt, options)


def _check_alphabet(identifiers: pl.Series, file: Located) -> None:
    """Refuse names that are another alphabet in another code page. Western words have only an accent here and there."""
    if garbled := identifiers.filter(identifiers.str.contains(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]+$")).to_list():
        fault = f"it is not UTF-8, and as Windows-1252 it has names such as {shown_all(garbled, 3)}"
        raise file.error(f"{fault}; save it as UTF-8.")


def _is_headless(table: Table) -> bool:
    """Return whether what was taken for a table's header is its first row of names."""
    first, rest = table.names[0], table.sampled(0)
    if first in names.UNNAMED or _is_header(first, rest) or any(map(names.is_pvalue, table.names)):
        return False
    if not rest or any(map(is_value, table.names)) or all(map(_is_code, [first, *rest])):
        table.warn(f"the first row, {table.labels()}, was read as names; if it is a header, use --id-column.")
        return not any(map(names.is_identifier, table.names))
    if _shape(first) in map(_shape, rest):
        table.warn(f"the first row, {table.labels()}, was read as a header; if it is none, add one.")
    return False


def _with_header(table: Table) -> Table:
    """Return the first column of a table that has no header, or else its only row, as a column called `id`."""
    first = table.names[:1] if table.sample else table.names
    head = pl.DataFrame({"0": first}).with_columns(pl.lit(1, pl.UInt32).alias(ROW))
    rows = chain([head], table.batches([0], dict))
    return replace(table, names=["id"], sample=[[name] for name in first], batches=lambda *_: rows)


def _family_of_list(lines: Column, header: str | None) -> Family:
    column = cleaned(_names_of_list(lines, header))
    check_distinct(column)
    text = "a line that often marks a missing name was read as a name; delete it if it is none."
    column.warn_of(np.flatnonzero(is_missing_name(column.cells)), text)
    return Family(column.size, column.cells.rename(""))


def _names_of_list(lines: Column, header: str | None) -> Column:
    """Return the names that a person would see. `header`, from --id-column, says that the first line is one."""
    lines = _without_trailing_separators(lines)
    if lines.cells.is_empty():
        raise lines.error("the list has no names; put each on a line.")
    lines = _split_line(lines) if len(lines.cells) == 1 else _first_field(lines, header)
    first, rest = lines.cells[0], lines.cells.slice(1, SAMPLE_ROWS).to_list()
    if header is not None and names.key(header) != names.key(first):
        raise lines.error(
            f"it is a list that starts with {shown(first)}, and has no column {shown(header)}; "
            "leave --id-column out, or give it the first line if that is a header."
        )
    if header is not None or (rest and _is_header(first, rest)):
        lines.note(f"took the first line, {shown(first)}, for a header.")
        if header is None and _shape(first) in map(_shape, rest) and names.key(first) not in _SURE_HEADINGS:
            text = f"the first line, {shown(first)}, was left out as a header; if it is a name, put `id` above it."
            lines.warn(text)
        return lines.take(np.arange(1, len(lines.cells)))
    if rest and (names.is_identifier(first) or _stands_out(first, rest)):
        remedy = "if it is a header, give it to --id-column"
        lines.warn(f"the first line, {shown(first)}, was read as a name; {remedy}.")
    lines.note("found no header; every line is a name.")
    return lines


def _without_trailing_separators(lines: Column) -> Column:
    """Return the lines without the separators that a spreadsheet writes for its empty columns."""
    if not lines.cells.head(SAMPLE_ROWS).head(max(len(lines.cells) - 1, 1)).str.contains("[,;]$").all():
        return lines
    lines = replace(lines, stored=lines.cells.str.strip_chars_end(",; ").str.strip_chars('"'))
    return lines.take(np.flatnonzero((lines.cells != "").to_numpy()))


def _split_line(line: Column) -> Column:
    """Return the names between the commas, semicolons or tabs of a list that has only one line."""
    text = line.cells[0]
    parts = [part.strip(" \"'") for part in re.split("[,;\t]", text.strip("[]()")) if part.strip()]
    if len(parts) <= 1:
        if len(text.split()) > 2:
            line.warn(f"the family is the one name {shown(text)}; put each name on a line.")
        return line
    line.warn(f"its one line was split into {len(parts):,} names; quote it if it is one.")
    return replace(line.take(np.zeros(len(parts), np.intp)), stored=pl.Series(parts))


def _first_field(lines: Column, header: str | None) -> Column:
    """Return the first field of each line, or the one under `header`, if all the lines have the same separator."""
    sample = lines.cells.head(SAMPLE_ROWS).to_list()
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
            raise lines.error(
                f"every line has a {separator!r}, as {shown(sample[0])} does, so it may be a table. "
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
    is_heading = _HEADINGS.fullmatch(names.key(first)) is not None
    return names.is_identifier(first) or (is_heading and not is_like_the_rest)


def _is_as_short(name: str) -> bool:
    """Return whether `x` or `0` could be a name beside this one, as in x, y, z or 0, 1, 2."""
    return len(name) == 1 or re.fullmatch(r"[xXV]\d+|\d{1,3}|Column\d+", name) is not None


def _stands_out(first: str, rest: list[str]) -> bool:
    """Return whether the first line is a word, above names that are written in another way."""
    is_word = re.fullmatch(r"[^\W\d]+([ ._][^\W\d]+)?", first) is not None
    looks_like_codes = all(map(_is_code, rest)) and not first.isupper()
    return is_word and (looks_like_codes or _HEADINGS.fullmatch(names.key(first)) is not None)


def _is_code(name: str) -> bool:
    return name.isupper() or re.search(r"\d", name) is not None


def _shape(name: str) -> str:
    """Return a name with each run of capitals, small letters or digits as one mark: `rs12` is `a0`."""
    for run, mark in ((r"[A-Z]+", "A"), (r"[a-z]+", "a"), (r"\d+", "0")):
        name = re.sub(run, mark, name)
    return name
