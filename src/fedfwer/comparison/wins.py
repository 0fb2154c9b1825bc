"""One site's case-level scores as majority-win p-values (Dubey and Huo 2026, the FeTS reanalysis).

The null is that a model strictly beats another on at most half of the site's population. For i.i.d. cases
the number of wins is then stochastically at most Bin(n, 1/2), so its upper tail is a valid p-value: 4 wins
in 5 cases give 6/32. A tie is no win, and stays in n. So does a case with a missing score, which can only
raise the p-value. Twice the smaller of the two directions' p-values is valid by the union bound.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from fedfwer.comparison.cases import Columns, FrameScores, Scores, scores_by_case
from fedfwer.study.family import check_identifiers, clean_identifiers
from fedfwer.study.pvalues import TINY
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import check_count
from fedfwer.support.numbers import float_above, show
from fedfwer.support.text import Printable, clean_name, counted, inert, listing, paragraphs, table, wrapped

if TYPE_CHECKING:
    import polars as pl

MAX_CLAIMS = 100_000
_MOST_SHOWN = 60
_BITS = 256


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
    """Return the checked names in sorted order, with numbers first and by size."""
    items = given.split(",") if isinstance(given, str) else given
    names = [clean_name(each) for each in items] if isinstance(items, Iterable) else []
    if not names or "" in names or len(set(names)) < len(names):
        raise FedfwerError(f"{flag} is {given!r}; list each name once, and leave none empty.")
    if marked := [name for name in names if name[0] in "=+-@#"]:
        raise FedfwerError(f"{flag}: {marked[0]!r} starts like a formula or a comment; rename it.")
    return sorted(names, key=lambda name: (len(name) if name.isdecimal() else math.inf, name))


def _relations(better: Any, metrics: Sequence[str]) -> dict[str, str]:
    """Return `>` or `<` for each metric, from any form of --better."""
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


class Outcome(NamedTuple):
    """The outcome for one claim. `pvalue` is text, which holds any size; it is None for a gap."""

    pvalue: str | None = None
    n_wins: int = 0
    n_losses: int = 0
    n_ties: int = 0
    n_missing: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable, Mapping[str, float]):
    """A mapping from each hypothesis to its p-value, with NaN for a gap. Get one from `compare_models`."""

    outcomes: Mapping[str, Outcome]
    remarks: tuple[str, ...] = ()

    def __getitem__(self, hypothesis: str) -> float:
        text = self.outcomes[hypothesis].pvalue
        return math.nan if text is None else max(float(text), TINY)

    def __iter__(self) -> Iterator[str]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def warnings(self) -> list[str]:
        return list(self.remarks)

    def to_frame(self) -> "pl.DataFrame":
        """Return a row for each hypothesis: its p-value, and the numbers of wins, losses, ties and missing cases."""
        import polars as pl

        rows = [(name, self[name], *outcome[1:]) for name, outcome in self.outcomes.items()]
        return pl.DataFrame(rows, schema=["hypothesis", *Outcome._fields], orient="row").fill_nan(None)

    def summary(self) -> str:
        rows = [
            [inert(name), _shown(text), *(f"{count:,}" for count in counts)]
            for name, (text, *counts) in itertools.islice(self.outcomes.items(), _MOST_SHOWN)
        ]
        more = [f"... and {len(self) - len(rows):,} more"] if len(self) > len(rows) else []
        caution = "These p-values are discrete and conservative: do not use the model-aware rule on them."
        return paragraphs(table(["hypothesis", *Outcome._fields], rows) + more, wrapped(caution))


def _shown(pvalue: str | None) -> str:
    if pvalue is None:
        return "gap"
    return pvalue if float(pvalue) < TINY else f"{float(pvalue):.3g}"


def compare_models(
    scores: Any = None,
    *,
    models: Iterable[object],
    focal: object = None,
    two_sided: bool = False,
    metrics: Iterable[object] | None = None,
    better: str | Mapping[str, str] | None = None,
    missing: str | None = None,
    case_column: str | None = None,
    model_column: str | None = None,
    metric_column: str | None = None,
    score_column: str | None = None,
) -> Comparison:
    """Test, at one site, whether a model strictly beats another in more than half of all cases.

    The result maps each hypothesis to its exact binomial p-value, rounded upwards, for `make_report`. It is
    valid if the cases are i.i.d., and each score depends on its own case only. Being discrete, it is
    conservative, so the model-aware rule must not be used on it.

    Parameters
    ----------
    scores
        A pandas or Polars frame, or a mapping of columns, long or wide (docs/model-comparison.md). Without
        it every p-value is a gap, and the result serves as the `hypotheses` of `make_protocol`.
    models, metrics
        The names of the models, and of the metrics or regions if there are several, in any order.
    focal
        The model to compare with each of the others. By default every ordered pair is compared.
    two_sided
        Make one claim for each pair: that one of the two, whichever it is, beats the other.
    better
        `higher` (the default) or `lower`, or a mapping from each metric to one of these.
    missing
        `conservative` (the default) counts a case that lacks a score as no win. `available` leaves it out,
        which is valid only when the lack does not depend on which model would win.
    case_column, model_column, metric_column, score_column
        The columns' names, where they are not `case`, `model`, `metric` or `region`, and `score`.

    Examples
    --------
    >>> scores = {"new": [0.9, 0.8, 0.7, 0.9, 0.6], "old": [0.8, 0.7, 0.6, 0.5, 0.6]}
    >>> dict(compare_models(scores, models=["new", "old"]))
    {'new>old': 0.1875, 'old>new': 1.0}
    """
    claims = claims_of(models, focal, metrics, better, two_sided=two_sided)
    if scores is None:
        return Comparison({claim.name: Outcome() for claim in claims})
    columns = Columns(case_column, model_column, metric_column, score_column)
    return comparison_of(claims, FrameScores(scores), columns, missing)


def comparison_of(
    claims: Sequence[Claim], scores: Scores, columns: Columns, missing: str | None
) -> Comparison:
    """Return each claim's outcome on these scores, with warnings about ties and missing scores."""
    if missing not in (None, "conservative", "available"):
        raise FedfwerError(f"--missing is {missing!r}, but must be conservative or available.")
    models = list(dict.fromkeys(name for claim in claims for name in (claim.model, claim.other)))
    metrics = list(dict.fromkeys(claim.metric for claim in claims))
    by_case, warnings = scores_by_case(scores, columns, models, metrics)
    outcomes = {}
    for claim in claims:
        one, other = by_case[claim.model, claim.metric], by_case[claim.other, claim.metric]
        higher, lower, ties = (int(each.sum()) for each in (one > other, one < other, one == other))
        wins, losses = (lower, higher) if claim.relation == "<" else (higher, lower)
        n_scored = wins + losses + ties
        n_cases = n_scored if missing == "available" else len(one)
        is_two_sided = claim.relation == "<>"
        tail = 2 * upper_tail(max(wins, losses), n_cases) if is_two_sided else upper_tail(wins, n_cases)
        text = text_above(min(tail, Fraction(1))) if n_scored else None
        outcomes[claim.name] = Outcome(text, wins, losses, ties, len(one) - n_scored)
    lack = "They count as no win, which is valid whatever the cause, but costs power."
    if missing == "available":
        lack = "They were left out, which is valid only if the lack does not depend on which model would win."
    tied = "ties in half or more of the cases. A tie is no win, so neither model can win a majority."
    usable = {name: each for name, each in outcomes.items() if each.pvalue is not None}
    gaps = [name for name in outcomes if name not in usable]
    remarks = {
        "no case with both scores, and a gap for a p-value.": gaps,
        f"cases that lack a score. {lack}": [name for name, each in usable.items() if each.n_missing],
        tied: [name for name, each in usable.items() if each.n_ties >= each.n_wins + each.n_losses],
    }
    for text, names in remarks.items():
        if names:
            subject = counted(len(names), "comparison has", "comparisons have")
            warnings.append(f"{scores.place} ({listing(names, 3)}): {subject} {text}")
    return Comparison(outcomes, tuple(warnings))


