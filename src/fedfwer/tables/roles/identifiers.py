"""Which columns name the hypotheses, and which describe a genetic variant: its alleles, its strand and its locus."""

import re
from itertools import compress
from typing import NamedTuple

import polars as pl

from fedfwer.study.family import Family
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.remarks import option
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.contents import Search, keys, present

Key = tuple[int, ...]
"""Columns whose cells, joined by colons, name a row."""
_EFFECT_ALLELES = (
    *(
        "effectallele",
        "ea",
        "testedallele",
        "codedallele",
        "effallele",
        "effectall",
        "effall",
        "countedallele",
    ),
    *("testallele", "a1", "allele1", "al1", "alt"),
)
_OTHER_ALLELES = (
    *("otherallele", "noneffectallele", "noncodedallele", "nea", "oa", "otherall", "noneffectall"),
    *("a2", "allele2", "al2", "allele0"),
)
_NUMBERED = (["allele1", "allele2"], ["a1", "a2"], ["al1", "al2"])
"""These leave the effect allele in doubt: PLINK and METAL count the first, but SAIGE and MungeSumstats the second."""
_OF_A_GENE = re.compile(
    r"(gene|phenotype|feature|transcript|probe|tx)?(start|end|tss.*)|phenotypeid|featureid"
)
_ALLELE = re.compile(r"[ACGTDIRN]+(,[ACGT*]+)*|[0-4*-]|<.*>", re.IGNORECASE)


class IdentifierColumns(NamedTuple):
    """`key` names the rows. `has_position_key` is whether they could be named by position and alleles instead.

    Serial numbers get a `witness`: other columns that show whether two sites mean the same by a number. Rows that
    are named by position may have `own_names` too, and a column of the `tested` allele beside several in ALT.
    """

    key: Key
    witness: Key = ()
    has_position_key: bool = False
    own_names: Key = ()
    tested: Key = ()


def choose_identifiers(search: Search, family: Family | None) -> IdentifierColumns:
    table, tool = search.table, search.tool
    if given := [[flag] if table.matches(flag) else flag.split(":") for flag in search.options.id_column]:
        here = [parts for parts in given if all(part and table.matches(part) for part in parts)]
        parts = here[-1] if here else [search.options.id_column[-1]]
        return IdentifierColumns(tuple(table.find(part, "--id-column") for part in parts))
    filled = search.where(contents.is_filled)
    by_position = _position_key(filled)
    if search.options.by_position:
        if not by_position:
            raise table.error("it has no chromosome, position and alleles to name its rows by.")
        table.note("some variant's name is missing or repeated, so all are named by position.")
        own_names = next((key for key in _named(filled) if len(key) == 1), ())
        return IdentifierColumns(by_position, own_names=own_names, tested=_tested(filled, by_position))
    candidates = [key for key in (*_named(filled), by_position) if key] or [(_unnamed(search, filled),)]
    # After an enrolment, a table with places must be named as it was then, whatever names the family took.
    key = (
        candidates[0] if search.options.is_enrolled and by_position else _in_family(table, candidates, family)
    )
    witness = () if tool.identifier and not tool.numbers_rows else _witness(filled, key)
    if key == by_position:
        return IdentifierColumns(key, witness, tested=_tested(filled, key))
    return IdentifierColumns(key, witness, has_position_key=bool(by_position))


def _tested(filled: Search, by_position: Key) -> Key:
    """Return the column of effect alleles, unless it is among these."""
    return tuple(index for index in present(_alleles(filled)[0]) if index not in by_position)


def _named(filled: Search) -> list[Key]:
    """Return the tool's identifiers, and then the best of the usual names."""
    found = []
    for name in filled.tool.identifier.split(","):
        parts = [filled.named(*keys(part)) for part in name.split(":")]
        if None not in parts:
            found.append(present(*parts))
    if (usual := filled.named(*names.IDENTIFIERS)) is not None:
        found.append((usual,))
    if found and filled.tool.numbers_rows and contents.holds_digits(filled.table, found[0][0]):
        found.insert(0, _locus(filled))
    return found


def _in_family(table: Table, candidates: list[Key], family: Family | None) -> Key:
    """Return the first candidate, unless only a later one has names of the stated family."""
    if family is None or family.listed is None or len(set(candidates)) == 1:
        return candidates[0]
    return next((key for key in candidates if has_names_of(family, table, key)), candidates[0])


def has_names_of(family: Family, table: Table, key: Key) -> bool:
    """Return whether these columns name any of the family's hypotheses in the table's first rows."""
    sampled = [":".join(row[index] for index in key) for row in table.sample if len(row) > max(key)]
    return bool(family.identifiers.is_in(pl.Series(sampled, dtype=pl.String).implode()).any())


