"""Whether a --keep chooses rows by their results, which would void the guarantee."""

import math
from collections.abc import Sequence
from enum import IntEnum
from itertools import compress

import numpy as np

from fedfwer.support.arrays import Bools, Floats
from fedfwer.tables import names
from fedfwer.tables.fit import rank_correlation
from fedfwer.tables.options import Condition
from fedfwer.tables.roles.contents import Search, present
from fedfwer.tables.roles.estimates import implied_z, named_intervals
from fedfwer.tables.roles.sites import SiteLayout, find_effect

_REMEDY = "Keep rows only by what is known before the test, such as TEST or INFO."


class _Tie(IntEnum):
    """How closely a column follows the results in the first rows."""

    NONE = 0
    LOOSE = 1
    CLOSE = 2


def checked_conditions(
    search: Search, sites: Sequence[SiteLayout], key: Sequence[int]
) -> list[tuple[int, Condition]]:
    """Return each --keep with its column. Refuse one on a result, by its role, its name or its values.

    `key` has the columns that name a row's hypothesis and site.
    """
    table = search.table
    results = {at for site in sites for at in (site.pvalue, site.z, site.estimate.effect)}
    results.update(*named_intervals(search))
    found = [(table.find(each.column, "--keep"), each) for each in map(Condition.parse, search.options.keep)]
    for index, condition in found:
        hypotheses = list(zip(*map(table.cells, key), strict=True))
        has_value = np.array([cell == condition.value for cell in table.cells(index)], np.bool_)
        name, lead = table.names[index], f"--keep '{condition}' chooses rows by"
        if index in key:
            tie = _Tie.NONE
        elif _picks_a_test(hypotheses, has_value):
            tie = (
                _tie_of_choice(search, sites, hypotheses, has_value)
                if condition.relation == "="
                else _Tie.NONE
            )
        else:
            tie = max((_tie(search, site, index, has_value) for site in sites), default=_Tie.NONE)
        is_error = names.is_error(name) or any(index == site.estimate.error for site in sites)
        if index in results or names.is_result(name) or (tie == _Tie.CLOSE and not is_error):
            fault = "a p-value, an effect, a test statistic or something that follows them"
            raise table.error(f"{lead} {fault}, which voids the guarantee. {_REMEDY}")
        if is_error:
            harm = "In small samples a small error goes with a small p-value, which voids the guarantee"
            table.warn(f"{lead} their standard error. {harm}. {_REMEDY}")
        elif tie == _Tie.LOOSE:
            table.warn(
                f"{lead} something that goes with their results, which may void the guarantee. {_REMEDY}"
            )
    return found


def _picks_a_test(hypotheses: list[tuple[str, ...]], has_value: Bools) -> bool:
    """Return whether a value picks one of several rows of each hypothesis, as a model's term does."""
    kept, others = set(compress(hypotheses, has_value)), set(compress(hypotheses, ~has_value))
    return len(kept & others) > len(kept | others) / 2


def _tie_of_choice(
    search: Search, sites: Sequence[SiteLayout], hypotheses: list[tuple[str, ...]], has_value: Bools
) -> _Tie:
    """Doubt a value that picks the most significant row of every hypothesis. A strong term could do so too."""
    if not sites or sites[0].pvalue is None:
        return _Tie.NONE
    sizes = np.nan_to_num(implied_z(search, sites[0].pvalue).value)
    best: dict[tuple[str, ...], tuple[float, bool]] = {}
    for name, size, is_kept in zip(hypotheses, sizes.tolist(), has_value.tolist(), strict=True):
        best[name] = max(best.get(name, (0.0, False)), (size, is_kept))
    n_best = sum(is_kept for _, is_kept in best.values())
    return _Tie.LOOSE if n_best >= max(13, len(best) - 1) else _Tie.NONE


def _tie(search: Search, site: SiteLayout, index: int, has_value: Bools) -> _Tie:
    """Return how closely a column follows a site's results: as a verdict in the rows with a value, or as numbers."""
    table = search.table
    sizes = [implied_z(search, at).value for at in present(site.pvalue)]
    sizes += [table.numbers(at).size().value for at in present(site.z)]
    effects = [
        table.numbers(at).value for at in present(site.z, site.estimate.effect, find_effect(search, []))
    ]
    ties = [_tie_of_verdict(group, each) for each in sizes for group in (has_value, ~has_value)]
    for each in effects:
        known = ~np.isnan(each) & (each != 0)
        if len(set(zip(has_value[known], each[known] > 0, strict=True))) == 2:  # It says up or down.
            ties += [_tie_of_verdict(group, np.sign(each)) for group in (has_value, ~has_value)]
    for values in (table.numbers(index).value, table.numbers(index).size().value):
        ties += [_tie_of_numbers(values, each, loose=0.5, close=0.85) for each in (*sizes, *effects)]
        # The size of a null effect goes with its error, and so with a frequency or a sample size.
        ties += [_tie_of_numbers(values, np.abs(each), loose=0.9, close=0.97) for each in effects]
    return max(ties, default=_Tie.NONE)


def _tie_of_numbers(values: Floats, outcomes: Floats, *, loose: float, close: float) -> _Tie:
    """Judge by whether the rank correlation is above `loose` or `close`, unless it could be chance."""
    correlation, n_rows = rank_correlation(values, outcomes)
    size = abs(correlation)
    may_be_chance = size * math.sqrt(n_rows) <= 4.5 and (n_rows < 7 or size <= 0.999)
    return _Tie.NONE if may_be_chance or size <= loose else _Tie.CLOSE if size > close else _Tie.LOOSE


def _tie_of_verdict(group: Bools, outcomes: Floats) -> _Tie:
    """Judge by the chance that a group which was fixed beforehand would have none but such high outcomes."""
    known = ~np.isnan(outcomes)
    if not len(ours := outcomes[group & known]):
        return _Tie.NONE
    n_as_high = int(np.count_nonzero(outcomes >= ours.min()))
    chance = math.comb(n_as_high, len(ours)) / math.comb(int(known.sum()), len(ours))
    is_clean_cut = n_as_high == len(ours)
    return _Tie.NONE if chance > 2e-4 else _Tie.CLOSE if is_clean_cut or chance < 1e-6 else _Tie.LOOSE
