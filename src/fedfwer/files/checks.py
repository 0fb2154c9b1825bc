"""Checks on the numbers of a protocol, which a person or another program may have written.

That its fields fit together is settled by compiling them.
"""

import math
import re
from functools import lru_cache

import numpy as np

from fedfwer.calibrated.laws import CellLaw
from fedfwer.calibrated.null import ScoreTable
from fedfwer.files.policies import check_level, check_policy
from fedfwer.procedure.compile import compile
from fedfwer.procedure.rules import ModelAware
from fedfwer.procedure.statistics.evalues import Calibrator, ThresholdCalibrator
from fedfwer.procedure.sums import Group, Sum
from fedfwer.study.options.numbers import check_alpha
from fedfwer.study.options.sites import check_sites
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError, InvalidMapError, require
from fedfwer.support.numbers import exact

REMEDY = "make the protocol again with `fedfwer init`, and do not edit it by hand."
_MOST_PARTS = 16
_STALE = (
    "The protocol's cutoff does not fit its level and cells, so it was edited after `init`. The decisions do "
    "not use that cutoff, but the guarantee needs a design that was fixed before the data."
)


def check_form(settings: Settings, n_hypotheses: int) -> None:
    """Refuse settings that do not compile, or whose numbers are out of range. This is quick."""
    check_alpha(settings.alpha)
    require(check_sites(settings.sites) == settings.sites, "a site's name has stray spaces")
    for unit in (settings.unit, *(part.unit for part in settings.parts)):
        require(1e-300 < unit < 1e100, f"the unit is {unit}, but must be positive and finite")
    require(math.isfinite(settings.real_cutoff or 0), "real_cutoff must be finite")
    require(settings.direction == "either" or not settings.missing_assumed, "missing_assumed needs either")
    sizes = settings.sample_sizes
    are_sizes = len(sizes) in (0, len(settings.sites)) and all(0 < size < math.inf for size in sizes)
    require(are_sizes, "each site needs a positive sample size")
    if settings.parts:
        _check_parts(settings)
    procedure = compile(settings, n_hypotheses)
    for each in procedure.sums:
        for group, stored in zip(each.groups, settings.maps, strict=True):
            if isinstance(procedure, ModelAware):
                fault = _fault_in_model(group, stored.alternative)
            else:
                fault = _fault_in_scores(each, group)
            if fault:
                raise InvalidMapError(f"the map of {group.sites[0]}: {fault}")
        largest = sum(len(table.sites) * max(map(abs, table.scores)) for table in each.tables)
        require(
            max(largest, abs(each.cutoff or 0)) < 2**60, "the scores and the cutoff must stay below 2**60"
        )
    if isinstance(procedure, ModelAware):
        check_policy(settings, procedure.policy, n_hypotheses)


def _check_parts(settings: Settings) -> None:
    parts = settings.parts
    require(len(parts) <= _MOST_PARTS, f"there can be at most {_MOST_PARTS} parts")
    require(len(settings.sites) > 1, "parts need two sites at least")
    names = {each.name for each in parts if re.fullmatch("[a-z][a-z0-9 -]{0,39}", each.name)}
    require(len(names) == len(parts), "each part needs a short name of its own, in lower case")
    require(
        all(1e-9 <= each.share <= 1 for each in parts) and sum(exact(each.share) for each in parts) <= 1,
        "the parts' shares must be positive and add up to at most 1",
    )


def _fault_in_model(group: Group, alternative: str | None) -> str | None:
    assert isinstance(group, ScoreTable)
    masses = group.probabilities
    is_law = len(masses) == group.cells.n_cells and all(0 <= mass <= 1 for mass in masses)
    if not is_law or abs(math.fsum(masses) - 1) >= 1e-12:
        return "the probabilities must add up to 1"
    return None if alternative else "it must name its alternative"


def _fault_in_scores(total: Sum, group: Group) -> str | None:
    if not isinstance(group, ScoreTable):
        return None if 1e-300 < group.weight < 1e6 else "the weight must be positive and below a million"
    if list(group.scores) != sorted(group.scores, reverse=True):
        return "scores must not rise with the cell"
    if group.probabilities:
        return "the null-calibrated rule takes no probabilities"
    if isinstance(total.statistic, Calibrator):
        # An e-value is not calibrated afterwards, so its scores must be the right ones.
        (right,) = total.statistic.cell_scores([], [group.cells], 1.0)
        stored = np.array(group.scores, dtype=float) * total.unit
        is_whole = total.unit == 1 or not isinstance(total.statistic, ThresholdCalibrator)
        if not (is_whole and np.allclose(stored, right.real, rtol=0, atol=1e-6)):
            return "these are not the calibrator's scores"
    return None


@lru_cache(maxsize=4)
def recheck(settings: Settings, n_hypotheses: int) -> tuple[str, ...]:
    """Refuse a policy that does not keep its level, and return a warning if a cutoff is stale."""
    procedure = compile(settings, n_hypotheses)
    if not isinstance(procedure, ModelAware):
        level = procedure.alpha / n_hypotheses
        return (
            () if all(_cutoff_fits(each, level * float(each.share)) for each in procedure.sums) else (_STALE,)
        )
    try:
        check_level(settings, procedure)
    except FedfwerError as error:
        raise FedfwerError(f"{error}; {REMEDY}") from None
    return ()


def _cutoff_fits(total: Sum, level: float) -> bool:
    if total.cutoff is None or not isinstance(total.law, CellLaw):
        return True
    null = total.law.null
    rows = np.searchsorted(null.atoms, [total.cutoff - 1, total.cutoff])
    below, at = (null.pvalues[row] if row < len(null.atoms) else 0.0 for row in rows)
    return bool(below * (1 + 1e-9) > level >= at * (1 - 1e-9))