def _unnamed(search: Search, filled: Search) -> int:
    """Return the identifiers of a table in which no column has one of the usual names for them."""
    table, empty = search.table, search.named(*names.IDENTIFIERS)
    filled_names = [table.names[index] for index in filled.free]
    if empty is not None and all(filled_names) and not any(map(names.is_identifier, filled_names)):
        return empty  # Reading it will say which cell is empty.
    if filled.free:
        first, label = filled.free[0], filled.named(*names.LABELS)
        # Identifiers that read like gaps, such as NA, must not give way to numbers.
        if table.sampled(search.free[0]) and all(map(is_value, table.sampled(first))):
            first = search.free[0]
        is_unnamed, is_numbered = table.names[first] in names.UNNAMED, contents.holds_digits(table, first)
        if label is not None and (is_numbered or not is_unnamed):
            return label
        if is_numbered and (is_unnamed or contents.counts_rows(table, first)):
            return _beside_row_numbers(filled, first, are_others_picked=len(search.free) < len(table.names))
        if not names.is_bare_pvalue(table.names[first]) and not contents.holds_fractions(table, first):
            return first
    if len(text := filled.where(contents.holds_text).free) != 1:
        raise table.error(
            f"found no column of identifiers among {table.labels()}. Add one that names the "
            f"hypotheses, or pick it with {option('id-column')}."
        )
    return text[0]


def _beside_row_numbers(filled: Search, first: int, *, are_others_picked: bool) -> int:
    """Return a column of names if there is one, since row numbers would join the sites by their order."""
    table = filled.table
    if table.names[1:] in (["x"], ["0"]) and 1 in filled.free and not contents.holds_fractions(table, 1):
        return 1  # A vector, as R and pandas write it.
    for index in filled.free[1:]:
        if contents.holds_text(table, index) and (are_others_picked or contents.is_varied(table, index)):
            return index
    # Those of a sorted frame count the rows in any order.
    numbers = sorted(map(int, table.sampled(first))) if table.names[first] in names.UNNAMED else []
    if numbers and numbers[0] <= 1 and numbers[-1] - numbers[0] < len(numbers):
        table.warn(
            "the identifiers are row numbers, which match only if every site lists the hypotheses in the same "
            f"order; name another column with {option('id-column')}."
        )
    return first


def _witness(filled: Search, key: Key) -> Key:
    """Return other columns that name the rows, if the `key` is whole numbers."""
    if len(key) > 1 or not filled.table.sample or not contents.holds_digits(filled.table, key[0]):
        return ()
    others = filled.without(*key)
    return _locus(others) or tuple(others.where(contents.holds_text).where(contents.is_varied).free[:1])


def check_one_column_of_names(table: Table, key: Key) -> None:
    """Refuse a family's table whose first column of distinct names is as likely as a later one called `gene`."""
    is_later_label = len(key) == 1 and key[0] > 0 and table.key(key[0]) in names.LABELS
    is_prose = any(" " in cell for cell in table.sampled(0))
    is_rival = contents.holds_text(table, 0) and len(set(table.sampled(0))) == len(table.sample)
    if is_later_label and is_rival and not is_prose:
        fault = f"the columns {table.quoted(0)} and {table.quoted(*key)} could each name the hypotheses"
        raise table.error(f"{fault}; pick one with --id-column.")


class VariantColumns(NamedTuple):
    """A variant's alleles, its strand, its effect allele's frequency, and its `locus`: the chromosome and the position.

    The other allele is the first of `others` that is not the effect allele, since PLINK 2 gives REF and ALT.
    `reference` has those two columns, if they follow a reference genome.
    """

    effect: int | None = None
    others: tuple[int, ...] = ()
    strand: int | None = None
    locus: tuple[int, ...] = ()
    frequency: int | None = None
    is_frequency_named: bool = False
    reference: tuple[int, ...] = ()

    @property
    def as_text(self) -> tuple[int, ...]:
        """The columns that may not come as numbers."""
        named = self.frequency if self.is_frequency_named else None
        return present(self.effect, *self.others, self.strand, named, *self.locus[:1], *self.reference)

    @property
    def columns(self) -> tuple[int, ...]:
        return present(*self.as_text, *self.locus[1:], self.frequency)


def choose_variant_columns(search: Search) -> VariantColumns:
    """Return the columns that describe a variant, or none if the study does not use effects."""
    table, options = search.table, search.options
    if not (options.uses_effects or options.is_enrolled):
        return VariantColumns()
    effect, others = _named_alleles(search)
    locus, frequency = (
        _locus(search, search.tool.position),
        table.picked(options.frequency_column, "--frequency-column"),
    )
    unread = search.without(effect, *others).where(_holds_bases).free
    remedy = f"{option('effect-allele-column')} and {option('other-allele-column')}"
    if effect is None:
        if frequency is not None:
            raise table.error(f"--frequency-column needs the alleles; name them with {remedy}.")
        if len(unread) >= 2:
            table.warn(
                f"{table.labels(unread)} look like alleles, but were not aligned; name them with {remedy}."
            )
        return VariantColumns(locus=locus)
    if effect in others:
        raise table.error(f"column {table.quoted(effect)} cannot hold both alleles.")
    if not (search.tool.alleles or any(map(table.matches, options.effect_allele_column))):
        is_numbered = [*map(table.key, (effect, *others))] in _NUMBERED
        is_varied = [len(set(table.sampled(at))) > 1 or len(table.sample) == 1 for at in unread]
        rivals = list(others if is_numbered else compress(unread, is_varied))
        if rivals and (is_numbered or table.key(effect) == "alt"):
            doubt = (
                "which some tools put second"
                if is_numbered
                else f"but {table.quoted(rivals[0])} has alleles too"
            )
            confirm, change = (option("effect-allele-column", table.label(at)) for at in (effect, rivals[0]))
            text = f"took {table.quoted(effect)} for the effect allele, {doubt}"
            table.warn(f"{text}; confirm it with {confirm}, or change it with {change}.")
    strand, reference = _strand(search, effect, others), _reference(search) if locus and others else ()
    return VariantColumns(effect, others, strand, locus, frequency, frequency is not None, reference)


