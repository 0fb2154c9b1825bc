"""Identifiers as text: cleaning and checking them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.support.errors import BadValueError

if TYPE_CHECKING:
    import polars as pl


def has_repeats(identifiers: pl.Series) -> bool:
    """Sorting hashes is quicker than a table of the text, which is needed only when two hashes are equal."""
    hashes = np.sort(identifiers.hash().to_numpy())
    return bool((hashes[1:] == hashes[:-1]).any()) and identifiers.n_unique() < len(identifiers)


def clean_identifiers(identifiers: Iterable[object]) -> pl.Series:
    """Identifiers as text, trimmed and in Unicode's composed form (NFC).

    A no-break space becomes a plain one, and a zero-width one is dropped: nobody can see the difference.
    """
    import polars as pl

    if isinstance(identifiers, pl.Series):
        text = identifiers.cast(pl.String)
    else:
        text = pl.Series([None if each is None else str(each) for each in identifiers], dtype=pl.String)
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.replace_all(r"[\u200b\ufeff]", "").str.replace_all(r"[\u00a0\u202f]", " ")
        text = text.str.normalize("NFC")
    return text.str.strip_chars()


def check_identifiers(identifiers: pl.Series, place: str) -> None:
    """Refuse clean identifiers that are empty, hold a line break, or repeat."""
    faulty = (identifiers.str.contains(r"^$|[\r\n]")).fill_null(True)
    if faulty.any():
        position = faulty.arg_true()[0]
        raise BadValueError(
            f"{place}, entry {position + 1}: the identifier {identifiers[position]!r} is empty or holds a "
            "line break",
            "give each hypothesis a name on one line.",
        )
    if has_repeats(identifiers):
        repeated = identifiers.filter(identifiers.is_duplicated())[0]
        first, second = (identifiers == repeated).arg_true()[:2]
        raise BadValueError(
            f"{place}: the identifier {repeated!r} is at entries {first + 1} and {second + 1}",
            "list each hypothesis once.",
        )


def examples(identifiers: pl.Series) -> str:
    """The first few identifiers, for a message."""
    return ", ".join(map(repr, identifiers.head(3))) + (", ..." if len(identifiers) > 3 else "")
