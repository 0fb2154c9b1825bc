"""A family from a file or a table. Its lines may be a header, names, or something that is no list after all."""

import re
from dataclasses import replace
from itertools import chain

import numpy as np
import polars as pl

from fedfwer.study.family import Family, clean_identifiers
from fedfwer.tables import names
from fedfwer.tables.containers.opening import open_only_table, place_of
from fedfwer.tables.containers.spelling import is_fraction, is_value
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Column, Table, batches_of, sample_of
from fedfwer.tables.evidence.identifiers import check_distinct, cleaned, is_missing_name, warn_of_odd_names
from fedfwer.tables.evidence.rows import read_site_table
from fedfwer.tables.gathering import by_name_or_position
from fedfwer.tables.joining.places import without_marks
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Located, Log, shown, shown_all
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.layout import choose_family_layout

_KINDS = (
    "transcript|probe|variant|snp|marker|metabolite|analyte|feature|trait|phenotype|variable|term|outcome|endpoint"
    "|hypothesis|pathway|taxon|accession|symbol"
)
_ENDINGS = "s?(id|name|symbol|list)?s?"
_SOLE_HEADINGS = re.compile(
    rf"({_KINDS}|effect|(outcome)?measure|parameter|predictor|covariate|coefficient){_ENDINGS}"
)
"""Words for a kind of hypothesis, which are hardly ever the name of one, as `protein` is beside `fat`."""
_HEADINGS = re.compile(
    rf"\w*(gene|protein|peptide|{_KINDS}){_ENDINGS}|description|label|item|value|names|uniprot(id)?"
)
_SURE_HEADINGS = ("id", "hypothesis", "hypotheses", "identifier", "snp", "rsid", "gene", "marker")
_DEFAULT_HEADINGS = ("x", "V1", "0", "X1", "Column1")
"""What R, pandas and spreadsheets call a column that was given no name."""
_TITLE = re.compile(
    r"^(table |sep=)|:$|\b(list|panel|study|trial|hypotheses|outcomes|endpoints|genes|variants)\b",
    re.IGNORECASE,
)
"""What a title says, and a hypothesis's name seldom does. A line is never left out for its shape alone."""
_MOST_TITLE_LINES = 5
_QUOTED = r'"(?:[^"]|"")*"'
_NUMBERED = re.compile(r'("?)(\d+)\1([ \t;]|,(?!\d+[-,\'])) *(\S.*)')
"""A number, a separator and the rest of a line. The comma of 1,2-diol is no separator."""


def read_family(source: str, options: TableOptions | None = None, log: Log | None = None) -> Family:
    """Read a list of one identifier a line, or the identifiers of a table, with its alleles if the study uses them."""
    options, log = options or TableOptions(), log or Log()
    with open_only_table(source, log, options.sheet, may_be_list=True) as table:
        if table.is_list:
            family = _family_of_lines(table.column(table.read([0]), 0), options)
        elif not options.id_column and _is_numbered_vector(table):
            family = family_of_table(table.in_memory(), replace(options, id_column=(table.label(1),)))
        elif not options.id_column and _is_headless(table):
            family = family_of_table(_with_header(table).in_memory(), options)
        else:
            if table.names == ["", "x"] and not options.id_column and not contents.counts_rows(table, 0):
                table.warn("the family is the names of this vector; if it is the values, give --id-column x.")
            family = family_of_table(table.in_memory(), options)
    file, identifiers = Located(place_of(source), log), family.identifiers
    if log.guessed_code_page:
        _check_alphabet(identifiers, file)
    warn_of_odd_names(Column(file.place, log, "", identifiers))
    more = ", ..." if family.size > 5 else ""
    file.note(f"the family has {family.size:,} name(s): {shown_all(identifiers.head(5).to_list())}{more}.")
    return family


