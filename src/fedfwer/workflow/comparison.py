"""One site's case-level scores as majority-win p-values (Dubey and Huo 2026, the FeTS reanalysis).

The null is that a model strictly beats another on at most half of the site's population. For i.i.d. cases
the number of wins is then stochastically at most Bin(n, 1/2), so its upper tail is a valid p-value: 4 wins
in 5 cases give 6/32. A tie is no win, and stays in n. So does a case with a missing score, which can only
raise the p-value. Twice the smaller of the two directions' p-values is valid by the union bound.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fedfwer.study.arrays import Floats
from fedfwer.study.errors import FedfwerError
from fedfwer.study.family import check_identifiers, clean_identifiers, clean_name
from fedfwer.study.limits import check_count
from fedfwer.study.numbers import counted, float_above, listing, show
from fedfwer.study.pvalues import TINY
from fedfwer.study.summary import Printable, inert, paragraphs, table, wrapped
from fedfwer.workflow.inputs import numbers_of

if TYPE_CHECKING:
    import polars as pl

MAX_CLAIMS = 100_000
_CASE_COLUMNS = ("case", "case_id", "patient", "patient_id", "subject", "subject_id", "id", "index")
_MODEL_COLUMNS = ("model", "model_id", "model_name", "algorithm", "method")
_SITE_COLUMNS = ("site", "site_id", "institution", "hospital", "centre", "center")
_SUMMARIES = ("total", "sum", "mean", "average", "median", "std", "sd")
_BITS = 256
_MOST_SHOWN = 60


class Claim(NamedTuple):
    """That `model` has the higher (`>`) or lower (`<`) score in most cases, or that either has (`<>`)."""

    metric: str
    model: str
    relation: str
    other: str

    @property
    def name(self) -> str:
        return f"{self.metric}{':' * bool(self.metric)}{self.model}{self.relation}{self.other}"


class Tally(NamedTuple):
    """The outcome for one claim. `pvalue` is text, which holds any size; it is None for a gap."""

    pvalue: str | None = None
    n_wins: int = 0
    n_losses: int = 0
    n_ties: int = 0
    n_missing: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable, Mapping[str, float]):
    """A mapping from each hypothesis to its p-value, with NaN for a gap. Get one from `compare_models`."""

    tallies: Mapping[str, Tally]
    remarks: tuple[str, ...] = ()

    def __getitem__(self, hypothesis: str) -> float:
        text = self.tallies[hypothesis].pvalue
        return math.nan if text is None else max(float(text), TINY)

    def __iter__(self) -> Iterator[str]:
        return iter(self.tallies)

    def __len__(self) -> int:
        return len(self.tallies)

    @property
    def warnings(self) -> list[str]:
        return list(self.remarks)

    def to_frame(self) -> pl.DataFrame:
        """A row for each hypothesis: its p-value, and the numbers of wins, losses, ties and missing cases."""
        import polars as pl

        rows = [(name, self[name], *tally[1:]) for name, tally in self.tallies.items()]
        return pl.DataFrame(rows, schema=["hypothesis", *Tally._fields], orient="row").fill_nan(None)

    def summary(self) -> str:
        rows = []
        for name, (text, *counts) in itertools.islice(self.tallies.items(), _MOST_SHOWN):
            pvalue = "gap" if text is None else text if float(text) < TINY else f"{float(text):.3g}"
            rows.append([inert(name), pvalue, *(f"{count:,}" for count in counts)])
        more = [f"... and {len(self) - len(rows):,} more"] * (len(self) > len(rows))
        caution = "These p-values are discrete and conservative: do not use the model-aware rule on them."
        return paragraphs(table(["hypothesis", *Tally._fields], rows) + more, wrapped(caution))


class Scores(typing.Protocol):
    """A table of scores. `rows` numbers them for messages, and `flag` is the option that names a column."""

    @property
    def place(self) -> str: ...
    @property
    def names(self) -> list[str]: ...
    @property
    def rows(self) -> pl.Series: ...
    def text(self, name: str, flag: str = ...) -> pl.Series: ...
    def numbers(self, name: str, flag: str = ...) -> Floats: ...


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
    claims = claims_of(models, focal, two_sided, metrics, better)
    if scores is None:
        return Comparison({claim.name: Tally() for claim in claims})
    columns = Columns(case_column, model_column, metric_column, score_column)
    return comparison_of(claims, _Frame(scores), columns, missing)


def claims_of(models: Any, focal: Any, two_sided: bool, metrics: Any, better: Any) -> list[Claim]:
    """The family, in an order and with names that depend on no table and on no order of the options."""
    models, metrics = _names(models, "--models"), [""] if metrics is None else _names(metrics, "--metrics")
    if len(models) < 2:
        raise FedfwerError(f"--models names only {models[0]!r}; give at least two, as in new,old.")
    focal = None if focal is None else clean_name(focal)
    if focal not in (None, *models):
        raise FedfwerError(f"--focal is {focal!r}, but must be one of --models: {listing(models)}.")
    if two_sided and better is not None:
        raise FedfwerError("--better has no effect with --two-sided, which tests both ways; leave it out.")
    n_each = len(models) // (1 + two_sided) if focal is None else 1
    check_count("comparisons", n_each * (len(models) - 1) * len(metrics), MAX_CLAIMS)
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
    if isinstance(better, str) and "=" not in better:
        pairs = [(metric, better) for metric in metrics]
    else:
        is_mapping = isinstance(better, Mapping)
        items = (
            better.items() if is_mapping else (each.rpartition("=")[::2] for each in str(better).split(","))
        )
        pairs = [(clean_name(metric), clean_name(side)) for metric, side in items]
    sides = dict(pairs)
    if len(pairs) != len(metrics) or any(sides.get(each) not in ("higher", "lower") for each in metrics):
        raise FedfwerError(
            f"--better is {better!r}; give higher or lower, or one for each of --metrics, as in "
            "dice=higher,hd95=lower."
        )
    return {metric: ">" if side == "higher" else "<" for metric, side in pairs}


def comparison_of(
    claims: Sequence[Claim], scores: Scores, columns: Columns, missing: str | None
) -> Comparison:
    if missing not in (None, "conservative", "available"):
        raise FedfwerError(f"--missing is {missing!r}, but must be conservative or available.")
    by_case, warnings = _by_case(claims, scores, columns)
    tallies = {}
    for claim in claims:
        one, other = by_case[claim.model, claim.metric], by_case[claim.other, claim.metric]
        higher, lower, ties = (
            int(np.count_nonzero(each)) for each in (one > other, one < other, one == other)
        )
        wins, losses = (lower, higher) if claim.relation == "<" else (higher, lower)
        n_scored = wins + losses + ties
        n_cases = n_scored if missing == "available" else len(one)
        tail = 2 * _tail(max(wins, losses), n_cases) if claim.relation == "<>" else _tail(wins, n_cases)
        text = _text_above(min(tail, Fraction(1))) if n_scored else None
        tallies[claim.name] = Tally(text, wins, losses, ties, len(one) - n_scored)
    lack = "They count as no win, which is valid whatever the cause, but costs power."
    if missing == "available":
        lack = "They were left out, which is valid only if the lack does not depend on which model would win."
    tied = "ties in half or more of the cases. A tie is no win, so neither model can win a majority."
    usable = {name: each for name, each in tallies.items() if each.pvalue is not None}
    remarks = {
        "no case with both scores, and a gap for a p-value.": [
            name for name in tallies if name not in usable
        ],
        f"cases that lack a score. {lack}": [name for name, each in usable.items() if each.n_missing],
        tied: [name for name, each in usable.items() if each.n_ties >= each.n_wins + each.n_losses],
    }
    for text, names in remarks.items():
        subject = counted(len(names), "comparison has", "comparisons have")
        warnings += [f"{scores.place} ({listing(names, 3)}): {subject} {text}"] * bool(names)
    return Comparison(tallies, tuple(warnings))


def _tail(wins: int, n: int) -> Fraction:
    """P(Bin(n, 1/2) >= wins): exact up to 256 cases and at 1/2, and otherwise above it by under 2^-200 of it."""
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


def _text_above(pvalue: Fraction) -> str:
    """Text that is at least `pvalue`, both as a decimal and as the float that it is read as."""
    if float(pvalue) > TINY:
        above = float_above(pvalue)
        return show(above if above >= pvalue else math.nextafter(above, 1))
    # The margin covers the round-off of these logarithms, and of those that the reader takes.
    size = math.log10(pvalue.numerator) - math.log10(pvalue.denominator) + 1e-7
    return f"{math.ceil(10 ** (size % 1) * 1e5) / 1e5:.5f}e{math.floor(size)}"


class Columns(NamedTuple):
    """The columns that the user named. The rest are found from the header."""

    case: str | None = None
    model: str | None = None
    metric: str | None = None
    score: str | None = None


def _by_case(
    claims: Sequence[Claim], scores: Scores, columns: Columns
) -> tuple[dict[tuple[str, str], Floats], list[str]]:
    """For each model and metric, a score for every case of the table, with NaN where it has none."""
    models = list(dict.fromkeys(name for claim in claims for name in (claim.model, claim.other)))
    metrics = list(dict.fromkeys(claim.metric for claim in claims))
    keys, warnings = _keys(scores, columns, models, metrics)
    _check_cases(scores, keys)
    cases = keys["case"].rank("dense").to_numpy().astype(np.intp) - 1
    groups = keys.with_row_index().partition_by("model", "metric", as_dict=True)
    labels = {key: keys[key].unique().sort().to_list() for key in ("model", "metric")}
    by_case: dict[tuple[str, str], Floats] = {}
    read, used = functools.cache(scores.numbers), set()
    for model, metric in itertools.product(models, metrics):
        # What the rows do not say of a model and a metric, the name of a column does.
        in_column, in_rows = (metric, "") if labels["metric"] == [""] else ("", metric)
        if in_rows not in labels["metric"] and ":" in metric:
            in_column, in_rows = metric.split(":", 1)
        wanted = {"model": "" if labels["model"] == [""] else model, "metric": in_rows}
        for key, label in wanted.items():
            if label not in labels[key]:
                raise FedfwerError(
                    f"{scores.place}: no row has the {key} {label!r}, only {listing(labels[key])}. Correct "
                    f"--{key}s, or add a row with an empty score if this site has none."
                )
        column = _score_column(scores, "" if wanted["model"] else model, in_column, columns.score)
        if (column, *wanted.values()) in used:
            raise FedfwerError(
                f"{scores.place}: column {column!r} fits two models or metrics; give each its own."
            )
        used.add((column, *wanted.values()))
        by_case[model, metric] = np.full(int(cases.max()) + 1, np.nan)
        if (group := groups.get(tuple(wanted.values()))) is not None:
            rows = group["index"].to_numpy()
            by_case[model, metric][cases[rows]] = read(column, "--score-column")[rows]
    return by_case, warnings


def _keys(
    scores: Scores, columns: Columns, models: list[str], metrics: list[str]
) -> tuple[pl.DataFrame, list[str]]:
    """Each row's case, model and metric, and warnings. The last two are empty where columns are named for them."""
    import polars as pl

    if columns.metric is not None and not metrics[0]:
        raise FedfwerError(
            "--metric-column needs --metrics, the names to take from it; give both or neither."
        )
    in_header = _find(scores, f"{models[0]}_{metrics[0]}", f"{metrics[0]}_{models[0]}")
    case = columns.case or _find(scores, *_CASE_COLUMNS)
    model = columns.model or (
        None if in_header or _find(scores, models[0]) else _find(scores, *_MODEL_COLUMNS)
    )
    kinds = columns.metric.split(":") if columns.metric else []
    if metrics[0] and not (kinds or in_header or _find(scores, metrics[0])):
        kinds = [name for key in ("metric", "region") if (name := _find(scores, key))]
    if case is None and (model or kinds):
        raise _no_column(scores, "that names the cases", "pick it with --case-column")
    cases = scores.rows.cast(pl.String) if case is None else _labels(scores, case, "--case-column")
    blank = cases.str.head(0)
    parts = [_labels(scores, name, "--metric-column") for name in kinds] or [blank]
    keys = pl.select(
        case=cases,
        model=_labels(scores, model, "--model-column") if model else blank,
        metric=pl.concat_str(parts, separator=":"),
    )
    warnings = []
    if case is None and len(scores.names) > len(models) * len(metrics):
        warnings.append(
            "each row was taken as a case; name their column with --case-column to have repeats found."
        )
    if (unit := _find(scores, *_CASE_COLUMNS[2:6])) and scores.text(unit).n_unique() < cases.n_unique():
        warnings.append(
            f"some cases share a {unit!r}. The p-values need independent cases; keep one for each."
        )
    if (site := _find(scores, *_SITE_COLUMNS)) and scores.text(site).drop_nulls().n_unique() > 1:
        warnings.append(
            f"column {site!r} names several sites, whose cases were pooled; give one site's rows only."
        )
    return keys, [f"{scores.place}: {text}" for text in warnings]


