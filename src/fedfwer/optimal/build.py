"""From the sites' tables to a stored policy: the exact optimum where it fits, and otherwise the best of three forms."""

from functools import lru_cache

from msgspec.structs import replace

from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal import candidates
from fedfwer.optimal.groups import atoms_of, boundaries, most_groups
from fedfwer.study.options.numbers import Prior
from fedfwer.study.settings import Policy
from fedfwer.support import limits
from fedfwer.support.threads import one_thread

_FINE_UNIT = 1e-11


@lru_cache(maxsize=8)
@one_thread()
def build_policy(
    tables: tuple[ScoreTable, ...],
    unit: float,
    prior: Prior,
    level: float,
    *,
    deterministic_core: bool = False,
) -> Policy:
    """The best policy within the limits on size.

    Its `power_upper` is left at 1 when the centre has merged anything that differs in likelihood ratio.
    """
    atoms, size = atoms_of(tables), prior.n_hypotheses
    task = candidates.Task(tables, atoms, boundaries(atoms.sums * unit), prior, level, deterministic_core)
    if not fits_unmerged(len(task.allowed) + 1, size):
        return _best_form(task)
    optimum = candidates.unmerged(task)
    is_fine = unit < _FINE_UNIT or not any(any(each.scores) for each in tables)
    upper = optimum.power_upper if is_fine and not any(each.is_cut_at_centre for each in tables) else 1.0
    # The core of the optimum can be far from optimal. It is kept unless even Hommel's rule does better.
    if deterministic_core and size > 1 and (simple := candidates.hommel(task, optimum.power)):
        optimum = max(simple, candidates.by_count(task) or simple, key=lambda each: each.power)
    return replace(optimum, power_upper=max(upper, optimum.power))


def fits_unmerged(n_atoms: int, size: int) -> bool:
    """Whether the program over all profiles of atoms is within the limits."""
    if size > limits.MAX_PROFILE_HYPOTHESES:
        return False
    caps = limits.MAX_MODEL_AWARE_PROFILES, limits.MAX_MODEL_AWARE_COEFFICIENTS
    return size == 1 or n_atoms <= most_groups(size, *caps)


def _best_form(task: candidates.Task) -> Policy:
    """The quickest form comes first, since its power lets the others stop as soon as they cannot reach it."""
    best = candidates.by_count(task) or candidates.lottery(task)
    for candidate in (candidates.merged, candidates.hommel):
        found = candidate(task, best.power)
        best = found if found is not None and found.power >= best.power else best
    return best
