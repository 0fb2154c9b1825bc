"""Power and FWER of a correction, by the number of false hypotheses, when hypotheses are independent.

A stepwise correction looks only at how many p-values lie below each of its levels. Those counts, of false
and of true hypotheses, form a chain of binomial thinnings. Up to `EXACT_SIZE` hypotheses its law is summed.
Beyond that it is simulated in jumps, from one count to the level that the count earns, so that a draw costs
the same at any K.
"""

import math
from collections.abc import Callable

import numpy as np

from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Margins, Rate, Rates
from fedfwer.support.arrays import Floats, Ints

EXACT_SIZE = 100


def shown_counts(size: int) -> list[int]:
    """Return the numbers of false hypotheses that are reported: all, or a spread of them in a large family."""
    if size <= EXACT_SIZE:
        return list(range(size + 1))
    return sorted(
        {0, 1, 10, size - 1, *(round(size * share) for share in (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1))}
    )


def _thinnings(below: Floats, *, steps_down: bool) -> list[Floats]:
    """Return, for each step, the chance that m of n undecided hypotheses stay so, at [n, m]."""
    size = len(below)
    held = np.append(1.0, 1 - below if steps_down else below[::-1])
    lost = np.diff(below, prepend=0.0) if steps_down else -np.diff(held)
    shares = np.clip(np.divide(lost, held[:-1], out=np.ones(size), where=held[:-1] > 0), 0, 1)
    n = np.arange(size + 1)
    choices = np.array(
        [[float(math.comb(row, column)) for column in range(size + 1)] for row in range(size + 1)]
    )
    leaving = np.maximum(n[:, None] - n, 0)
    matrices = [choices * (1 - share) ** n * (share**n)[leaving] for share in shares]
    return [np.where(each < 1e-60, 0.0, each) for each in matrices]


def summed(null: Floats, alternative: Floats, *, steps_down: bool) -> tuple[Floats, Floats]:
    """Return the power and the FWER, from the chances that a p-value is within each step's level.

    The undecided lie above the level when stepping down, and below it when stepping up. Either way,
    step i ends the procedure if K - i are still undecided.
    """
    size = len(null)
    steps = list(
        zip(
            _thinnings(alternative, steps_down=steps_down),
            _thinnings(null, steps_down=steps_down),
            strict=True,
        )
    )
    power, fwer = np.zeros(size + 1), np.zeros(size + 1)
    for n_false in range(size + 1):
        ended = np.zeros((n_false + 1, size - n_false + 1))
        state = ended.copy()
        state[-1, -1] = 1.0
        undecided = np.add.outer(np.arange(len(ended)), np.arange(ended.shape[1]))
        for step, (false, true) in enumerate(steps):
            rows, columns = state.shape
            state = false[:rows, :rows].T @ state @ true[:columns, :columns]
            stops = undecided[:rows, :columns] >= size - step
            ended[:rows, :columns] += state * stops
            state = np.where(stops | (state < 1e-120), 0.0, state)[: size - step, : size - step]
        ended[0, 0] += state[0, 0]
        rejected = ended[::-1, ::-1] if steps_down else ended
        power[n_false] = rejected.sum(axis=1) @ np.arange(n_false + 1) / max(n_false, 1)
        fwer[n_false] = rejected[:, 1:].sum()
    return power[1:], fwer[:-1]


def simulated(
    draw: Callable[[Ints], tuple[Ints, Ints]],
    prior: Prior,
    n_draws: int,
    fwer_of: Callable[[Ints], Floats] | None = None,
) -> Rates:
    """Return the rates of simulated families, whose true and false rejections `draw` counts from their `n_false`.

    `fwer_of` gives each family's chance of an error, where that is more precise than counting errors.
    """
    size, power, fwer = prior.n_hypotheses, {}, {}
    for count in shown_counts(size):
        n_false = np.full(n_draws, count)
        found, n_errors = draw(n_false)
        errs = fwer_of(n_false) if fwer_of and count < size else (n_errors > 0).astype(float)
        power[count], fwer[count] = Rate.mean_of(found / max(count, 1)), Rate.mean_of(errs + 0.0)
    del power[0], fwer[size]
    if prior.label == "point":
        return Rates(power[size], power, fwer)
    quantiles = (np.arange(5 * n_draws) + 0.5) / (5 * n_draws)
    below = np.searchsorted(np.cumsum(prior.weights), quantiles) if prior.given else quantiles * size
    n_false = np.minimum(below.astype(int) + 1, size)
    return Rates(Rate.mean_of(draw(n_false)[0] / n_false), power, fwer)


def jumps(
    margins: Margins,
    levels_at: Callable[[Ints], Floats],
    n_false: Ints,
    n_true: Ints,
    rng: np.random.Generator,
    *,
    steps_down: bool,
) -> tuple[Ints, Ints]:
    """Draw the numbers of true and of false rejections, given the level at each rank."""
    totals = np.array([n_false, n_true])
    undecided, held = totals.copy(), np.ones(totals.shape)
    active = np.arange(totals.shape[1])
    while len(active):
        before = undecided[:, active].sum(axis=0)
        ranks = totals[:, active].sum(axis=0) - before + 1 if steps_down else before
        levels = levels_at(ranks)
        below = np.array([margins.alternative(levels), margins.null(levels)])
        staying = 1 - below if steps_down else below
        shares = np.clip(staying / np.maximum(held[:, active], 1e-300), 0, 1)
        undecided[:, active], held[:, active] = rng.binomial(undecided[:, active], shares), staying
        after = undecided[:, active].sum(axis=0)
        active = active[(after < before) & (after > 0)]
    found, errors = totals - undecided if steps_down else undecided
    return found, errors