def read_names(source: str, family: Family) -> pl.Series:
    """Read some of a family's names, as a family is read. A first line that is one of them is never a header."""
    names = read_family(source).identifiers
    with open_only_table(source, Log(), None, may_be_list=True) as table:
        first = clean_identifiers(table.cells(0)[:_MOST_TITLE_LINES] if table.is_list else [])
    return pl.concat([first.filter(first.is_in(family.identifiers.implode())), names])


def family_of_table(table: Table, options: TableOptions) -> Family:
    """Return the identifiers of a table that is in memory, with its variants if the study uses them."""

    def attempt(options: TableOptions) -> Family:
        own = replace(table, log=Log())  # An attempt that fails must leave no remarks.
        read = read_site_table(own, choose_family_layout(own, options), [])
        assert read.identifiers is not None
        # A protocol holds no order of REF and ALT, so only the joining of enrolments can use it.
        variants = read.variants if options.is_enrolled else without_marks(read.variants)
        column = cleaned(read.identifiers)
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


def _is_numbered_vector(table: Table) -> bool:
    """Return whether a table is the row numbers of R or pandas beside whole numbers that are names, as Entrez's."""
    if len(table.names) != 2 or table.names[0] not in names.UNNAMED or not contents.counts_rows(table, 0):
        return False
    is_named_so = _is_heading(table.names[1]) or not names.is_other_number(table.names[1])
    return is_named_so and contents.holds_digits(table, 1) and len(set(table.sampled(1))) == len(table.sample)


def _is_headless(table: Table) -> bool:
    """Return whether what was taken for a table's header is its first row of names."""
    first, rest = table.names[0], table.sampled(0)
    if first in names.UNNAMED or _is_header(first, rest) or any(map(names.is_pvalue, table.names)):
        return False
    is_named = any(names.key(name) in names.IDENTIFIERS for name in table.names)
    if (
        rest
        and is_named
        and (names.key(first) in names.CHROMOSOMES or _shape(first) not in map(_shape, rest))
    ):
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


def _family_of_lines(lines: Column, options: TableOptions) -> Family:
    """Return the family of a file that shows no table at first sight: a list, or a table of nothing but text."""
    header = options.id_column[-1] if options.id_column else None
    lines = _without_trailing_separators(lines)
    if lines.cells.is_empty():
        raise lines.error("the list has no names; put each on a line.")
    lines, is_headed = _without_row_numbers(_below_title(lines, header))
    lines = _unquoted(lines)
    if lines.size == 1:
        lines = _split_line(lines)
    elif separator := _separator(lines, header, is_headed=is_headed):
        return family_of_table(_table_of(lines, separator), options)
    elif lines.cells.head(SAMPLE_ROWS).str.contains("\t").all():
        lines.note("the names are the first column.")
        lines = _unquoted(replace(lines, stored=lines.cells.str.replace(r"\t.*", "")))
    is_broken = lines.cells.str.contains(r'"[ \t,;]+"|^"[^"]*$').to_numpy()
    lines.refuse(is_broken, "has quotes that do not enclose one name; put each name on a line of its own.")
    column = cleaned(_below_header(lines, header, is_headed=is_headed))
    check_distinct(column)
    text = "a line that often marks a missing name was read as a name; delete it if it is none."
    column.warn_of(np.flatnonzero(is_missing_name(column.cells)), text)
    return Family(column.size, column.cells.rename(""))


def _below_header(lines: Column, header: str | None, *, is_headed: bool) -> Column:
    """Return the names of a list. `header`, from --id-column, says that the first line is one, as `is_headed` does."""
    first, *rest = lines.head(SAMPLE_ROWS).to_list()
    if header is not None and names.key(header) != names.key(first):
        raise lines.error(
            f"it is a list that starts with {shown(first)}, and has no column {shown(header)}; "
            "leave --id-column out, or give it the first line if that is a header."
        )
    is_stated = is_headed or header is not None
    if is_stated or (rest and _is_header(first, rest)):
        lines.note(f"took the first line, {shown(first)}, for a header.")
        if not is_stated and _may_be_name(first, rest):
            text = f"the first line, {shown(first)}, was left out as a header; if it is a name, put `id` above it."
            lines.warn(text)
        return lines.take(np.arange(1, lines.size))
    if names.is_identifier(first) or (rest and _stands_out(first, rest)) or _n_set_apart(lines) == 1:
        remedy = "if it is a header, give it to --id-column"
        lines.warn(f"the first line, {shown(first)}, was read as a name; {remedy}.")
    lines.note("found no header; every line is a name.")
    return lines


