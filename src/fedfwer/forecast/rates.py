"""The power and the FWER of a procedure, under a true alternative and independent hypotheses."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import assert_never

import numpy as np

from fedfwer.calibrated import stepwise
from fedfwer.forecast.confirmatory import Families
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.truth import true_tables
from fedfwer.optimal.forms import form_of, hommel_rates
from fedfwer.optimal.groups import atoms_of
from fedfwer.procedure.corrections import Ranked
from fedfwer.procedure.corrections.confirmatory import Confirmatory
from fedfwer.procedure.corrections.ranked import (
    BenjaminiHochberg,
    BenjaminiYekutieli,
    Bonferroni,
    Hochberg,
    Holm,
    Hommel,
)
from fedfwer.procedure.rules import ModelAware, Procedure
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Cdf, Margins, Rate, Rates
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import float_below

_DRAWS = 20_000


def rates_under(procedure: Procedure, alternatives: Sequence[Alternative], prior: Prior) -> Rates:
    """Return the rates when each site has its alternative. Those of two rounds are those of the full data."""
    if isinstance(procedure, ModelAware):
        tables = true_tables(procedure.sums[0], dict(zip(procedure.sites, alternatives, strict=True)))
        masses = atoms_of(tables).grouped(procedure.policy.cuts)
        return form_of(procedure.policy, prior.n_hypotheses).rates(*masses, prior)
    margins, alpha = margins_of(procedure.on_full_data, alternatives), procedure.alpha
    match procedure.correction:
        case Bonferroni():
            return _single_step(margins, procedure.level, prior.n_hypotheses)
        case Holm() | Hochberg() | BenjaminiHochberg() | BenjaminiYekutieli() as correction:
            return _stepwise(margins, correction, alpha, prior)
        case Hommel():
            return hommel_rates(margins, alpha, prior)
        case Confirmatory() as correction:
            return Families(correction, margins, alpha, prior.n_hypotheses).rates(prior)
        case _ as unknown:
            assert_never(unknown)


def at_level(cdf: Cdf, level: Fraction) -> float:
    """Return the chance that a p-value with this distribution is at most the level."""
    return float(cdf(np.array([float_below(level)]))[0])


def _single_step(margins: Margins, threshold: Fraction, size: int) -> Rates:
    level, power = (at_level(cdf, threshold) for cdf in margins)
    counts = stepwise.shown_counts(size)
    fwer = {n: Rate(-math.expm1((size - n) * math.log1p(-level)) + 0.0) for n in counts[:-1]}
    return Rates(Rate(power), dict.fromkeys(counts[1:], Rate(power)), fwer)


def _stepwise(margins: Margins, correction: Ranked, alpha: float, prior: Prior) -> Rates:
    size, steps_down = prior.n_hypotheses, not correction.steps_up
    levels_at = partial(correction.levels, size=size, alpha=alpha)
    if size <= stepwise.EXACT_SIZE:
        null, alternative = (cdf(levels_at(np.arange(1, size + 1))) for cdf in margins)
        return Rates.summed(*stepwise.summed(null, alternative, steps_down=steps_down), prior)
    jumps = partial(stepwise.jumps, margins, levels_at, rng=np.random.default_rng(0), steps_down=steps_down)

    def fwer_stepping_down(n_false: Ints) -> Floats:
        """Return the chance that a true hypothesis passes the level that the false ones reach alone."""
        found_alone, _ = jumps(n_false, np.zeros_like(n_false))
        return -np.expm1((size - n_false) * np.log1p(-margins.null(levels_at(found_alone + 1))))

    fwer_of = fwer_stepping_down if steps_down else None
    return stepwise.simulated(lambda n_false: jumps(n_false, size - n_false), prior, _DRAWS, fwer_of)
