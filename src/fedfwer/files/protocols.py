"""Protocol files, versions 1 to 3. docs/formats.md specifies them."""

import hashlib
import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import tomli_w

from fedfwer.files.atomic import Opener, PathLike
from fedfwer.files.checks import REMEDY, check_family, check_form
from fedfwer.files.documents import CONTROLS, check_format, inert_bytes, kind_of, read_text, reading
from fedfwer.procedure.protocol import NEWEST_VERSION, Protocol
from fedfwer.study.family import COLUMNS, NUMBER_COLUMNS, Family, check_identifiers, examples
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError, InvalidMapError, fault_of
from fedfwer.support.limits import MAX_PROTOCOL_BYTES
from fedfwer.support.text import with_article

if TYPE_CHECKING:
    import polars as pl

_MOST_INLINE = 1_000
_BLOCK_BYTES = 2**22


class _Family(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    n_hypotheses: int
    hypotheses: list[str] | None = None
    sha256: str | None = None
    columns: list[str] = []
    variants: list[list[str]] = []


def side_file(protocol: Protocol, path: PathLike) -> Path | None:
    """Return the file beside `path` that holds a large family."""
    family = protocol.family
    return None if family.listed is None or family.n_listed <= _MOST_INLINE else _beside(path, family.sha256)


def side_file_warnings(protocol: Protocol, path: PathLike) -> list[str]:
    """Warn of control characters in the side file. Its bytes are in the fingerprint, so it cannot escape them."""
    side, family = side_file(protocol, path), protocol.family
    if side is None:
        return []
    texts = [family.identifiers, *(each.odd_cells for each in family.variants.values())]
    for cells in texts:
        if len(found := cells.filter(cells.str.contains(CONTROLS))):
            return [
                f"{side} holds characters that a terminal obeys or that turn the direction of writing, as in "
                f"{examples(found)}. Do not print that file; if they are a mistake, remove them from the family "
                "and make the protocol again."
            ]
    return []


def _beside(path: PathLike, sha256: str) -> Path:
    return Path(path).with_name(f"family-{sha256}.txt")


def write_protocol(protocol: Protocol, path: PathLike, open_output: Opener) -> None:
    family, side = protocol.family, side_file(protocol, path)
    stored = _Family(family.size, columns=family.columns)
    if side is not None:
        stored.sha256 = family.sha256
        open_output(side).writelines(family.lines())
    elif family.listed is not None:
        stored.hypotheses = family.listed.to_list()
        columns = (family.text(name).fill_null("") for name in family.columns)
        stored.variants = list(map(list, zip(*columns, strict=True)))
    document = {
        "format": "fedfwer-protocol",
        "version": protocol.version,
        **msgspec.to_builtins(protocol.settings),
    }
    heading = f"# The fingerprint of this protocol, as it was written, is\n# {protocol.fingerprint}\n"
    body = tomli_w.dumps({**document, "family": msgspec.to_builtins(stored)})
    open_output(path).write(inert_bytes(heading + body))


def load_protocol(path: PathLike) -> Protocol:
    """Read a protocol that `save` or `fedfwer init` wrote, with the family's side file if it has one."""
    if (kind := kind_of(path)) != "protocol":
        raise FedfwerError(
            f"{path} is not a protocol, but looks like {with_article(kind)}. Check the order of the files."
        )
    try:
        document: dict[str, Any] = tomllib.loads(read_text(path, MAX_PROTOCOL_BYTES, REMEDY))
    except FedfwerError:
        raise
    except (ValueError, RecursionError) as error:
        raise FedfwerError(
            f"{path} is not a protocol in TOML ({error}); check the order of the files, or get a fresh copy."
        ) from None
    check_format(
        path, document.pop("format", None), document.pop("version", None), "protocol", NEWEST_VERSION
    )
    try:
        if "family" not in document:
            raise FedfwerError("it has no [family], and may be cut short")
        stored = msgspec.convert(document.pop("family"), _Family)
        settings = msgspec.convert(document, Settings)
        if stored.sha256 is not None and (
            stored.hypotheses or not re.fullmatch("[0-9a-f]{64}", stored.sha256)
        ):
            raise FedfwerError("the family takes either hypotheses or a sha256 of 64 hexadecimal digits")
        family = Family(stored.n_hypotheses)
        if stored.hypotheses is not None:
            family = Family.named(stored.hypotheses, stored.n_hypotheses)
        family = _with_variants(family, stored)
        check_form(settings, family.size)
    except (msgspec.ValidationError, FedfwerError) as error:
        refusal = InvalidMapError if isinstance(error, InvalidMapError) else FedfwerError
        raise refusal(f"{path}: {fault_of(error)}; {REMEDY}") from None
    if stored.sha256 is not None:
        family = _read_side_file(path, stored.sha256, family.size, stored.columns)
    if max(settings.always, default=1) > family.n_listed or (
        settings.policy is not None and family.n_listed < family.size
    ):
        raise FedfwerError(f"{path}: the family lists too few hypotheses; {REMEDY}")
    protocol = Protocol(family, settings, str(Path(path).resolve()))
    try:
        check_family(protocol)
    except FedfwerError as error:
        raise FedfwerError(f"{path}: {fault_of(error)}; {REMEDY}") from None
    return protocol


def _with_variants(family: Family, stored: _Family) -> Family:
    """Return the family with the places and alleles that the protocol lists. A side file holds its own."""
    are_known = stored.columns == [name for name in COLUMNS if name in stored.columns]
    n_rows = len(stored.hypotheses or ()) if stored.columns else 0
    fits = [len(row) for row in stored.variants] == [len(stored.columns)] * n_rows
    if not are_known or not fits or (stored.columns and not (stored.hypotheses or stored.sha256)):
        raise FedfwerError(f"the family's variants need a row for each name, in columns among {COLUMNS}")
    if not stored.variants:
        return family
    import polars as pl

    fields = pl.DataFrame(stored.variants, dict.fromkeys(stored.columns, pl.String), orient="row")
    return _family_of([fields.with_columns(name=family.identifiers)], family.size, stored.columns)


def _family_of(pieces: Iterable["pl.DataFrame"], size: int, columns: list[str]) -> Family:
    """Return the family from pieces that have these columns, in which an empty field is not known, and a `name`."""
    import polars as pl

    from fedfwer.support.packed import Packer
    from fedfwer.tables.evidence.variant_columns import CODINGS

    names, packers = [], {column: Packer(CODINGS[column]) for column in columns if column in CODINGS}
    stated: dict[str, list[pl.Series]] = {column: [] for column in columns if column in NUMBER_COLUMNS}
    for piece in pieces:
        names.append(piece["name"].rename(""))
        for column, packer in packers.items():
            cells = piece[column]
            packer.add(cells.replace("", None) if (cells == "").any() else cells)
        for column, parts in stated.items():
            parts.append(piece[column])
    variants = {name: each.packed() for name, each in packers.items()}
    return Family(
        size,
        pl.concat(names, rechunk=True),
        variants,
        {name: pl.concat(each) for name, each in stated.items()},
    )


def _read_side_file(path: PathLike, sha256: str, size: int, columns: list[str]) -> Family:
    side = _beside(path, sha256)
    if not side.is_file():
        raise FedfwerError(
            f"{path} keeps its family in {side.name}, which is not beside it; copy both files together."
        )
    family = _family_of(_side_pieces(side, sha256, columns), size, columns)
    check_identifiers(family.identifiers, str(side))
    vars(family)["sha256"] = sha256
    return family


def _side_pieces(side: Path, sha256: str, columns: list[str]) -> Iterator["pl.DataFrame"]:
    """Yield the fields of a side file, a block at a time. Its checksum is tested at the end."""
    import polars as pl

    digest, text, is_text = hashlib.sha256(), b"", True
    with reading(side) as stream:
        while block := stream.read(_BLOCK_BYTES) + stream.readline():
            text = block if text else block.removeprefix(b"\xef\xbb\xbf")
            text = text.replace(b"\r\n", b"\n") if b"\r" in text else text
            digest.update(text)
            try:
                # Without the blank line, Polars takes a name that starts with x^ for compressed data.
                lines = pl.read_lines(b"\n" + text).to_series().slice(1)
            except pl.exceptions.PolarsError:
                is_text = False
            else:
                fields = lines.str.splitn("\t", len(columns) + 1)
                yield fields.struct.rename_fields([*columns, "name"]).struct.unnest()
    if digest.hexdigest() != sha256 or not text.endswith(b"\n"):
        raise FedfwerError(
            f"{side} is altered or cut short: its SHA-256 is not the one in its name. Get a fresh copy."
        )
    if not is_text:
        raise FedfwerError(f"{side} is not text in UTF-8; {REMEDY}")