def _find(scores: Scores, *candidates: str) -> str | None:
    """The column with the first of these names: exactly, or else in another case or with other separators."""

    def loose(name: str) -> str:
        return re.sub(r"[\s_.:-]|(?<=[a-z])(?=ID$|Id$)", "_", name).casefold()

    for wanted in candidates:
        found = [name for name in scores.names if name == wanted]
        found = found or [name for name in scores.names if loose(name) == loose(wanted)]
        if len(found) > 1:
            raise FedfwerError(f"{scores.place}: the columns {listing(found)} are named alike; rename one.")
        if found:
            return found[0]
    return None


def _score_column(scores: Scores, model: str, metric: str, given: str | None) -> str:
    if not (model or metric):
        if found := given or _find(scores, "score", "value"):
            return found
        raise _no_column(scores, "of scores", "pick it with --score-column, or several with --metrics")
    if given is not None:
        raise FedfwerError(
            "--score-column has no effect when the models or metrics name the columns; leave it out."
        )
    names = [f"{model}_{metric}", f"{metric}_{model}"] if model and metric else [model or metric]
    if found := _find(scores, *names):
        return found
    flags = " or ".join(["--model-column"] * bool(model) + ["--metric-column"] * bool(metric))
    remedy = f"correct the name, add an empty column if this site has no such scores, or use {flags} for a long table"
    raise _no_column(scores, f"named {names[0]!r}", remedy)


