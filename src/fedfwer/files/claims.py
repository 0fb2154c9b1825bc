"""Reading a results file back, for the audit: as `save` wrote it, or as a spreadsheet saved it again."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import msgspec

from fedfwer.audit.results.claims import FLAGS, NUMBERS, TEXTS, Claims
from fedfwer.centre.result import Result
from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import PARQUET_MAGIC, read_text, reading
from fedfwer.files.results import unescaped
from fedfwer.study.family import clean_identifiers
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    import polars as pl

_REMEDY = "give the .csv, .tsv, .parquet or .json file that `fedfwer combine -o` wrote."
_MOST_BYTES = 2**34
_COLUMNS = (*TEXTS, *FLAGS, *NUMBERS)
_TRUTHS = {"true": True, "false": False, "1": True, "0": False}
_NO_NUMBER = ("", "na")

_Row = msgspec.defstruct(
    "_Row",
    [
        (name, kind | None, None)
        for names, kind in ((TEXTS, str), (FLAGS, bool), (NUMBERS, float))
        for name in names
    ],
    gc=False,
)


class _Document(msgspec.Struct, omit_defaults=True):
    hypotheses: list[_Row]  # type: ignore[valid-type]
    fingerprint: str | None = None
    alpha: float | None = None
    significance: float | None = None
    n_hypotheses: int | None = None
    n_sites: int | None = None
    n_rejected: int | None = None
    n_followed_up: int | None = None
    n_unresolved: int | None = None
    n_open_directions: int | None = None
    exact: bool | None = None
    absent_sites: list[str] | None = None


def claims_of(result: Result) -> Claims:
    return _claims(result.to_frame(), result.overall(), "the result")


def load_claims(path: PathLike) -> Claims:
    """Return what a results file claims. Its contents, and not its name, choose the format."""
    import polars as pl

    try:
        with reading(path) as stream:
            if stream.read(4) == PARQUET_MAGIC:
                stream.seek(0)
                return _claims(pl.read_parquet(stream), {}, str(path))
        text = read_text(path, _MOST_BYTES, _REMEDY).lstrip()
        if text.startswith("<"):
            raise FedfwerError(f"{path} is a page, which shows only some of the results; {_REMEDY}")
        frame, overall = _from_json(text) if text.startswith("{") else (_from_table(text), {})
        del text
        return _claims(frame, overall, str(path))
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        msgspec.MsgspecError,
        RecursionError,
    ) as error:
        reason = str(error).partition("\n")[0][:100]
        raise FedfwerError(f"{path} is not a whole results file ({reason}); {_REMEDY}") from None


def _from_json(text: str) -> tuple[pl.DataFrame, dict[str, Any]]:
    import polars as pl

    overall = msgspec.structs.asdict(msgspec.json.decode(text, type=_Document))
    rows = overall.pop("hypotheses")
    columns = (pl.Series(name, [getattr(row, name) for row in rows]) for name in _COLUMNS)
    frame = pl.DataFrame([each for each in columns if each.dtype != pl.Null])
    return frame, {name: value for name, value in overall.items() if value is not None}


def _from_table(text: str) -> pl.DataFrame:
    import polars as pl

    if "\n" not in text:
        text = text.replace("\r", "\n")
    first = text[: 2**16].partition("\n")[0]
    separator = max(",\t;", key=first.count)
    content = io.BytesIO(text.encode())
    frame = pl.read_csv(
        content, separator=separator, infer_schema=False, skip_lines=int(first.startswith("sep="))
    )
    frame = frame.filter(~pl.all_horizontal(pl.all().fill_null("").str.strip_chars() == ""))
    return frame.with_columns(unescaped(each) for each in frame if _heading(each.name) in TEXTS)


def _heading(name: str) -> str:
    """Return a column's name in plain form, without the suffix that Polars gives to a repeated one."""
    return name.partition("_duplicated_")[0].strip().lower().replace(" ", "_")


def _claims(frame: pl.DataFrame, overall: dict[str, Any], place: str) -> Claims:
    import polars as pl

    columns = {}
    for column in frame:
        if (name := _heading(column.name)) in columns:
            raise FedfwerError(f"{place} has two columns named {name}; {_REMEDY}")
        if name in _COLUMNS:
            columns[name] = _typed(column.alias(name), place)
    for name in ("hypothesis", "rejected"):
        if name not in columns:
            raise FedfwerError(f"{place} is not a results file: it has no column named {name}; {_REMEDY}")
    return Claims(pl.DataFrame(columns), overall)


def _typed(column: pl.Series, place: str) -> pl.Series:
    import polars as pl

    if column.name in NUMBERS and column.dtype.is_numeric():
        return column.cast(pl.Float64)
    texts = column.cast(pl.String).fill_null("").str.strip_chars()
    if column.name in TEXTS:
        return clean_identifiers(texts).fill_null("").alias(column.name)
    if column.name in FLAGS:
        values = texts.str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)
        is_bad, rule = values.is_null(), "true or false"
    else:
        values = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_bad, rule = values.is_null() & ~texts.str.to_lowercase().is_in(_NO_NUMBER), "a number"
    if is_bad.any():
        row = is_bad.arg_true()[0]
        raise FedfwerError(
            f"{place}, row {row + 1}: {column.name} is {texts[row]!r}, but must be {rule}; {_REMEDY}"
        )
    return values