def _reference(search: Search) -> Key:
    """Return the columns REF and ALT, unless PLINK 2 says that it only guessed which allele is which."""
    guessed, plausible = search.named("provisionalref"), search.where(_holds_alleles)
    found = present(plausible.named("ref"), plausible.named("alt"))
    is_guessed = guessed is not None and "Y" in search.table.sampled(guessed)
    return found if len(found) == 2 and not is_guessed else ()


def _named_alleles(search: Search) -> tuple[int | None, tuple[int, ...]]:
    """Return the columns of alleles that the user names, or else the usual ones.

    A name that was given for several tables does not overrule the tool that wrote one of them.
    """
    table, options = search.table, search.options
    effect, others = _alleles(search)
    flagged = _flagged(table, options.effect_allele_column)
    if (
        flagged in others
        and search.tool.alleles
        and table.log.site
        and "effect_allele_column" not in options.own
    ):
        assert flagged is not None
        text = f"kept the effect allele that {search.tool.name} writes, although --effect-allele-column names the other"
        table.warn(
            f"{text}; to change it here too, give {option('effect-allele-column', table.label(flagged))}."
        )
        return effect, others
    if flagged is not None:
        effect, others = flagged, tuple(index for index in present(*others, effect) if index != flagged)
    elif options.effect_allele_column and (effect is None or "effect_allele_column" in options.own):
        table.find(options.effect_allele_column[0], "--effect-allele-column")
    if (flagged := _flagged(table, options.other_allele_column)) is not None:
        others = (flagged,)
    elif options.other_allele_column and (not others or "other_allele_column" in options.own):
        table.find(options.other_allele_column[0], "--other-allele-column")
    return effect, others


def _strand(search: Search, effect: int, others: tuple[int, ...]) -> int | None:
    """Return the column with each variant's strand. A gene's strand is none, and REF and ALT are always forward."""
    table, strand = search.table, search.named("strand")
    is_forward = not {"ref", "alt"}.isdisjoint(map(table.key, (effect, *others)))
    if strand is not None and (is_forward or any(_OF_A_GENE.fullmatch(table.key(at)) for at in search.free)):
        table.note(f"{table.quoted(strand)} was taken for a gene's strand, and not applied to the alleles.")
        return None
    return strand


def _locus(search: Search, other_position: str = "") -> Key:
    """Return the chromosome and the position, if the table has both."""
    found = present(search.named(*names.CHROMOSOMES), search.named(*keys(other_position), *names.POSITIONS))
    return found if len(found) == 2 else ()


def _position_key(search: Search) -> Key:
    """Return the chromosome, the position and the alleles, which name a variant that has no other name."""
    locus, (effect, others) = _locus(search, search.tool.position), _alleles(search)
    alleles = present(search.named("ref"), search.named("alt"))
    if effect is not None and len(others) == 1 and (len(alleles) < 2 or search.table.key(effect) != "a1"):
        alleles = (others[0], effect)
    return locus + alleles if locus and len(alleles) == 2 else ()


def _alleles(search: Search) -> tuple[int | None, tuple[int, ...]]:
    """Return the column of effect alleles, and those that may hold the other allele."""
    plausible = search.where(_holds_alleles)
    own_effect, _, own_other = search.tool.alleles.partition("/")
    effect = plausible.named(*keys(own_effect), *_EFFECT_ALLELES)
    rest = plausible.without(effect)
    other = present(rest.named(*keys(own_other), *_OTHER_ALLELES))
    return effect, other or present(rest.named("ref"), rest.named("alt"))


def _holds_bases(table: Table, index: int) -> bool:
    cells = contents.written(table, index)
    return sum(cell.upper() in tuple("ACGT") for cell in cells) > 0.7 * len(cells)


def _holds_alleles(table: Table, index: int) -> bool:
    cells = contents.written(table, index)
    return sum(map(bool, map(_ALLELE.fullmatch, cells))) > len(cells) / 2 or not table.sample


def _flagged(table: Table, flags: tuple[str, ...]) -> int | None:
    """Return the column with one of these names, if any. A table that has none may be of a known layout."""
    return next((table.find(name, "") for name in flags if table.matches(name)), None)
