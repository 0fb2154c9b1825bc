"""How far a compressed file may expand, so that a small one cannot fill the memory."""

from fedfwer.support.errors import FedfwerError

MAX_EXPANSION = 200
"""How many times its own size a file may expand to, once it has passed `FREE_EXPANSION_BYTES`."""
FREE_EXPANSION_BYTES = 2**25


def check_expansion(n_expanded: int, n_stored: int, place: str) -> None:
    if n_expanded > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * n_stored):
        raise FedfwerError(
            f"{place}: the file expands to over {MAX_EXPANSION} times its size, which is the limit. "
            "If it really is a table, give it as plain text."
        )
