"""Plain text: names, tables and paragraphs, made safe for a terminal."""

import html
import math
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence


def clean_name(name: object) -> str:
    """Return the name of a site or a column: trimmed, with single spaces, in Unicode's composed form (NFC)."""
    visible = str(name).replace("\u200b", "").replace("\ufeff", "")
    return unicodedata.normalize("NFC", " ".join(visible.split()))


WIDTH = 100


class Note(str):
    """A remark that calls for no action. The `warnings` of an object hold these too, but none is shown as a warning."""

    __slots__ = ()


def label_of(remark: str) -> str:
    return "note" if isinstance(remark, Note) else "warning"


class Printable(ABC):
    """Prints as its summary and its warnings, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> str: ...

    @property
    def warnings(self) -> list[str]:
        """By default, the `remarks` that the object holds."""
        return list(getattr(self, "remarks", ()))

    def __repr__(self) -> str:
        return paragraphs(
            [self.summary()], *(wrapped(f"{label_of(each).capitalize()}: {each}") for each in self.warnings)
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def inert(text: str) -> str:
    """Return text with its control characters spelled out, so that a terminal does not obey them."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def wrapped(text: str, first: str = "") -> list[str]:
    return textwrap.wrap(
        inert(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def paragraphs(*blocks: Sequence[str]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block)


def fields(rows: Sequence[tuple[str, str]]) -> list[str]:
    """Return labelled values, one under another."""
    width = max(len(label) for label, _ in rows) + 2
    return [line for label, value in rows for line in wrapped(value, label.ljust(width))]


def table(header: Sequence[str], rows: Sequence[Sequence[str]], n_left: int = 1) -> list[str]:
    """Return columns, of which the first `n_left` are aligned to the left."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    aligns = "<" * n_left + ">" * (len(widths) - n_left)
    return [
        "  ".join(
            f"{cell:{align}{width}}" for cell, align, width in zip(row, aligns, widths, strict=True)
        ).rstrip()
        for row in (header, *rows)
    ]


def bits(n_cells: int) -> str:
    return "1 bit" if n_cells == 2 else f"{math.log2(n_cells):.3g} bits"


def interval_text(effect: float, low: float, high: float, *, is_ratio: bool) -> str:
    """Return an estimate and its interval. All three numbers have as many digits as tell them apart."""
    values = [effect, low, high]
    if is_ratio:
        values = [math.inf if each > LARGEST_LOG else math.exp(each) for each in values]
    for digits in range(3, 7):
        texts = [f"{each:#.{digits}g}".removesuffix(".") for each in values]
        if len(set(texts)) == len(texts):
            break
    return "{} ({} to {})".format(*texts)


def pvalue_text(pvalue: float, neg_log10: float) -> str:
    """Return a p-value in three digits, also below the range of floats."""
    if neg_log10 < 300:
        return f"{pvalue:.3g}"
    exponent = math.ceil(neg_log10)
    return f"{10 ** (exponent - neg_log10):.3g}e-{exponent}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return names for a message, cut short when there are many."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Return a count with its noun: `1 site`, `2 sites`."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


LARGEST_LOG = 700.0
"""A ratio whose logarithm is larger than this is too large for a float."""
WITHOUT_FORMATTING = "not counting the files' formatting"
"""Said beside a figure of bytes, which counts the bits of the values. A report's file can be several times larger."""


def byte_text(n_bytes: float) -> str:
    """Return a size in three digits: `840 bytes`, `1.25 MB`."""
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if n_bytes >= 0.9995 * size:
            return f"{n_bytes / size:.3g} {unit}"
    return counted(round(n_bytes), "byte")
