"""Find each model's score for each case, in a table of any layout."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from fedfwer.study.family import clean_identifiers
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, listing

if TYPE_CHECKING:
    import polars as pl

    from fedfwer.tables.text_table import TextTable

Scores: TypeAlias = "TextTable | FrameScores"

_PERSON_COLUMNS = ("patient", "patient_id", "subject", "subject_id")
_CASE_COLUMNS = ("case", "case_id", *_PERSON_COLUMNS, "id", "index")
_MODEL_COLUMNS = ("model", "model_id", "model_name", "algorithm", "method")
_SITE_COLUMNS = ("site", "site_id", "institution", "hospital", "centre", "center", "dataset")
_SUMMARIES = ("total", "sum", "mean", "average", "median", "std", "sd", "overall", "all", "avg", "pooled")
_SUMMARY_WORDS = (
    r"\b(total|mean|average|avg|median|overall|summary|macro|micro|pooled)\b|^(all cases|min|max|stdev)$"
)


class Columns(NamedTuple):
    """The columns that the user named. The rest are found from the header."""

    case: str | None = None
    model: str | None = None
    metric: str | None = None
    score: str | None = None


def scores_by_case(
    scores: Scores, columns: Columns, models: list[str], metrics: list[str]
) -> tuple[dict[tuple[str, str], Floats], list[str]]:
    """Return, for each model and metric, a score for every case of the table, with NaN where it has none."""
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
    _check_no_mean(scores.place, keys["case"].unique().sort().to_list(), list(by_case.values()))
    return by_case, warnings


def _check_no_mean(place: str, cases: list[str], columns: list[Floats]) -> None:
    """Refuse the one case without a number in its name, if its every score is the mean or sum of the others'."""
    unnumbered = [at for at, case in enumerate(cases) if not re.search(r"\d", case)]
    table = np.array(columns)
    if len(unnumbered) != 1 or len(cases) < 4 or np.isnan(table[:, unnumbered[0]]).any():
        return
    own, others = table[:, unnumbered[0]], np.ma.masked_invalid(np.delete(table, unnumbered[0], axis=1))
    is_mean = np.abs(own - others.mean(axis=1)) <= 0.1 * others.std(axis=1)
    if is_mean.all() or np.allclose(own, others.sum(axis=1), rtol=1e-3):
        raise FedfwerError(
            f"{place}: the scores of {cases[unnumbered[0]]!r} look like a summary of the others, which must not "
            "count as a case; delete the row, or give the case a name like the others'."
        )


def _keys(
    scores: Scores, columns: Columns, models: list[str], metrics: list[str]
) -> tuple[pl.DataFrame, list[str]]:
    """Return each row's case, model and metric, and warnings. A model or metric that names a column is left empty."""
    import polars as pl

    if columns.metric is not None and not metrics[0]:
        raise FedfwerError(
            "--metric-column needs --metrics, the names to take from it; give both or neither."
        )
    in_header = _find(scores, f"{models[0]}_{metrics[0]}", f"{metrics[0]}_{models[0]}")
    case = columns.case or _find(scores, *_CASE_COLUMNS)
    model = columns.model
    if not (model or in_header or _find(scores, models[0])):
        model = _find(scores, *_MODEL_COLUMNS)
    metric_columns = columns.metric.split(":") if columns.metric else []
    if metrics[0] and not (metric_columns or in_header or _find(scores, metrics[0])):
        metric_columns = [name for key in ("metric", "region") if (name := _find(scores, key))]
    if case is None and (model or metric_columns):
        raise _no_column(scores, "that names the cases", "pick it with --case-column")
    cases = scores.rows.cast(pl.String) if case is None else _labels(scores, case, "--case-column")
    blank = cases.str.head(0)
    parts = [_labels(scores, name, "--metric-column") for name in metric_columns] or [blank]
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
    if (person := _find(scores, *_PERSON_COLUMNS)) and scores.text(person).n_unique() < cases.n_unique():
        warnings.append(
            f"some cases share a {person!r}. The p-values need independent cases; keep one for each."
        )
    if (site := _find(scores, *_SITE_COLUMNS)) and scores.text(site).drop_nulls().n_unique() > 1:
        warnings.append(
            f"column {site!r} names several sites, whose cases were pooled; give one site's rows only."
        )
    return keys, [f"{scores.place}: {text}" for text in warnings]


def _find(scores: Scores, *candidates: str) -> str | None:
    """Return the column with the first of these names: exactly, or else in another case or with other separators."""

    def simplified(name: str) -> str:
        return re.sub(r"[\s_.:-]|(?<=[a-z])(?=ID$|Id$)", "_", name).casefold()

    for wanted in candidates:
        found = [name for name in scores.names if name == wanted]
        found = found or [name for name in scores.names if simplified(name) == simplified(wanted)]
        if len(found) > 1:
            raise FedfwerError(f"{scores.place}: the columns {listing(found)} are named alike; rename one.")
        if found:
            return found[0]
    return None


def _score_column(scores: Scores, model: str, metric: str, given: str | None) -> str:
    """Return the column of this model and metric. Either is empty if the rows name it."""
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
    named_by = {"--model-column": model, "--metric-column": metric}
    flags = " or ".join(flag for flag, name in named_by.items() if name)
    remedy = f"correct the name, add an empty column if this site has no such scores, or use {flags} for a long table"
    raise _no_column(scores, f"named {names[0]!r}", remedy)


def _no_column(scores: Scores, what: str, remedy: str) -> FedfwerError:
    names = listing(scores.names, 25)
    return FedfwerError(f"{scores.place}: found no column {what} among {names}; {remedy}.")


def _labels(scores: Scores, name: str, flag: str) -> pl.Series:
    """Return a column of names, and refuse an empty cell."""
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

    lowered = keys["case"].str.to_lowercase().str.strip_suffix(":")
    if len(totals := (lowered.is_in(_SUMMARIES) | lowered.str.contains(_SUMMARY_WORDS)).arg_true()):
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


class FrameScores:
    """A pandas or Polars frame, or a mapping of columns, which is read as a file's `TextTable` is."""

    place = "scores"

    def __init__(self, scores: Any) -> None:
        import polars as pl

        index = scores.index if hasattr(scores, "reset_index") else None
        if index is not None and (any(index.names) or index.dtype.kind not in "iu"):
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
        return clean_identifiers(self._column(name, flag)).replace(["nan", "NaN", "<NA>"], None)

    def numbers(self, name: str, flag: str = "the option") -> Floats:
        from fedfwer.tables.objects import numbers_of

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
