"""The family that several sites' lists make together, one list at a time."""

from typing import cast

import numpy as np
import polars as pl

from fedfwer.study.family import Family
from fedfwer.support import limits
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.identifiers import Index
from fedfwer.tables.evidence.rows import CODINGS
from fedfwer.tables.joining import places
from fedfwer.tables.joining.alleles import orientation_of
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log

_RS_NUMBER = r"^rs\d+$"
_GROUPS = (("chromosome", "position"), ("effect_allele", "other_allele"))


class Union:
    """The hypotheses of a `stated` family, or else of all the lists so far.

    The first list to have a variant gives its place and its name, but an rs number replaces any other name.
    """

    def __init__(self, stated: Family | None) -> None:
        self._is_stated = stated is not None
        self._names = pl.Series(dtype=pl.String) if stated is None else stated.identifiers
        self._variants = {} if stated is None else dict(stated.variants)
        self._has_coding = stated is not None and stated.has_alleles

    def __len__(self) -> int:
        return len(self._names)

    def add(self, listed: Family) -> tuple[Ints, Ints]:
        """Take in a site's list. Return where each of its rows went and where its name was, or -1."""
        names = listed.identifiers
        by_name = Index(self._names).locate(names)
        ours = places.Listing(listed.variants, len(names), names.gather)
        theirs = places.Listing(self._variants, len(self), self._names.gather)
        positions = places.by_place_then_name(ours, theirs, by_name)
        del ours, theirs
        if not self._is_stated:
            self._prefer_rs_numbers(names, positions, by_name)
            self._extend(listed, positions, by_name)
        for group in _GROUPS[: 1 if self._has_coding else 2]:
            self._learn({name: listed.variants[name] for name in group if name in listed.variants}, positions)
        return positions, by_name

    def can_align(self, listed: Family, positions: Ints, options: TableOptions) -> Bools:
        """Mark the rows of a list that was added whose effects the site will be able to align to the family's."""
        if not (options.need_effects and listed.has_alleles and "effect_allele" in self._variants):
            return np.ones(len(positions), np.bool_)
        unheard = Column("", Log(), "", listed.identifiers)
        return np.asarray(orientation_of(listed.variants, self._variants, positions, unheard, options) != 0)

    def family(self, is_kept: Bools) -> tuple[Family, Ints]:
        """Return the family of the marked hypotheses, in the stated order or else in order, and where each was."""
        whole = Family(len(self), self._names, self._variants)
        rows = np.arange(len(self), dtype=np.int32) if self._is_stated else in_order(whole)
        rows = rows[is_kept[rows]]
        return whole.picked(rows), rows

    def _prefer_rs_numbers(self, names: pl.Series, positions: Ints, by_name: Ints) -> None:
        rows = np.flatnonzero((positions >= 0) & (by_name < 0))
        is_better = names.gather(rows).str.contains(_RS_NUMBER)
        is_better &= ~self._names.gather(positions[rows]).str.contains(_RS_NUMBER)
        if len(rows := rows[is_better.to_numpy()]):
            source = np.arange(len(self), dtype=np.uint32)
            source[positions[rows]] = len(self) + np.arange(len(rows))
            self._names = pl.concat([self._names, names.gather(rows)]).gather(source) + ""

    def _extend(self, listed: Family, positions: Ints, by_name: Ints) -> None:
        """Add the rows that matched nothing. One whose name another variant has is named by its place."""
        new = np.flatnonzero(positions < 0)
        limits.check_count("hypotheses", len(self) + len(new), limits.MAX_HYPOTHESES)
        names, is_taken = listed.identifiers.gather(new), by_name[new] >= 0
        if is_taken.any():
            place = [listed.variants[name].take(new).text().fill_null("") for name in listed.columns]
            renamed = pl.select(pl.concat_str([*place, names], separator=":")).to_series()
            names = renamed.zip_with(pl.Series(is_taken), names)
            is_free = ~is_taken | ((Index(self._names).locate(names) < 0) & names.is_unique().to_numpy())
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


def in_order(family: Family) -> Ints:
    """Return the rows along the genome, as far as they have places, and otherwise in the order of their names."""
    columns = {"name": family.identifiers}
    if "position" in family.variants:
        numbers = places.chromosome_numbers(family.variants["chromosome"]).astype(np.int64)
        place = np.where(numbers > 0, numbers, 2**8) << 32 | family.variants["position"].codes
        columns = {"place": pl.Series(place), **columns}
    return cast("Ints", pl.DataFrame(columns).select(pl.arg_sort_by(list(columns))).to_series().to_numpy())