def _below_title(lines: Column, header: str | None) -> Column:
    """Return the lines from the header on, or from the first name on, if a title or Excel's `sep=,` is above it."""
    sample = [line.strip('"') for line in lines.head(SAMPLE_ROWS)]
    top, n_apart = sample[: min(_MOST_TITLE_LINES + 1, len(sample) - 1)], _n_set_apart(lines)
    if header is not None and names.key(header) in (keys := list(map(names.key, top))):
        at = keys.index(names.key(header))
        return lines.take(np.arange(at, lines.size)) if at else lines
    if names.key(sample[0]) in _SURE_HEADINGS:
        return lines
    for at in range(1, len(top)):
        above, first, rest = sample[:at], sample[at], sample[at + 1 :]
        is_prose = all(" " in line or line.startswith("sep=") for line in above)
        is_apart, is_worded = at == n_apart, _TITLE.search(above[0]) is not None
        if _is_header(first, rest):
            is_sure = is_worded or names.key(first) in _SURE_HEADINGS
            is_title = (is_sure and is_prose) or (is_apart and (is_sure or at == 1))
        else:
            is_caption = at == 1 and not n_apart and re.search(r"^Table \w+[.:] |:$", above[0]) is not None
            is_title = is_worded and is_prose and (is_apart or is_caption)
        if is_title and not _NUMBERED.fullmatch(lines.cells[at - 1]):
            lines.warn(f"left out {shown_all(above)} as a title; if it is a name, put `id` above it.")
            return lines.take(np.arange(at, lines.size))
    return lines


def _n_set_apart(lines: Column) -> int:
    """Return how many of the first lines an empty row parts from a longer run of lines without one, or 0."""
    assert lines.rows is not None
    rows = lines.rows.head(SAMPLE_ROWS).to_numpy()
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    return int(breaks[-1]) if len(breaks) and breaks[-1] < min(len(rows) - 1, _MOST_TITLE_LINES + 1) else 0


def _without_row_numbers(lines: Column) -> tuple[Column, bool]:
    """Return the lines without the row numbers of R or pandas, and whether the first, having none, is a header.

    Quotes, a tab or R's own heading show them. Bare numbers may start names, as in `1 month`, unless they count the
    rows under a header.
    """
    sample = lines.head(SAMPLE_ROWS).to_list()
    is_headed = _NUMBERED.fullmatch(sample[0]) is None
    body = sample[1:] if is_headed else sample
    found = [match for line in body if (match := _NUMBERED.fullmatch(line))]
    if len(sample) == 1 or len(found) < len(body) or len({match[3] for match in found}) > 1:
        return lines, False
    separator, numbers = found[0][3], [int(match[2]) for match in found]
    is_sure = separator == "\t" or '"' in found[0][1] + found[0][4][0] or sample[0] in _DEFAULT_HEADINGS
    widths = _fields(lines.head(2), separator).list.len()
    if is_headed and widths[0] >= widths[1] and (is_sure or separator != " "):
        return lines, False  # The numbers are a column with a heading of its own.
    counts_rows = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    may_be_names = len(set(numbers)) == len({match[4] for match in found}) == len(found) > 1
    example = f"the number that starts each line, as in {shown(body[0])},"
    is_likely = (counts_rows and is_headed) if separator == " " else (counts_rows or _is_heading(sample[0]))
    if not is_sure and not (may_be_names and len(found) > 2 and is_likely):
        if may_be_names:
            lines.warn(f"{example} was read as part of the name; delete it if it numbers the rows.")
        return lines, False
    if is_sure and (counts_rows or is_headed or not may_be_names):
        lines.note(f"{example} was left out.")
    else:
        lines.warn(f"{example} was left out; if it belongs to the name, put quotes around each whole name.")
    cells = lines.cells.str.replace(f"^[^{separator}]*{separator} *", "")
    return replace(lines, stored=cells.scatter(0, sample[0]) if is_headed else cells), is_headed


