"""Which columns hold a test's effect and its error, and on which scale.

Names propose, and values decide. The columns' names give a first reading and its rivals. Each is held against the
p-values in the table's first rows, and a rival takes the first one's place only if it clearly fits them better.
"""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.fit import Z_95, Fit, Range, on_own_scale, z_of_pvalues
from fedfwer.tables.remarks import option
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.contents import Search, keys, present

_MOST_RIVALS = 8
_EXACT = 0.02
"""The misfit up to which the p-values are Wald's."""
_POOR = 0.3
_LEVELS = ("conflevel", "confidencelevel", "cilevel", "levelofconfidence")
_TIME = re.compile(
    r"(?i)(day|week|month|age|(?<![a-z])d)[ _.-]?\d+|\d+[ _.-]?(days?|weeks?|months?|d(?![a-z]))"
)
"""A number such as that of day 90, which is no confidence level."""
_OTHER_LEVELS = {"90%": 1.6448536, "99%": 2.5758293}
"""How many standard errors an interval of another level reaches to each side."""


class Estimate(NamedTuple):
    """One reading of a table's estimates. The standard error is in `error`, or follows from `low` and `high`.

    A ratio's error is that of its logarithm, unless it `has_error_of_ratio`.
    """

    effect: int | None = None
    error: int | None = None
    low: int | None = None
    high: int | None = None
    is_ratio: bool = False
    has_error_of_ratio: bool = False

    @property
    def errors(self) -> tuple[int, ...]:
        """The columns that give the standard error."""
        return present(self.error, self.low, self.high)

    def without_errors(self) -> "Estimate":
        return Estimate(self.effect, is_ratio=self.is_ratio)

    def sampled(self, table: Table) -> tuple[Range, Range]:
        """Return the first rows' effects, whose null value is 0, and their standard errors."""
        effect, error, low, high = map(table.numbers, (self.effect, self.error, self.low, self.high))
        interval = None if self.low is None else (low, high)
        return on_own_scale(
            effect, error, interval, is_ratio=self.is_ratio, has_error_of_ratio=self.has_error_of_ratio
        )

    def fit(self, table: Table, implied: Range) -> Fit:
        effect, error = self.sampled(table)
        return Fit(effect.size().over(error), implied)


def implied_z(search: Search, pvalue: int, *, n_tails: int = 2) -> Range:
    """Return the sizes of z that the first rows of a column of p-values stand for."""
    scale = search.options.scale or names.scale_of(search.table.names[pvalue]) or "p"
    return z_of_pvalues(search.table.numbers(pvalue), scale, n_tails=n_tails)


def choose_estimate(search: Search, first: Estimate, implied: Range | None, owner: list[str]) -> Estimate:
    """Return the reading that fits the test's z best. The user's choices have no rivals.

    `first` has the columns that the names suggest. The words of the `owner` say nothing of a column's scale.
    """
    table, readings = search.table, list(_readings(search, first, owner))
    if not readings:
        return _with_scale_by_signs(search, first._replace(is_ratio=_is_ratio(search, first.effect, owner)))
    if implied is None:
        return _by_symmetry(search, [each for each in readings if each.effect == readings[0].effect])
    fits = {each: each.fit(table, implied) for each in readings}
    usual = readings[0] if readings[0].effect == first.effect else None
    sound = [each for each in readings if fits[each].n_rows and not fits[each].is_contradicted]
    if usual is None:  # The first effect has no error to be judged by, or there is none.
        lone = first._replace(is_ratio=_is_ratio(search, first.effect, owner))
        sound = [each for each in sound if first.effect is None or fits[each].misfit < _EXACT]
        return min(sound, key=lambda each: fits[each].misfit, default=lone)
    better = [each for each in sound if fits[each].beats(fits[usual])] if fits[usual].n_rows else []
    # The signs turn with the scale, so a name's scale gives way only to strong evidence.
    is_poor = fits[usual].is_contradicted or fits[usual].misfit > _POOR
    better = [
        each
        for each in better
        if each.is_ratio == usual.is_ratio or is_poor or fits[each].misfit < _EXACT / 4
    ]
    least = min((fits[each].misfit for each in better), default=0.0)
    return next((each for each in better if fits[each].misfit <= max(1.5 * least, _EXACT / 4)), usual)