def _no_column(scores: Scores, what: str, remedy: str) -> FedfwerError:
    return FedfwerError(
        f"{scores.place}: found no column {what} among {listing(scores.names, 25)}; {remedy}."
    )


def _labels(scores: Scores, name: str, flag: str) -> pl.Series:
    cells = scores.text(name, flag).fill_null("")
    if len(empty := (cells == "").arg_true()):
        raise FedfwerError(
            f"{scores.place}, row {scores.rows[empty[0]]}, column {name!r}: the cell is empty; fill it in, or "
            f"pick another column with {flag}."
        )
    return cells


def _check_cases(scores: Scores, keys: pl.DataFrame) -> None:
    """Refuse whatever would count a case twice."""
    import polars as pl

    if len(totals := keys["case"].str.to_lowercase().str.strip_suffix(":").is_in(_SUMMARIES).arg_true()):
        raise FedfwerError(
            f"{scores.place}, row {scores.rows[totals[0]]}: {keys['case'][totals[0]]!r} looks like a summary, "
            "which must not count as a case; delete the row, or rename the case."
        )
    if len(repeats := keys.is_duplicated().arg_true()):
        key = keys.row(repeats[0], named=True)
        is_same = keys.select(pl.all_horizontal(pl.col(name) == label for name, label in key.items()))
        first, second = scores.rows.filter(is_same.to_series())[:2]
        what = ", ".join(f"{name} {label!r}" for name, label in key.items() if label)
        raise FedfwerError(
            f"{scores.place}, rows {first} and {second}: {what} is listed twice, but a case may count only "
            "once. Keep one row, or average the repeats; if they are metrics or regions, use --metrics and "
            "--metric-column."
        )


