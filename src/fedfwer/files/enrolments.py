"""Enrolment files in JSON and Parquet. docs/formats.md specifies them."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, BinaryIO

import msgspec

from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import (
    PARQUET_KEY,
    PARQUET_MAGIC,
    decode_json,
    inert_bytes,
    kind_of,
    read_text,
    reading,
    reading_parquet,
)
from fedfwer.study.enrolment import COLUMNS, ORDER, ORDERS, VERSION, Enrolment
from fedfwer.study.family import Family, check_identifiers
from fedfwer.support.errors import FedfwerError, fault_of, require
from fedfwer.support.limits import MAX_HYPOTHESES, MAX_JSON_REPORT_BYTES
from fedfwer.support.text import clean_name

if TYPE_CHECKING:
    import polars as pl

SUFFIXES = (".json", ".parquet")
_REMEDY = "ask the site to run `fedfwer enrol` again."
_NAMES = ("hypothesis", *COLUMNS.values(), ORDER)


class _Document(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    format: str
    version: int
    site: str
    size: float | None
    standard_error: float | None
    checksum: str
    key: str | None = None
    has_frequencies: bool = False
    hypothesis: list[str] | None = None
    chromosome: list[str | None] | None = None
    position: list[int | None] | None = None
    first_allele: list[str | None] | None = None
    second_allele: list[str | None] | None = None
    indel: list[str | None] | None = None


def write_enrolment(enrolment: Enrolment, suffix: str, stream: BinaryIO) -> None:
    """Write as ".json" or as ".parquet"."""
    numbers = enrolment.size, enrolment.standard_error
    header = msgspec.to_builtins(
        _Document(
            "fedfwer-enrolment",
            VERSION,
            enrolment.site,
            *numbers,
            enrolment.checksum,
            enrolment.key,
            enrolment.has_frequencies,
        )
    )
    frame = enrolment.to_frame()
    if suffix == ".parquet":
        frame.write_parquet(
            stream, metadata={PARQUET_KEY: json.dumps(header)}, statistics=False, row_group_size=2**20
        )
        return
    too_large = f"this enrolment is above the limit of {MAX_JSON_REPORT_BYTES:,} bytes for JSON; name a .parquet file."
    require(frame.estimated_size() < MAX_JSON_REPORT_BYTES, too_large)
    values = header | {each.name: each.to_list() for each in frame}
    lines = (f'  "{name}": {msgspec.json.encode(value).decode()}' for name, value in values.items())
    content = inert_bytes("{\n" + ",\n".join(lines) + "\n}\n")
    require(len(content) <= MAX_JSON_REPORT_BYTES, too_large)
    stream.write(content)


def load_enrolment(path: PathLike) -> Enrolment:
    """Read an enrolment in JSON or Parquet, and check it against its checksum."""
    import polars as pl

    place = str(path)
    with reading(path) as stream:
        is_parquet = stream.read(4) == PARQUET_MAGIC
        if (kind := kind_of(path)) != "enrolment" and not (is_parquet or kind == "certificate"):
            raise FedfwerError(
                f"{path} is not an enrolment. Each site makes one from its table with `fedfwer enrol`; a list of "
                "hypotheses goes after --family."
            )
        if is_parquet:
            with reading_parquet(stream, place, "enrolment", 100 * MAX_HYPOTHESES, _REMEDY) as (header, scan):
                names = scan.collect_schema().names()
                return _checked(
                    _decode(header, place), names, lambda name: scan.select(name).collect()[name], place
                )
    document = _decode(read_text(path, MAX_JSON_REPORT_BYTES, _REMEDY), place)

    def column(name: str) -> pl.Series:
        return pl.Series(
            [None if each is None else str(each) for each in getattr(document, name)], dtype=pl.String
        )

    return _checked(document, [name for name in _NAMES if getattr(document, name) is not None], column, place)


def _decode(text: str, place: str) -> _Document:
    return decode_json(text, place, _Document, "enrolment", VERSION, _REMEDY)


def _checked(
    document: _Document, names: Sequence[str], column: Callable[[str], pl.Series], place: str
) -> Enrolment:
    """Return the enrolment with these columns, which are read and packed one at a time."""
    import polars as pl

    from fedfwer.support.packed import Packed
    from fedfwer.tables.evidence.variant_columns import CODINGS
    from fedfwer.tables.evidence.variants import ORDER_CODING, has_places

    try:
        is_whole = ("chromosome" in names) == ("position" in names) and (
            "second_allele" not in names or "first_allele" in names
        )
        require(
            is_whole and "hypothesis" in names and set(names) <= set(_NAMES),
            f"it has the columns {list(names)}",
        )
        require(document.site and clean_name(document.site) == document.site, "its site has no plain name")
        numbers = document.size, document.standard_error
        require(
            all(each is None or 0 < each < math.inf for each in numbers), "its size or error is not positive"
        )
        is_key = (
            re.fullmatch("[0-9a-f]{64}", document.key)
            if document.key is not None
            else not document.has_frequencies
        )
        require(is_key, "its key is not 64 hexadecimal digits")
        identifiers, variants = column("hypothesis").cast(pl.String).rename(""), {}
        for name in (name for name, stored in COLUMNS.items() if stored in names):
            cells = column(COLUMNS[name])
            variants[name] = Packed.of(
                CODINGS[name], cells if cells.dtype == pl.UInt32 else cells.cast(pl.String)
            )
            require(len(cells) == len(identifiers), "its columns differ in length")
            require(
                not variants[name].odd_cells.str.contains(r"^$|[\t\r\n]").any(), f"a {name} is not one word"
            )
        if ORDER in names:
            cells = column(ORDER).cast(pl.String)
            fits = (
                has_places(variants)
                and len(cells) == len(identifiers)
                and cells.drop_nulls().is_in(ORDERS).all()
            )
            require(fits, f"its column {ORDER} does not fit its variants")
            variants[ORDER] = Packed.of(ORDER_CODING, cells)
        require(
            "position" not in variants or not len(variants["position"].odd_rows), "a position is out of range"
        )
        enrolment = Enrolment(
            document.site,
            Family(len(identifiers), identifiers, variants),
            *numbers,
            source=place,
            key=document.key,
            has_frequencies=document.has_frequencies,
        )
        require(enrolment.checksum == document.checksum, "its checksum does not match")
        check_identifiers(identifiers, "its names")
    except FedfwerError as error:
        raise FedfwerError(f"{place} was altered after it was made: {fault_of(error)}; {_REMEDY}") from None
    return enrolment