def _readings(search: Search, first: Estimate, owner: list[str]) -> Iterator[Estimate]:
    """Yield every reading that has a standard error, with those that the names suggest first."""
    table, options = search.table, search.options
    numeric = search.where(contents.is_filled).where(lambda table, at: not contents.holds_words(table, at))

    def alike(chosen: int | None, test: names.Test, *, is_fixed: bool) -> list[int]:
        rivals = [] if is_fixed else [at for at in numeric.free if test(table.names[at])][:_MOST_RIVALS]
        return list(dict.fromkeys([*present(chosen), *rivals]))

    has_fixed_errors = bool(options.se_column or options.interval_columns)
    errors = alike(first.error, names.is_error, is_fixed=has_fixed_errors)
    intervals: list[tuple[int | None, int | None]] = [] if first.low is None else [(first.low, first.high)]
    intervals += [] if has_fixed_errors else named_intervals(numeric)[:_MOST_RIVALS]
    for effect in alike(first.effect, names.is_effect, is_fixed=bool(options.effect_column)):
        if table.key(effect) in names.STATISTICS:
            continue
        scales = _scales(search, effect, owner)
        for error, is_ratio in product(errors, scales):
            yield Estimate(effect, error, is_ratio=is_ratio)
            if is_ratio and "log" not in table.key(error):
                yield Estimate(effect, error, is_ratio=True, has_error_of_ratio=True)
        for (low, high), is_ratio in product(intervals, scales):
            is_possible = not (is_ratio and (table.numbers(low).value < 0).any())
            if has_fixed_errors or (is_possible and _lies_between(table, effect, low, high)):
                yield Estimate(effect, None, low, high, is_ratio)


def _is_ratio(search: Search, effect: int | None, owner: list[str]) -> bool:
    """Return whether the user, or else the column's name, says that the effects are ratios."""
    if search.options.effect_scale:
        return search.options.effect_scale[-1] == "ratio"
    return effect is not None and names.is_ratio(search.table.names[effect], owner)


def _scales(search: Search, effect: int, owner: list[str]) -> list[bool]:
    """Return whether the effects may be ratios, and whether they may not, with the likelier first."""
    stated = _is_ratio(search, effect, owner)
    may_differ = stated or not (search.table.numbers(effect).value < 0).any()
    return [stated, not stated] if may_differ and not search.options.effect_scale else [stated]


def named_intervals(search: Search) -> list[tuple[int | None, int | None]]:
    """Return the pairs of columns that are named like the two ends of one 95% interval."""
    ends = {index: names.end_of_interval(search.table.names[index]) for index in search.free}
    uppers = {end.others: index for index, end in ends.items() if end and end.is_upper}
    return [
        (at, uppers[end.others])
        for at, end in ends.items()
        if end and not end.is_upper and end.others in uppers
    ]


def _lies_between(table: Table, effect: int, low: int | None, high: int | None) -> bool:
    middle, lower, upper = (table.numbers(index) for index in (effect, low, high))
    is_outside = (middle.high < lower.low) | (middle.low > upper.high)
    return bool(np.count_nonzero(is_outside) <= 0.1 * np.count_nonzero(~np.isnan(middle.value)))