def upper_tail(wins: int, n: int) -> Fraction:
    """Return P(Bin(n, 1/2) >= wins): exact up to 256 cases and at 1/2, and otherwise above by under 2^-200 of it."""
    from flint import fmpz

    if 2 * wins == n + 1:
        return Fraction(1, 2)
    is_upper = 2 * wins > n
    # Sum the smaller tail in units of 2^shift. Floor division of negated terms rounds them upwards.
    start, sign = (wins, -1) if is_upper else (n - wins + 1, 1)
    first = int(fmpz.bin_uiui(n, start))
    shift = max(first.bit_length() - _BITS, 0)
    term, total = sign * first >> shift, 0
    for count in range(start, n + 1):
        if abs(term) <= 1:  # The terms only fall, and the last is 1 when nothing was rounded.
            total += term * (n + 1 - count if is_upper else 1)
            break
        total += term
        term = term * (n - count) // (count + 1)
    smaller = Fraction(abs(total), 1 << (n - shift))
    return smaller if is_upper else 1 - smaller


def text_above(pvalue: Fraction) -> str:
    """Return text that is at least `pvalue`, both as a decimal and as the float that it is read as."""
    if float(pvalue) > TINY:
        above = float_above(pvalue)
        return show(above if above >= pvalue else math.nextafter(above, 1))
    # The margin covers the round-off of these logarithms, and of those that the reader takes.
    size = math.log10(pvalue.numerator) - math.log10(pvalue.denominator) + 1e-7
    return f"{math.ceil(10 ** (size % 1) * 1e5) / 1e5:.5f}e{math.floor(size)}"
