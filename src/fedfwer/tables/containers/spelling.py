"""How people write numbers and gaps."""

import re

import polars as pl

NOT_A_NUMBER = ("nan", "-nan")
GAPS = ("", ".", "-", "--", "na", "n/a", "n.a.", "#na", "#n/a", "<na>", "null", "none", "missing", "\\n")
NOT_SIGNIFICANT = ("ns", "n.s.", "n.s")

_WORDS = frozenset((*GAPS, *NOT_A_NUMBER, *NOT_SIGNIFICANT))
_VALUE = re.compile(r"(?:p(?!\d+$)\s*)?([<>=≤≥]*)\s*[-+\u2212]?(?:\d+|(\d*[.,·]\d+|\d+\.))(e[-+]?\d+)?\s*\**")
"""A number or a bound, perhaps after a p. An accession such as P05231 is neither."""
_END = r"[-+\u2212]?(?:(?:\d+(?:[.,\u00b7]\d+)?|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf)"
INTERVAL = re.compile(
    rf"(?:(?P<estimate>{_END})\s*\**\s*)?[(\[](?:95\s?% CI:?)?\s*(?P<low>{_END})\s*(?:[-\u2013\u2014,;:]|to)\s*"
    rf"(?P<high>{_END})\s*[)\]]\s*\**"
)
"""An interval in brackets, perhaps after its estimate."""
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(33, 127)}
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))


def is_value(cell: str) -> bool:
    """Return whether a trimmed cell is a number, a bound, an interval or a written gap: something that is no name."""
    text = cell.lower()
    return bool(text) and (text in _WORDS or bool(_VALUE.fullmatch(text) or INTERVAL.fullmatch(cell)))


def is_fraction(cell: str) -> bool:
    """Return whether a trimmed cell is a bound, or a number that is not written as a whole one."""
    match = _VALUE.fullmatch(cell.lower())
    return match is not None and any(match.groups())


def tidied(cells: pl.Series) -> pl.Series:
    """Return the cells trimmed and in lower case, with the usual spellings of a number turned into Python's.

    That covers full-width digits, typeset minus signs, decimal commas, `0·03`, `3 x 10^-5` and Fortran's `3D-5`.
    """
    text = pl.first().fill_null("").str.replace_many(_FULL_WIDTH)
    text = text.str.strip_chars().str.strip_prefix("'").str.to_lowercase()
    text = text.str.replace_all("[\u2212\u2010-\u2014]", "-").str.replace(r"^([^,.]*),([0-9])", "${1}.${2}")
    text = text.str.replace(r"^([^0-9]*0)·([0-9])", "${1}.${2}")
    tidy = cells.to_frame().select(text).to_series()
    if not tidy.str.contains(r"[0-9]d|10[\^*⁻]|[x\u00d7*·]\s*10").any():
        return tidy
    raised = tidy.str.replace("10([⁻⁺⁰¹²³⁴-⁹]+)", "10^${1}")
    raised = raised.str.replace_many(_SUPERSCRIPTS).zip_with(raised.str.contains(r"(^|[^0-9.])10\^"), tidy)
    return (
        raised.str.replace(r"([0-9])\s*[x\u00d7*·]\s*10(?:\^|\*\*)([-+]?[0-9]+)", "${1}e${2}")
        .str.replace(r"([0-9])\s*[x\u00d7*·]\s*10(-[0-9]+)", "${1}e${2}")
        .str.replace(r"^([<=≤\s]*)10\^(-[0-9]+)", "${1}1e${2}")
        .str.replace(r"([0-9])d([-+][0-9]+)$", "${1}e${2}")
    )