class _Frame:
    """`Scores` from a pandas or Polars frame, or from a mapping of columns."""

    place = "scores"

    def __init__(self, scores: Any) -> None:
        import polars as pl

        if hasattr(scores, "reset_index") and (
            any(scores.index.names) or scores.index.dtype.kind not in "iu"
        ):
            scores = scores.reset_index(allow_duplicates=True)
        try:
            keys = list(scores if isinstance(scores, Mapping) else scores.columns)
            self._columns = {clean_name(key): scores[key] for key in keys}
            (size,) = {len(column) for column in self._columns.values()}
        except (AttributeError, TypeError, ValueError):
            size = 0
        if not size or len(self._columns) < len(keys):
            raise FedfwerError(
                "scores: give a frame or a mapping, with distinct columns of one length above 0."
            )
        self.names, self.rows = list(self._columns), pl.int_range(1, size + 1, eager=True)

    def text(self, name: str, flag: str = "the option") -> pl.Series:
        cells = clean_identifiers(self._column(name, flag))
        return cells.replace(["nan", "NaN", "<NA>"], None)

    def numbers(self, name: str, flag: str = "the option") -> Floats:
        values = numbers_of(self._column(name, flag), f"scores, column {name!r}")
        if np.isinf(values).any():
            place = f"scores, row {np.isinf(values).argmax() + 1}, column {name!r}"
            raise FedfwerError(
                f"{place}: the score is infinite; use the worst finite score, or NaN for a gap."
            )
        return values

    def _column(self, name: str, flag: str) -> Any:
        if (found := _find(self, clean_name(name))) is None:
            raise _no_column(self, f"named {name!r}", f"give {flag} one of them")
        return self._columns[found]