def _unquoted(lines: Column) -> Column:
    """Return the lines, with the quotes taken off those that are one quoted field."""
    if not lines.cells.str.starts_with('"').any():
        return lines
    is_quoted = lines.cells.str.contains(f"^{_QUOTED}$")
    inside = lines.cells.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    return replace(lines, stored=inside.str.strip_chars().zip_with(is_quoted, lines.cells))


def _without_trailing_separators(lines: Column) -> Column:
    """Return the lines without the separators and quotes that a spreadsheet writes for empty cells, or rules."""
    cells = lines.cells
    if cells.head(SAMPLE_ROWS).head(max(len(cells) - 1, 1)).str.contains('[,;]"?$').all():
        cells = _unquoted(lines).cells.str.strip_chars_end(",; ")
    is_filled = ~cells.str.contains(r'^([",; ]*|-{4,}|={4,})$')
    lines = replace(lines, stored=cells)
    return lines if is_filled.all() else lines.take(np.flatnonzero(is_filled.to_numpy()))


def _split_line(line: Column) -> Column:
    """Return the names between the commas, semicolons, tabs or quotes of a list that has only one line."""
    text = line.cells[0]
    inside = text.removeprefix("c(").strip("[]()")
    parts = [part.strip(" \"'") for part in re.split('[,;\t]|" +"', inside) if part.strip()]
    if len(parts) <= 1:
        if len(text.split()) > 2:
            line.warn(f"the family is the one name {shown(text)}; put each name on a line.")
        return line
    line.warn(f"its one line was split into {len(parts):,} names; put `id` above it if it is one.")
    return replace(line.take(np.zeros(len(parts), np.intp)), stored=pl.Series(parts))


def _separator(lines: Column, header: str | None, *, is_headed: bool) -> str | None:
    """Return what parts the columns, if the lines are a table with a header. Refuse lines that may be a table."""
    sample = lines.head(SAMPLE_ROWS)
    for separator in "\t,;| ":
        heading, *rows = _fields(sample, separator).to_list()
        if min(map(len, rows)) < 2:
            continue
        is_quoted = all(any(re.fullmatch(_QUOTED, cell) for cell in row) for row in rows)
        heading, column = [cell.strip('"') for cell in heading], [row[0] for row in rows]
        is_picked = header in heading and (len(heading) > 1 or is_quoted)
        is_known = header is None and (is_headed or _is_heading(heading[0])) and heading[0] not in column
        if separator == " " and not is_quoted:  # Most names with spaces are just that.
            if {len(row) for row in rows} != {len(heading)} or _is_heading(sample[0]):
                return None
            is_plain = names.key(heading[0]) == "id" or (len(heading) > 2 and all(map(_is_code, column)))
            if is_picked or is_headed or (is_known and is_plain):
                return separator
            if is_known:
                remedy = f"if {shown(sample[0])} heads a table, pick a column with --id-column"
                lines.warn(f"each whole line was read as a name; {remedy}.")
            return None
        if is_picked or (is_known and len(heading) > 1):
            return separator
        is_packed = not sample.str.contains(rf"\d[{separator}]\d|[{separator}] ").any()
        is_table = is_quoted or (
            len(heading) > 1 and (is_packed or all(is_fraction(row[-1]) for row in rows))
        )
        if is_table and separator != "|" and (separator != "\t" or len(heading) == 1):
            raise lines.error(
                f"its lines have a {separator!r}, as {shown(sample[1])} does, so it may be a table. If so, name "
                "each column in its first row, and pick one with --id-column. If each line is one name, put quotes "
                "around it and `id` above the list."
            )
    return None


