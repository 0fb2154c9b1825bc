"""The family of a model comparison: which model is claimed to beat which, on what metric."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fedfwer.study.family import check_identifiers, clean_identifiers
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import check_count
from fedfwer.support.text import clean_name, listing

MAX_CLAIMS = 100_000


class Claim(NamedTuple):
    """That `model` has the higher (`>`) or lower (`<`) score in most cases, or that either has (`<>`)."""

    metric: str
    model: str
    relation: str
    other: str

    @property
    def name(self) -> str:
        pair = f"{self.model}{self.relation}{self.other}"
        return f"{self.metric}:{pair}" if self.metric else pair


def claims_of(models: Any, focal: Any, metrics: Any, better: Any, *, two_sided: bool) -> list[Claim]:
    """Return the family, in an order and with names that depend on no table and on no order of the options."""
    models, metrics = _names(models, "--models"), [""] if metrics is None else _names(metrics, "--metrics")
    if len(models) < 2:
        raise FedfwerError(f"--models names only {models[0]!r}; give at least two, as in new,old.")
    focal = None if focal is None else clean_name(focal)
    if focal not in (None, *models):
        raise FedfwerError(f"--focal is {focal!r}, but must be one of --models: {listing(models)}.")
    if two_sided and better is not None:
        raise FedfwerError("--better has no effect with --two-sided, which tests both ways; leave it out.")
    count_pairs = math.comb if two_sided else math.perm
    n_pairs = count_pairs(len(models), 2) if focal is None else len(models) - 1
    check_count("comparisons", n_pairs * len(metrics), MAX_CLAIMS)
    if two_sided:
        relations = dict.fromkeys(metrics, "<>")
        pairs = [pair for pair in itertools.combinations(models, 2) if focal in (None, *pair)]
    else:
        relations = _relations("higher" if better is None else better, metrics)
        pairs = [pair for pair in itertools.permutations(models, 2) if focal in (None, pair[0])]
    claims = [Claim(metric, one, relations[metric], other) for metric in metrics for one, other in pairs]
    check_identifiers(clean_identifiers(claim.name for claim in claims), "the comparisons")
    return claims


def _names(given: Any, flag: str) -> list[str]:
    items = given.split(",") if isinstance(given, str) else given
    names = [clean_name(each) for each in items] if isinstance(items, Iterable) else []
    if not names or "" in names or len(set(names)) < len(names):
        raise FedfwerError(f"{flag} is {given!r}; list each name once, and leave none empty.")
    if marked := [name for name in names if name[0] in "=+-@#"]:
        raise FedfwerError(f"{flag}: {marked[0]!r} starts like a formula or a comment; rename it.")
    return sorted(names, key=lambda name: (len(name) if name.isdecimal() else math.inf, name))


def _relations(better: Any, metrics: Sequence[str]) -> dict[str, str]:
    if isinstance(better, Mapping):
        pairs = [(clean_name(metric), clean_name(side)) for metric, side in better.items()]
    elif isinstance(better, str) and "=" not in better:
        pairs = [(metric, better) for metric in metrics]
    else:
        items = (each.rpartition("=") for each in str(better).split(","))
        pairs = [(clean_name(metric), clean_name(side)) for metric, _, side in items]
    sides = dict(pairs)
    if len(pairs) != len(metrics) or any(sides.get(each) not in ("higher", "lower") for each in metrics):
        raise FedfwerError(
            f"--better is {better!r}; give higher or lower, or one for each of --metrics, as in "
            "dice=higher,hd95=lower."
        )
    return {metric: ">" if side == "higher" else "<" for metric, side in pairs}