def _by_symmetry(search: Search, readings: list[Estimate]) -> Estimate:
    """Return the reading of a table without a test. An interval is symmetric on the effect's own scale."""

    def lopsidedness(reading: Estimate) -> float:
        numbers = [search.table.numbers(index) for index in (reading.effect, reading.low, reading.high)]
        middle, low, high = ((each.log() if reading.is_ratio else each).value for each in numbers)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.abs(2 * middle - low - high) / (high - low)
        return float(np.mean(shares[np.isfinite(shares)])) if np.isfinite(shares).any() else np.inf

    first, by_interval = readings[0], [each for each in readings if each.low is not None]
    if not by_interval:
        return first
    usual, best = by_interval[0], min(by_interval, key=lopsidedness)
    # A name that says which is believed: the interval of a ratio near 1 is nearly symmetric as it is.
    (effect,) = present(usual.effect)
    effects, lows, highs = map(search.table.numbers, (effect, usual.low, usual.high))
    is_askew = (2 * effects.high < lows.low + highs.low).any()  # Rounding cannot explain that.
    may_be_ratio = is_askew and not names.is_signed(search.table.names[effect])
    may_change = (effects.value < 0).any() if usual.is_ratio else may_be_ratio
    chosen = best if may_change and lopsidedness(usual) > max(3 * lopsidedness(best), 0.02) else usual
    return chosen if chosen.is_ratio or first.error is None else first._replace(is_ratio=False)


def is_scale_open(search: Search, estimate: Estimate) -> bool:
    """Return whether effects with intervals, which were taken for differences, might as well be ratios."""
    if estimate.is_ratio or estimate.low is None or search.options.effect_scale:
        return False
    is_named = names.is_signed(search.table.label(*present(estimate.effect)))
    return not is_named and not (search.table.numbers(estimate.low).value <= 0).any()


def _with_scale_by_signs(search: Search, estimate: Estimate) -> Estimate:
    """Return the effects as ratios if they are all positive, and below 1 just where a statistic is negative."""
    statistic = search.without(estimate.effect).named(*names.STATISTICS, "statistic", "stat")
    if estimate.effect is None or statistic is None or search.options.effect_scale:
        return estimate
    effects, z = (search.table.numbers(index).value for index in (estimate.effect, statistic))
    effects, z = effects[~np.isnan(effects + z)], z[~np.isnan(effects + z)]
    is_ratio = (effects > 0).all() and (z < 0).any() and ((effects - 1) * z >= 0).all()
    return estimate._replace(is_ratio=True) if is_ratio else estimate


def one_sided_reading(search: Search, pvalue: int, first: Estimate, owner: list[str]) -> Estimate | None:
    """Return the reading under which the p-values are one-sided, if they clearly fit it better than two tails."""
    table, one, two = search.table, implied_z(search, pvalue, n_tails=1), implied_z(search, pvalue)
    reading = choose_estimate(search, first, one, owner)
    if not reading.errors:
        return None
    fit, usual = reading.fit(table, one), choose_estimate(search, first, two, owner).fit(table, two)
    is_beyond_rounding = np.count_nonzero(usual.beyond_rounding) > 0.2 * usual.n_rows
    is_sure = is_beyond_rounding or (fit.n_rows >= 3 and fit.misfit < _EXACT / 4)
    return reading if is_sure and fit.beats(usual) and fit.misfit < 0.15 else None


def is_walds(search: Search, estimate: Estimate, implied: Range) -> bool:
    """Return whether the effect over its error gives the very z of the test."""
    return estimate.fit(search.table, implied).misfit < _EXACT


