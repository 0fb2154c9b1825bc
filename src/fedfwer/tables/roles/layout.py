"""Giving the columns of a table their roles, from the flags, the header and the first rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, is_fraction, is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown

_OUT_OF_RANGE = re.compile(r"-.|[2-9](?!.*[eE]-)|1\d")


@dataclass(frozen=True)
class Layout:
    """Indices of columns. An identifier may join several. A wide table has a site in each of `pvalues`."""

    identifier: tuple[int, ...]
    pvalues: tuple[int, ...] = ()
    site: int | None = None
    effect: int | None = None
    test: int | None = None

    @property
    def keys(self) -> list[int]:
        """The columns that tell rows apart."""
        return [*self.identifier, *(index for index in (self.site, self.test) if index is not None)]

    @property
    def columns(self) -> list[int]:
        return [*self.keys, *self.pvalues, *([] if self.effect is None else [self.effect])]


def choose_layout(table: Table, options: TableOptions, log: Log, *, alone: bool, site: str | None) -> Layout:
    """Choose the columns. Only a table that is `alone` may be wide. `site` is the one site that is wanted."""
    site_column = None if options.site_column is None else table.find(options.site_column, "--site-column")
    flagged = _flagged_pvalues(table, options.p_columns, alone or site is not None)
    if site is not None and len(flagged) > 1:
        flagged = [index for index in flagged if index in _own_columns(table, flagged, site)] or flagged
    effect = None if options.effect_column is None else table.find(options.effect_column, "--effect-column")
    taken = [index for index in (site_column, effect, *flagged) if index is not None]
    identifier = choose_identifier(table, options.id_column, taken, log)
    taken += identifier
    if len(set(taken)) < len(taken):
        twice = next(index for index in taken if taken.count(index) > 1)
        raise FedfwerError(
            f"{table.place}: column {shown(table.label(twice))} is given twice; --id-column, --p-column, "
            "--site-column and --effect-column each take a column of their own."
        )
    free = [index for index in range(len(table.names)) if index not in taken]
    may_be_wide = alone and site_column is None
    pvalues = flagged or _find_pvalues(table, free, log, may_be_wide, site if site_column is None else None)
    if len(pvalues) > 1:
        _check_wide(table, pvalues, options, may_be_wide)
    if site_column is None:
        _warn_of_site_column(table, free, log)
    if not options.need_effects:
        if effect is not None:
            log.warnings.add(table.place, "--effect-column has no use without --direction.")
        effect = None
    elif effect is None:
        effect = _find_effect(table, [index for index in free if index not in pvalues])
    layout = Layout(identifier, tuple(pvalues), site_column, effect, find_test(table, taken))
    log.notes.add(table.place, _describe(table, layout))
    return layout


def choose_identifier(table: Table, name: str | None, taken: Sequence[int], log: Log) -> tuple[int, ...]:
    if name is not None:
        parts = name.split(":")
        if not table.matches(name) and all(part and table.matches(part) for part in parts):
            return tuple(table.find(part, "--id-column") for part in parts)
        return (table.find(name, "--id-column"),)
    free = [index for index in range(len(table.names)) if index not in taken]
    filled = [index for index in free if not table.sample or not _is_empty(table, index)]
    if (known := _named(table, filled, names.IDENTIFIERS)) is not None:
        return (known,)
    if variant := _variant_columns(table, filled):
        return variant
    if (empty := _named(table, free, names.IDENTIFIERS)) is not None and not any(
        names.is_identifier(table.names[index]) or not table.names[index] for index in filled
    ):
        return (empty,)  # Reading it will say which cell is empty.
    first = filled[0] if filled else None
    if first is not None and table.sampled(free[0]) and all(map(is_value, table.sampled(first))):
        first = free[0]  # Identifiers that read like gaps, such as NA, must not give way to numbers.
    is_unnamed = first is not None and table.names[first] in names.UNNAMED
    is_numbered = first is not None and all(cell.isdigit() for cell in table.sampled(first))
    if (not is_unnamed or is_numbered) and (label := _named(table, filled, names.LABELS)) is not None:
        return (label,)
    if first is not None and is_numbered and (is_unnamed or _counts_rows(table, first)):
        if table.names[1:] in (["x"], ["0"]) and 1 in filled and not _holds_fractions(table, 1):
            return (1,)  # A vector, as R and pandas write it.
        # Row numbers would join the sites by their order.
        for index in filled[1:]:
            cells = table.sampled(index)
            if cells and not any(map(is_value, cells)) and (taken or len(set(cells)) > len(cells) / 2):
                return (index,)
        if is_unnamed and _counts_rows(table, first):
            log.warnings.add(
                table.place,
                "the identifiers are row numbers, which match only if every site lists the hypotheses in "
                "the same order; name another column with --id-column.",
            )
    if first is None or names.is_plain_pvalue(table.names[first]) or _holds_fractions(table, first):
        text = [index for index in filled if table.sample and not any(map(is_value, table.sampled(index)))]
        if len(text) == 1:
            return (text[0],)
        raise FedfwerError(
            f"{table.place}: found no column of identifiers among {table.labels()}. Add one that names the "
            "hypotheses, or pick it with --id-column."
        )
    return (first,)


def find_test(table: Table, taken: Sequence[int]) -> int | None:
    """PLINK's `TEST` column, which tells a variant's rows from those of the covariates."""
    free = [index for index in range(len(table.names)) if index not in taken]
    test = _named(table, free, ["test"])
    is_genetic = _named(table, range(len(table.names)), (*names.CHROMOSOMES, "snp", "a1")) is not None
    return test if test is not None and (is_genetic or table.names[test] == "TEST") else None


def _named(table: Table, among: Iterable[int], keys: Iterable[str]) -> int | None:
    """The column with the first of these names that any has."""
    by_key = {names.key(table.names[index]): index for index in sorted(among, reverse=True)}
    index = next((by_key[key] for key in keys if key in by_key), None)
    if index is not None and table.names.count(table.names[index]) > 1:
        table.find(table.names[index], "")
    return index


def _is_empty(table: Table, index: int) -> bool:
    return all(cell.lower() in GAPS for cell in table.sampled(index))


def _holds_fractions(table: Table, index: int) -> bool:
    """Whether a column is mostly numbers that could be p-values. Outline numbers such as 2.1 are not."""
    cells = table.sampled(index)
    fractions = [cell for cell in cells if is_fraction(cell) and not re.fullmatch(r"[1-9]\d*\.\d\d?", cell)]
    return bool(fractions) and all(map(is_value, cells))


def _counts_rows(table: Table, index: int) -> bool:
    cells = table.sampled(index)
    return any(cells == [str(n) for n in range(start, start + len(cells))] for start in (0, 1))


def _variant_columns(table: Table, among: list[int]) -> tuple[int, ...]:
    """Chromosome, position and alleles, which are all that GWAS-SSF requires of a variant."""
    for pair in names.ALLELE_PAIRS:
        wanted = (names.CHROMOSOMES, names.POSITIONS, pair[:1], pair[1:])
        found = tuple(index for keys in wanted if (index := _named(table, among, keys)) is not None)
        if len(found) == len(wanted):
            return found
    return ()


def _flagged_pvalues(table: Table, flags: Sequence[str], needs_all: bool) -> list[int]:
    """The columns that --p-column names. Among several tables, each needs only one of the names."""
    present = flags if needs_all else [name for name in flags if table.matches(name)] or flags
    return [table.find(name, "--p-column") for name in present]


def _find_pvalues(table: Table, free: list[int], log: Log, may_be_wide: bool, site: str | None) -> list[int]:
    named = [index for index in free if names.is_pvalue(table.names[index])]
    if site is not None:
        own = _own_columns(table, free, site)
        # A site called SE or N must not be handed the standard errors or the sample sizes.
        if own:
            doubtful = names.is_other_number(table.names[own[0]])
            named = sorted({*own, *(i for i in named if doubtful or names.is_plain_pvalue(table.names[i]))})
    if len(named) > 1:
        wide = ", or repeat the flag if each is a site" if may_be_wide else ""
        raise FedfwerError(
            f"{table.place}: the columns {table.labels(named)} could each hold the p-values; "
            f"pick one with --p-column{wide}."
        )
    if named:
        if may_be_wide:
            _warn_of_other_sites(table, named[0], free, log)
        return named
    return _unnamed_pvalues(table, free, log, may_be_wide, site)


def _own_columns(table: Table, among: list[int], site: str) -> list[int]:
    """The columns named `site`, or else those named like `p_site`."""
    own = [index for index in table.matches(site) if index in among]
    return own or [index for index in among if names.is_pvalue_of(table.names[index], site)]


def _warn_of_other_sites(table: Table, chosen: int, free: list[int], log: Log) -> None:
    """One of the sites of a wide table may be called P, or a combined p-value may stand beside them."""
    if _named(table, free, (*names.EFFECTS, *names.CHROMOSOMES)) is not None:
        return
    others = [
        index
        for index in free
        if index != chosen
        and not names.is_other_number(table.names[index])
        and _holds_fractions(table, index)
        and not any(_OUT_OF_RANGE.match(cell) for cell in table.sampled(index))
    ]
    if others:
        log.warnings.add(
            table.place,
            f"only {shown(table.label(chosen))} was read as p-values, and not {table.labels(others)}; "
            "if the columns are sites, name each with --p-column.",
        )


def _warn_of_site_column(table: Table, free: list[int], log: Log) -> None:
    index = next((index for index in free if names.key(table.names[index]) in names.SITES), None)
    if index is not None and len(set(table.sampled(index))) > 1 and not _holds_fractions(table, index):
        text = f"column {shown(table.label(index))} was not read; if it names the sites, use --site-column."
        log.warnings.add(table.place, text)


def _unnamed_pvalues(
    table: Table, free: list[int], log: Log, may_be_wide: bool, site: str | None
) -> list[int]:
    """The columns of numbers, when no name says which holds p-values."""
    numeric: list[int] = []
    text: list[int] = []
    for index in free:
        cells = table.sampled(index)
        if index == 0 and table.names[0] in names.UNNAMED and all(map(str.isdigit, cells)):
            continue  # The row numbers that R and pandas write.
        if any(is_value(cell) or re.match(r"[\W\d]*\d[.,]\d|\W*\.\d|\*+$|\d+ ?%$", cell) for cell in cells):
            is_text = _is_mostly_words(cells)
            (text if is_text else numeric).append(index)
        elif cells:
            text.append(index)
        elif table.names[index]:
            numeric.append(index)
    if not numeric or (len(numeric) > 1 and not may_be_wide):
        of_site = "" if site is None else f", nor one named like site {shown(site)},"
        raise FedfwerError(
            f"{table.place}: found no column of p-values{of_site} among {table.labels()}; "
            "pick it with --p-column."
        )
    for index in numeric:
        if doubt := _doubt(table, index):
            raise FedfwerError(
                f"{table.place}: column {shown(table.label(index))} {doubt}, so it is not taken for "
                f"p-values. Pick the p-values from {table.labels()} with --p-column"
                f"{', once for each site' if may_be_wide else ''}."
            )
    if text and may_be_wide:
        log.warnings.add(table.place, f"left out the column(s) of text {table.labels(text)}.")
    if site is not None:
        log.warnings.add(
            table.place,
            f"no column is named like site {shown(site)}, so {table.labels(numeric)} was read as its "
            "p-values; confirm that with --p-column.",
        )
    return numeric


def _is_mostly_words(cells: list[str]) -> bool:
    """Whether a column holds words and gaps only, as a column of remarks does."""
    written = [cell for cell in cells if cell.lower() not in GAPS]
    return bool(written) and not any(is_value(cell) or re.search(r"[\d*]", cell) for cell in written)


def _doubt(table: Table, index: int) -> str | None:
    name, cells = table.names[index], table.sampled(index)
    if not name:
        return "has no name"
    if names.is_adjusted(name):
        return "is named like p-values that were already adjusted"
    if names.is_other_number(name):
        return "is named like another kind of number"
    if len(cells) > 1 and set(cells) <= {"0", "1"} and "0" in cells:
        return "holds only 0 and 1"
    written = [cell for cell in cells if cell.lower() not in GAPS]
    if len(written) > 1 and all(re.fullmatch(r"[1-9]\d+(\.0)?", cell) for cell in written):
        return f"holds only whole numbers such as {shown(written[0])}, as a sample size does"
    return None


def _check_wide(table: Table, pvalues: list[int], options: TableOptions, may_be_wide: bool) -> None:
    if not may_be_wide:
        raise FedfwerError(
            f"{table.place}: --p-column picks {table.labels(pvalues)}, but only one column of this table "
            "can be read. Repeat the flag only for one wide table given to analyze."
        )
    if len(pvalues) > limits.MAX_SITES:
        raise FedfwerError(
            f"{table.place}: {len(pvalues):,} sites is above the limit of {limits.MAX_SITES:,} sites; "
            "pick fewer with --p-column."
        )
    if options.need_effects:
        raise FedfwerError(
            f"{table.place}: --direction needs an effect for each p-value, which a wide table lacks. Give "
            "a table for each site, or a long table with --site-column and --effect-column."
        )
    labels = [table.label(index) for index in pvalues]
    for label in labels:
        if labels.count(label) > 1:
            table.find(label, "--p-column")


def _find_effect(table: Table, free: list[int]) -> int:
    numeric = [index for index in free if not table.sample or not _is_mostly_words(table.sampled(index))]
    effect = _named(
        table, [index for index in numeric if not _is_empty(table, index)] or numeric, names.EFFECTS
    )
    if effect is None:
        raise FedfwerError(
            f"{table.place}: --direction needs the sign of each effect, but found no column of effects "
            f"among {table.labels()}; pick it with --effect-column."
        )
    return effect


def _describe(table: Table, layout: Layout) -> str:
    parts = [f"identifiers from {shown(':'.join(map(table.label, layout.identifier)))}"]
    parts.append(f"p-values from {table.labels(layout.pvalues)}")
    if layout.site is not None:
        parts.append(f"sites from {shown(table.label(layout.site))}")
    if layout.effect is not None:
        null = 1 if names.is_ratio(table.names[layout.effect]) else 0
        parts.append(f"effects from {shown(table.label(layout.effect))}, compared with {null}")
    return "; ".join(parts) + "."
