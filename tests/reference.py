"""Slow, plain references that share no code with the product."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
from scipy import optimize, stats


def uniform_edges(n_cells):
    return [Fraction(cell, n_cells) for cell in range(1, n_cells)]


def fisher_tails(edges_by_site):
    """For each product of the cells' upper edges, the exact null chance of one as small."""
    law = {Fraction(1): Fraction(1)}
    for edges in edges_by_site:
        ends = [Fraction(0), *edges, Fraction(1)]
        previous, law = law, defaultdict(Fraction)
        for product, mass in previous.items():
            for low, high in itertools.pairwise(ends):
                law[product * high] += mass * (high - low)
    products = sorted(law)
    return dict(zip(products, itertools.accumulate(law[each] for each in products), strict=True))


def cell_masses(edges, alternative=None):
    """The cells' probabilities under the null, or under `beta:THETA` or `normal:SHIFT`."""
    ends = np.array([0, *edges, 1], dtype=float)
    if alternative is None:
        return np.diff(ends)
    kind, value = alternative.split(":")
    if kind == "beta":
        return np.diff(stats.beta(1, float(value)).cdf(ends))
    return np.diff(stats.norm.sf(stats.norm.isf(ends) - float(value)))


def joint_masses(edges_by_site, alternatives):
    """The probability of each vector of cells, in the order of itertools.product."""
    found = np.ones(1)
    for edges, alternative in zip(edges_by_site, alternatives, strict=True):
        found = np.outer(found, cell_masses(edges, alternative)).ravel()
    return found


def midpoints(edges):
    ends = np.array([0, *edges, 1], dtype=float)
    return (ends[1:] + ends[:-1]) / 2


def configurations(size):
    return list(itertools.product((False, True), repeat=size))


def array_masses(null, alternative, is_false):
    """The probability of each array of reports, when these hypotheses are false."""
    found = np.ones(1)
    for flag in is_false:
        found = np.outer(found, alternative if flag else null).ravel()
    return found


def brute_force_power(null, alternative, prior, alpha):
    """The linear program over every array of reports, set of rejections and configuration."""
    size = len(prior)
    sets = np.array(configurations(size))
    gains, errors = 0, []
    for is_false in sets:
        masses, count = array_masses(null, alternative, is_false), is_false.sum()
        if count:
            gains += prior[count - 1] / math.comb(size, count) * np.outer(masses, sets @ (is_false / count))
        errors.append(np.outer(masses, (sets & ~is_false).any(axis=1)).ravel())
    one_each = np.kron(np.eye(len(null) ** size), np.ones(len(sets)))
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    limits = [alpha] * len(errors)
    return -optimize.linprog(
        -gains.ravel(), errors, limits, one_each, np.ones(len(one_each)), options=tight
    ).fun


def likelihood_ratio_test(edges, alternative, n_sites, level):
    """The power and the level of the most powerful test without a draw, at equal sites."""
    null, found = cell_masses(edges), cell_masses(edges, alternative)
    counts = np.zeros((1, 0), np.int8)
    for _ in range(len(null) - 1):
        room = n_sites + 1 - counts.sum(axis=1)
        added = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
        counts = np.column_stack([np.repeat(counts, room, axis=0), added.astype(np.int8)])
    counts = np.column_stack([counts, (n_sites - counts.sum(axis=1)).astype(np.int8)])
    factorials = np.array([math.lgamma(n + 1) for n in range(n_sites + 1)])
    logs = [
        factorials[-1]
        + sum(n * math.log(mass) - factorials[n] for n, mass in zip(counts.T, masses, strict=True))
        for masses in (null, found)
    ]
    order = np.argsort(logs[0] - logs[1])
    levels, powers = (np.cumsum(np.exp(each[order])) for each in logs)
    last = np.searchsorted(levels, level, side="right") - 1
    return powers[last], levels[last]