def check_same_test(search: Search, pvalue: int, estimate: Estimate, owner: list[str]) -> Estimate:
    """Return the estimate, or else a statistic, whose signs are those of this test. Refuse another test's."""
    table, name = search.table, search.table.quoted(pvalue)
    if estimate.effect is None:
        return estimate
    implied, effect = implied_z(search, pvalue), table.quoted(estimate.effect)
    has_no_sign = table.key(pvalue) in keys(search.tool.unsigned) or names.is_unsigned_test(
        table.names[pvalue]
    )
    rival = _other_test_of(search, pvalue, estimate, owner)
    if has_no_sign:
        fault = f"{name} is a test without a sign, so {effect} cannot give it one"
    elif rival is not None:
        for index in (at for at in search.free if names.is_statistic(table.names[at])):
            is_own = Fit(table.numbers(index).size(), implied).beats(estimate.fit(table, implied))
            if is_own and not search.options.effect_column:
                return Estimate(index)
        fault = f"{effect} belongs to the test in {table.quoted(rival)}, and not to that in {name}"
    else:
        return _with_errors_checked(table, estimate, implied, name)
    harm = "A sign from another test voids the guarantee"
    if search.options.effect_column or not search.options.need_effects:
        table.warn(f"{fault}. {harm if search.options.need_effects else 'Its estimates would mislead'}.")
        return estimate.without_errors()
    others = [at for at in search.free if names.is_pvalue(table.names[at])] if rival is None else [rival]
    signed = [at for at in others if not names.is_unsigned_test(table.names[at])]
    use_other = f", use {option('p-column', table.label(signed[0]))}" if signed and rival is not None else ""
    raise table.error(
        f"{fault}. {harm}. Name this test's own effects with {option('effect-column')}{use_other}, or leave "
        "--direction out."
    )


def stated_level(table: Table, estimate: Estimate) -> str | None:
    """Return the level other than 95% that an interval's names, or a column of levels, give it."""
    if estimate.low is None:
        return None
    label = _TIME.sub("", table.label(*estimate.errors))
    stated = re.findall(r"(?<![\d.])(80|85|90|98|99)(?![\d.])", label)
    for at in (at for at in range(len(table.names)) if table.key(at) in _LEVELS):
        stated += (each.strip("% ").replace(",", ".") for each in table.sampled(at))
    numbers = (float(each) for each in stated if re.fullmatch(r"\d*\.?\d+", each))
    levels = (f"{each * 100 if each < 1 else each:g}%" for each in numbers)
    return next((each for each in levels if each != "95%"), None)


def _with_errors_checked(table: Table, estimate: Estimate, implied: Range, name: str) -> Estimate:
    """Leave out an interval of another level than 95%, and warn if the p-values in `name` contradict the estimate."""
    fit = estimate.fit(table, implied)
    effect, errors = table.labels(present(estimate.effect)), table.labels(estimate.errors)
    if level := stated_level(table, estimate):
        table.warn(f"{errors} are a {level} interval, not 95%, and were left out.")
        return estimate.without_errors()
    if estimate.low is not None and fit.n_rows >= 3:
        for level, reach in _OTHER_LEVELS.items():
            scaled = Fit(Range(*(each * reach / Z_95 for each in fit.stated)), implied)
            if scaled.misfit < _EXACT and scaled.beats(fit):
                table.warn(f"{errors} are a {level} interval, not 95%, and were left out.")
                return estimate.without_errors()
    if fit.is_contradicted and np.count_nonzero(fit.contradictions) >= 3:
        table.warn(
            f"the p-values in {name} do not follow from {effect} and {errors}; check that they are one test's."
        )
    return estimate


def _other_test_of(search: Search, pvalue: int, estimate: Estimate, owner: list[str]) -> int | None:
    """Return another column of p-values that the estimate belongs to, if it does not belong to these."""
    table, implied = search.table, implied_z(search, pvalue)
    others = [at for at in search.free if names.is_pvalue(table.names[at])]
    others = [at for at in others if not names.may_be_adjusted(table.names[at])][:_MOST_RIVALS]
    if estimate.errors:
        fit = estimate.fit(table, implied)
        rivals = (at for at in others if estimate.fit(table, implied_z(search, at)).beats(fit))
        return next(rivals, None) if fit.is_contradicted else None
    # Without errors, a plainly named effect is taken to belong to the plainly named p-values.
    assert estimate.effect is not None
    if not names.is_qualified(table.names[pvalue]) or names.shares_words(table.names[estimate.effect], owner):
        return None
    plain = (at for at in others if not names.is_qualified(table.names[at]))
    return next((at for at in plain if Fit(implied_z(search, at), implied).is_contradicted), None)
