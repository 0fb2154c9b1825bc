"""The family that several sites' lists make together, one list at a time."""

from typing import cast

import numpy as np
import polars as pl

from fedfwer.study.enrolment import ORDER
from fedfwer.study.family import Family
from fedfwer.support import limits
from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.identifiers import Index
from fedfwer.tables.evidence.variant_columns import CODINGS
from fedfwer.tables.evidence.variants import (
    are_indels,
    has_places,
    packed_orders,
    place_names,
    spelled_pairs,
    taken,
)
from fedfwer.tables.joining import places
from fedfwer.tables.joining.alleles import orientation_of
from fedfwer.tables.joining.strands import Flips, Strands, are_palindromes, on_other_strand
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log

_RS_NUMBER = r"^rs\d+$"
_GROUPS = (("chromosome", "position"), ("effect_allele", "other_allele"))


class Union:
    """The hypotheses of a `stated` family, or else of all the lists so far.

    The first list to have a variant gives its place and its name. An rs number replaces any other name, but not one
    that a site needs because it has no place for the variant.
    """

    def __init__(self, stated: Family | None) -> None:
        self._is_stated = stated is not None
        self._names = pl.Series(dtype=pl.String) if stated is None else stated.identifiers
        self._variants = {} if stated is None else dict(stated.variants)
        self._has_coding = stated is not None and stated.has_alleles
        self._needed = np.zeros(0, np.uint64)
        """The sorted hashes of the names that some site can match by nothing else."""
        self._strands = Strands()
        self.n_unconfirmed = 0
        """How many rows of indels were joined to an earlier one by their place alone."""

    def __len__(self) -> int:
        return len(self._names)

    def reserve_names(self, listed: Family) -> None:
        """Note the names of a list's rows that have no place. Do this for every list before any is added."""
        is_placeless = places.keys_of(listed.variants, listed.size) == 0
        if is_placeless.any() and not self._is_stated:
            self._needed = np.union1d(self._needed, listed.identifiers.filter(is_placeless).hash().to_numpy())

    def add(self, listed: Family, number: int) -> int:
        """Take in the list of the site with this number. Return how many of its names were already here."""
        by_name = Index(self._names).locate(listed.identifiers)
        positions, is_contested = places.by_place_then_name(_listing(listed), self._listing(), by_name)
        self.n_unconfirmed += len(places.unconfirmed_indels(_listing(listed), self._listing(), positions))
        if not self._is_stated:
            self._prefer_names(listed.identifiers, positions, by_name)
            self._extend(listed, np.flatnonzero((positions < 0) & ~is_contested), positions, by_name)
        for group in _GROUPS[: 1 if self._has_coding else 2]:
            self._learn({name: listed.variants[name] for name in group if name in listed.variants}, positions)
        self._variants |= places.learned_marks(_listing(listed), self._listing(), positions)
        self._strands.add(number, listed.variants, self._variants, positions)
        return int(np.count_nonzero(by_name >= 0))

    def settle_strand(self, ranking: list[int]) -> dict[int, Flips]:
        """Put the alleles on the majority's strand, once every list is added. Return each site's flips."""
        turned, flips = self._strands.settle(ranking, len(self), is_stated=self._has_coding)
        if len(turned):
            self._variants |= on_other_strand(self._variants, turned)
        self._strands, self._needed = Strands(), np.zeros(0, np.uint64)
        return flips

    def match(self, listed: Family, *, as_report: bool) -> places.Match:
        """Match a list with all that the lists have shown, or else as its report will, by what a protocol holds."""
        theirs = self._listing()
        if as_report:
            theirs = theirs._replace(variants=places.without_marks(self._variants))
        return places.by_place_then_name(
            _listing(listed), theirs, Index(self._names).locate(listed.identifiers)
        )

    def can_align(self, listed: Family, positions: Ints, options: TableOptions) -> Bools:
        """Mark the rows of a matched list whose effects the site will be able to align to the family's."""
        if not (options.need_effects and listed.has_alleles and "effect_allele" in self._variants):
            return np.ones(len(positions), np.bool_)
        unheard = Column("", Log(), "", listed.identifiers)
        orientation = orientation_of(listed.variants, self._variants, positions, unheard, options)
        return np.asarray((orientation != 0) & (self._variants["effect_allele"].codes[positions] != 0))

    @property
    def has_marks(self) -> bool:
        """Whether more is known of some indel than a protocol will hold."""
        return any(name in self._variants for name in places.MARKS)

    def palindromes(self) -> Bools:
        return are_palindromes(self._variants)

    def spell_orders(self, rows: Ints) -> Ints:
        """Add REF and ALT to these names, as in rs1:A:AT, so that a report sees the order. Return the rows changed."""
        if self._is_stated or ORDER not in self._variants:
            return rows[:0]
        unmarked = self._listing()._replace(variants=places.without_marks(self._variants))
        is_hidden = (unmarked.marks(rows)["order"] == 0) & (self._listing().marks(rows)["order"] > 0)
        rows = rows[is_hidden.to_numpy()]
        variants, names = taken(self._variants, rows), self._names.gather(rows)
        spelled = names + ":" + spelled_pairs(variants)
        spelled = spelled.zip_with(names.str.contains(_RS_NUMBER), place_names(variants))
        is_free = self._are_free(spelled)
        self._rename(rows[is_free], spelled.filter(is_free))
        return np.asarray(rows[is_free])

    def keep(self, is_kept: Bools) -> Ints:
        """Keep the marked hypotheses, in the stated order or else in order. Return where each was."""
        whole = Family(len(self), self._names, self._variants)
        rows = np.arange(len(self), dtype=np.int32) if self._is_stated else in_order(whole)
        rows = rows[is_kept[rows]]
        self._names, self._variants = self._names.gather(rows), taken(self._variants, rows)
        return rows

    def family(self) -> Family:
        return Family(len(self), self._names, places.without_marks(self._variants))

    def _listing(self) -> places.Listing:
        return places.Listing(self._variants, len(self), self._names.gather)

    def _are_free(self, names: pl.Series) -> Bools:
        """Mark the names that could be given to hypotheses: no other has them, here or among themselves."""
        is_usable = (names.is_not_null() & names.is_unique()).to_numpy()
        return np.asarray(is_usable & (Index(self._names).locate(names.fill_null("")) < 0))

    def _rename(self, rows: Ints, names: pl.Series) -> None:
        if len(rows):
            source = np.arange(len(self), dtype=np.uint32)
            source[rows] = len(self) + np.arange(len(rows))
            self._names = pl.concat([self._names, names]).gather(source) + ""

    def _prefer_names(self, names: pl.Series, positions: Ints, by_name: Ints) -> None:
        def rank(some: pl.Series) -> Ints:
            ranks = some.str.contains(_RS_NUMBER).to_numpy().astype(np.int8)
            if len(self._needed):
                hashes = some.hash().to_numpy()
                ranks[self._needed.take(np.searchsorted(self._needed, hashes), mode="clip") == hashes] += 2
            return ranks

        rows = np.flatnonzero((positions >= 0) & (by_name < 0))
        is_better = np.zeros(len(rows), np.bool_)
        for block in blocks(len(rows), 2**19):
            is_better[block] = rank(names.gather(rows[block])) > rank(
                self._names.gather(positions[rows[block]])
            )
        self._rename(positions[rows[is_better]], names.gather(rows[is_better]))

    def _extend(self, listed: Family, new: Ints, positions: Ints, by_name: Ints) -> None:
        """Add the rows that matched nothing, each variant once. One whose name is taken is named by its place."""
        new = _without_repeats(_listing(listed), new)
        limits.check_count("hypotheses", len(self) + len(new), limits.MAX_HYPOTHESES)
        names, is_taken = listed.identifiers.gather(new), by_name[new] >= 0
        if is_taken.any():
            is_free = ~is_taken
            if has_places(listed.variants):
                rows = new[is_taken]
                marks, variants = _listing(listed).marks(rows), taken(listed.variants, rows)
                variants[ORDER] = packed_orders(marks["order"].to_numpy())
                names = names.scatter(np.flatnonzero(is_taken), place_names(variants, marks["name"]))
                is_free |= self._are_free(names)
            new, names = new[is_free], names.filter(is_free)
        positions[new] = len(self) + np.arange(len(new))
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        self._names = pl.concat([self._names, names + ""], rechunk=True).rename("")
        self._variants = {name: each.padded(len(self)) for name, each in self._variants.items()}

    def _learn(self, group: dict[str, Packed], positions: Ints) -> None:
        """Keep the loci, or the alleles, of the variants that this list is the first to give in whole."""
        if not group:
            return
        for name in group.keys() - self._variants.keys():
            self._variants[name] = Packed.of(CODINGS[name], pl.Series(dtype=pl.String)).padded(len(self))
        last = list(group)[-1]
        is_open = np.append(~self._variants[last].is_filled(), False)
        is_new = is_open[positions] & group[last].is_filled()
        if len(group) > 1:  # One allele is better than none.
            first = next(iter(group))
            is_new |= (
                np.append(~self._variants[first].is_filled(), False)[positions] & group[first].is_filled()
            )
        if len(new := np.flatnonzero(is_new)):
            for name, cells in group.items():
                self._variants[name] = self._variants[name].replaced(positions[new], cells.take(new))


