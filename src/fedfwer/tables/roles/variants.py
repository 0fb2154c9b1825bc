"""Which columns describe a genetic variant: its alleles, its strand and its place."""

import re
from typing import NamedTuple

from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.known import ToolLayout, keys

_EFFECT_ALLELES = ("effectallele", "ea", "testedallele", "codedallele", "effallele", "a1", "allele1", "alt")
_OTHER_ALLELES = ("otherallele", "noneffectallele", "noncodedallele", "nea", "oa", "a2", "allele2", "allele0")
_ALLELE = re.compile(r"[ACGTDIRN]+|[0-4*-]|<.*>", re.IGNORECASE)


class VariantColumns(NamedTuple):
    """The other allele is the first of `others` that is not the effect allele: PLINK 2 gives REF and ALT."""

    effect: int | None = None
    others: tuple[int, ...] = ()
    strand: int | None = None
    place: tuple[int, ...] = ()

    @property
    def as_text(self) -> list[int]:
        """All but the position."""
        return [
            index for index in (self.effect, *self.others, self.strand, *self.place[:1]) if index is not None
        ]

    @property
    def columns(self) -> list[int]:
        return [*self.as_text, *self.place[1:]]


def choose_variant_columns(
    table: Table, tool: ToolLayout, options: TableOptions, free: list[int]
) -> VariantColumns:
    effect, others = _alleles(table, tool, free)
    if options.effect_allele_column and (named := _flagged(table, options.effect_allele_column)) is not None:
        others = tuple(index for index in (*others, effect) if index is not None and index != named)
        effect = named
    elif options.effect_allele_column and effect is None:
        table.find(options.effect_allele_column[0], "--effect-allele-column")
    elif effect is not None and not tool.alleles:
        _warn_of_guess(table, effect, others)
    if (other := _flagged(table, options.other_allele_column)) is not None:
        others = (other,)
    elif options.other_allele_column and not others:
        table.find(options.other_allele_column[0], "--other-allele-column")
    if effect is None:
        _warn_of_unread_alleles(table, free)
        return VariantColumns(place=place_columns(table, free, tool))
    if effect in others:
        raise table.error(f"column {table.quoted(effect)} cannot hold both alleles.")
    return VariantColumns(
        effect, others, contents.named(table, free, ["strand"]), place_columns(table, free, tool)
    )


def place_columns(table: Table, among: list[int], tool: ToolLayout | None = None) -> tuple[int, ...]:
    """The chromosome and the position, if the table has both."""
    own = {"REGENIE": ["genpos"], "GEMMA": ["ps"]}.get(tool.name if tool else "", [])
    chromosome = contents.named(table, among, names.CHROMOSOMES)
    position = contents.named(table, among, [*own, *names.POSITIONS])
    return () if chromosome is None or position is None else (chromosome, position)


def position_key(table: Table, tool: ToolLayout, among: list[int]) -> tuple[int, ...]:
    """Chromosome, position and alleles, which name a variant that has no other name."""
    place, (effect, others) = place_columns(table, among, tool), _alleles(table, tool, among)
    alleles = _reference_alleles(table, among)
    if effect is not None and len(others) == 1 and (not alleles or names.key(table.names[effect]) != "a1"):
        alleles = (others[0], effect)
    return (*place, *alleles) if place and alleles else ()


def _alleles(table: Table, tool: ToolLayout, free: list[int]) -> tuple[int | None, tuple[int, ...]]:
    plausible = [index for index in free if _holds_alleles(table, index)]
    own_effect, _, own_other = tool.alleles.partition("/")
    effect = contents.named(table, plausible, [*keys(own_effect), *_EFFECT_ALLELES])
    rest = [index for index in plausible if index != effect]
    if (other := contents.named(table, rest, [*keys(own_other), *_OTHER_ALLELES])) is not None:
        return effect, (other,)
    either = (contents.named(table, rest, [key]) for key in ("ref", "alt"))
    return effect, tuple(index for index in either if index is not None)


def _reference_alleles(table: Table, among: list[int]) -> tuple[int, ...]:
    reference, alternative = (contents.named(table, among, [key]) for key in ("ref", "alt"))
    return () if reference is None or alternative is None else (reference, alternative)


def _holds_alleles(table: Table, index: int) -> bool:
    cells = contents.written(table, index)
    return sum(map(bool, map(_ALLELE.fullmatch, cells))) > len(cells) / 2 or not table.sample


def _flagged(table: Table, flags: tuple[str, ...]) -> int | None:
    """The column with one of these names. A table that has none may be of a known layout."""
    return next((table.find(name, "") for name in flags if table.matches(name)), None)


def _warn_of_guess(table: Table, effect: int, others: tuple[int, ...]) -> None:
    """METAL's effect belongs to Allele1, and SAIGE's to Allele2."""
    if [names.key(table.names[index]) for index in (effect, *others)] == ["allele1", "allele2"]:
        text = f"took {table.quoted(effect)} for the effect allele, which some tools put second"
        table.warn(f"{text}; confirm it with --effect-allele-column.")


def _warn_of_unread_alleles(table: Table, free: list[int]) -> None:
    """Columns of single bases are alleles, whatever their names."""

    def holds_bases(index: int) -> bool:
        cells = [cell.upper() for cell in contents.written(table, index)]
        return bool(cells) and sum(cell in tuple("ACGT") for cell in cells) > 0.7 * len(cells)

    if len(found := [index for index in free if holds_bases(index)]) >= 2:
        table.warn(
            f"{table.labels(found)} look like alleles, but were not aligned; name them with "
            "--effect-allele-column and --other-allele-column."
        )