def _fields(lines: pl.Series, separator: str) -> pl.Series:
    """Return each line as a list of its fields, which keep their quotes."""
    pattern = (
        rf"(?:{_QUOTED}|\S+)\s+" if separator == " " else rf"(?: *{_QUOTED}|[^{separator}]*)[{separator}]"
    )
    fields = (lines + separator).str.extract_all(pattern)
    return fields.list.eval(pl.element().str.strip_suffix(separator).str.strip_chars())


def _table_of(lines: Column, separator: str) -> Table:
    """Return the table under the first line. Of rows with too many fields, only the first can be trusted."""
    fields = _fields(lines.cells, separator)
    heading, widths = [cell.strip('"') for cell in fields[0]], fields.slice(1).list.len()
    if (widths == len(heading) + 1).all() and '"' in lines.cells[1]:
        heading = ["", *heading]  # R gives its row names no heading.
    elif (widths > len(heading)).any():
        heading = heading[:1]
    columns = (replace(lines, stored=fields.list.get(at, null_on_oob=True)) for at in range(len(heading)))
    cells = {str(at): _unquoted(column).cells.replace("", None) for at, column in enumerate(columns)}
    frame = pl.DataFrame({**cells, ROW: lines.rows}).slice(1)
    return Table(lines.place, lines.log, heading, sample_of(frame), batches_of(frame))


def _is_heading(name: str) -> bool:
    key = names.key(name)
    return names.is_identifier(name) or bool(_HEADINGS.fullmatch(key) or _SOLE_HEADINGS.fullmatch(key))


def _is_header(first: str, rest: list[str]) -> bool:
    is_like_the_rest = _shape(first) in map(_shape, rest)
    if first in _DEFAULT_HEADINGS:
        return not any(map(_is_as_short, rest))
    if first.isupper() and first.endswith("S") and is_like_the_rest:
        return False  # IDS is a gene, and headers are seldom plurals in capitals.
    if names.is_identifier(first) or _SOLE_HEADINGS.fullmatch(names.key(first)):
        return True
    return _is_heading(first) and not is_like_the_rest


def _may_be_name(header: str, rest: list[str]) -> bool:
    """Return whether a header is written like the names, or only ends in a heading, as `total protein` does."""
    if names.key(header) in _SURE_HEADINGS:
        return False
    is_plain_word = not (names.is_identifier(header) or _HEADINGS.fullmatch(names.key(header)))
    if is_plain_word and header not in _DEFAULT_HEADINGS:
        return True
    return _shape(header) in map(_shape, rest) or (" " in header and not _is_heading(header.split()[0]))


def _is_as_short(name: str) -> bool:
    """Return whether `x` or `0` could be a name beside this one, as in x, y, z or 0, 1, 2."""
    return len(name) == 1 or re.fullmatch(r"[xXV]\d+|\d{1,3}|Column\d+", name) is not None


def _stands_out(first: str, rest: list[str]) -> bool:
    """Return whether the first line is a word, above names that are written in another way."""
    is_word = re.fullmatch(r"[^\W\d]+([ ._][^\W\d]+)?", first) is not None
    looks_like_codes = all(map(_is_code, rest)) and not first.isupper()
    is_capitalised_alone = first.istitle() and len(rest) > 1 and all(name.islower() for name in rest)
    return is_word and (looks_like_codes or is_capitalised_alone or _is_heading(first))


def _is_code(name: str) -> bool:
    return name.isupper() or re.search(r"\d", name) is not None


def _shape(name: str) -> str:
    """Return a name with each run of capitals, small letters or digits as one mark: `rs12` is `a0`."""
    for run, mark in ((r"[A-Z]+", "A"), (r"[a-z]+", "a"), (r"\d+", "0")):
        name = re.sub(run, mark, name)
    return name