def _listing(listed: Family) -> places.Listing:
    return places.Listing(listed.variants, listed.size, listed.identifiers.gather)


def unordered_share(listed: Family) -> float:
    """Return the share of a list's indels, or of a sample of many, of which it does not say which allele is REF."""
    if not has_places(listed.variants) or not len(rows := np.flatnonzero(are_indels(listed.variants))):
        return 0.0
    return float(np.mean(_listing(listed).marks(rows[:: 1 + len(rows) // 10_000])["order"].to_numpy() == 0))


def _without_repeats(listed: places.Listing, rows: Ints) -> Ints:
    """Return these rows with one for each variant: that with an rs number, and then the first in the alphabet.

    Indels of unknown order all stay, since two at one place may be an insertion and a deletion.
    """
    keys = listed.keys(rows)
    if not len(at := np.flatnonzero(places.are_repeated(keys))):
        return rows
    marks = listed.marks(rows[at]).with_columns(key=keys[at], at=at)
    marks = marks.filter(~pl.col("is_indel") | (pl.col("order") > 0)).sort(pl.col("number") == 0, "name")
    return np.delete(rows, marks.filter(~pl.struct("key", "order").is_first_distinct())["at"].to_numpy())


def in_order(family: Family) -> Ints:
    """Return the rows along the genome, as far as they have places, and otherwise in the order of their names."""
    columns = {"name": family.identifiers}
    if "position" in family.variants:
        numbers = places.chromosome_numbers(family.variants["chromosome"]).astype(np.int64)
        place = np.where(numbers > 0, numbers, 2**8) << 32 | family.variants["position"].codes
        columns = {"place": pl.Series(place), **columns}
    return cast("Ints", pl.DataFrame(columns).select(pl.arg_sort_by(list(columns))).to_series().to_numpy())
