"""How long the shortlist will be, before any data is seen. The chances are at Bonferroni's level, without gaps."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fedfwer.forecast.lattice import AddUp, law_in_quarters, spread
from fedfwer.forecast.weighted import chance_with_classes
from fedfwer.procedure.encodings.base import Side
from fedfwer.procedure.rules import OneRound, TwoRounds, Weighted
from fedfwer.study.options.alternatives import Alternative, Normal
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.text import counted

_POINTS = 2**12
_MOST_UNSIGNED, _FEW = 0.01, 5
"""Withholding signs has lost its point once this share of the true hypotheses, and more than a few, are listed."""


def expected_shortlist(procedure: TwoRounds) -> float:
    """Return the average number of hypotheses on the shortlist when all are true."""
    return procedure.n_hypotheses * chance_listed(procedure)


def chance_listed(procedure: TwoRounds, alternatives: Sequence[Alternative] | None = None) -> float:
    """Return the chance that one hypothesis is on the shortlist. Without `alternatives` it is true."""
    if procedure.encoding.weighted_by:
        return chance_with_classes(procedure, alternatives)
    return chance_shortlisted(
        replace(procedure.on_full_data, encoding=procedure.encoding),
        procedure.released.values(),
        alternatives,
    )


def chance_shortlisted(
    full: OneRound,
    maps: Iterable[ReportMap],
    alternatives: Sequence[Alternative] | None = None,
    add_up: AddUp = law_in_quarters,
) -> float:
    """Return the chance that the best ends of these maps' cells reach the full data's cutoff.

    Without `alternatives` the hypothesis is true, and then both sides have the same chance. Without signs, both
    list the very same hypotheses.
    """
    sides = full.encoding.sides[:1] if full.encoding.withholds_signs else full.encoding.sides
    scorings = [cast("Weighted", full.sums[0].by_site[site])._replace(sites=()) for site in full.sites]
    kinds = Counter(zip(maps, scorings, alternatives or [Normal(0.0)] * len(scorings), strict=True))
    if alternatives is None:
        return min(len(sides) * _chance(full, kinds, sides[0], add_up), 1.0)
    return min(sum(_chance(full, kinds, side, add_up) for side in sides), 1.0)


def _chance(
    full: OneRound, kinds: Counter[tuple[ReportMap, Weighted, Alternative]], side: Side, add_up: AddUp
) -> float:
    """Return the chance for one side: some site is in its outermost cell, or else the others' sum is large."""
    counts = list(kinds.values())
    scores = [scoring.at_ends(full.encoding, cells, "best")[1:] for cells, scoring, _ in kinds]
    masses = {
        (cells, truth): full.encoding.cell_chances(truth, side, cells)
        for cells, truth in {(cells, truth) for cells, _, truth in kinds}
    }
    lowest = sum(count * each[-1] for count, each in zip(counts, scores, strict=True))
    n_points = max(_POINTS, 2 ** (256 * kinds.total()).bit_length())
    step = max(sum(count * np.ptp(each) for count, each in zip(counts, scores, strict=True)), 1e-9)
    step /= n_points - 1 - kinds.total()
    sites, log_inside = [], 0.0
    for own, ((cells, _, truth), count) in zip(scores, kinds.items(), strict=True):
        places, chances = (own - own[-1]) / step, masses[cells, truth]
        sites.append((spread(places, chances[1:], int(places.max()) + 2), count))
        log_inside += count * math.log1p(-min(chances[0], 1 - 1e-16))
    first = max(math.ceil(((full.sums[0].real_cutoff or 0.0) - lowest) / step), 0)
    return max(float(add_up(sites, n_points)[first:].sum()), 0.0) - math.expm1(log_inside)


def length_warnings(procedure: TwoRounds) -> list[str]:
    """Warn when true hypotheses alone may take half of the list's room."""
    if procedure.longest_list >= procedure.n_hypotheses and not procedure.encoding.withholds_signs:
        return []
    expected = expected_shortlist(procedure)
    if procedure.encoding.withholds_signs and expected > max(_MOST_UNSIGNED * procedure.n_hypotheses, _FEW):
        return [
            f"{len(procedure.sites):,} sites are too many for --withhold-signs: without signs, about "
            f"{expected / procedure.n_hypotheses:.1%} of the true hypotheses ({expected:,.0f}) will be listed, and "
            "their results sent in full, or else the list will be cut. Use --report masked."
        ]
    likely = expected + 3 * math.sqrt(expected)
    if min(2 * likely, procedure.n_hypotheses) <= procedure.longest_list:
        return []
    true = counted(max(round(expected), 1), "true hypothesis", "true hypotheses")
    return [
        f"--follow-up {procedure.longest_list:,} is likely to be too small: about {true} will be "
        f"listed, besides the findings. A list that is cut stays valid, but is not exact. Allow at least "
        f"{min(math.ceil(2 * likely) + 1, procedure.n_hypotheses):,}, or use more cells."
    ]
