"""One spelling for each name, however it was typed."""

import unicodedata


def clean_name(name: object) -> str:
    """The name of a site or a column: trimmed, with single spaces, in Unicode's composed form (NFC)."""
    visible = str(name).replace("\u200b", "").replace("\ufeff", "")
    return unicodedata.normalize("NFC", " ".join(visible.split()))
