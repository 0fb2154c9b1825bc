"""Encodings: how a site's evidence becomes a report, and what that report says to each side of the test."""

from typing import Literal, assert_never

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.discrete import Discrete
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.encodings.one_sided import OneSided
from fedfwer.support.errors import require

Direction = Literal["greater", "less", "either"]


def encoding_for(direction: Direction | None, *, discrete: bool) -> Encoding:
    """Return the encoding that these two options stand for."""
    match direction:
        case None:
            require(not discrete, "discrete needs a direction")
            return Encoding(("greater",))
        case "greater" | "less":
            return Discrete((direction,)) if discrete else OneSided((direction,))
        case "either":
            return Discrete(("greater", "less")) if discrete else Mirrored(("greater", "less"))
        case _:
            assert_never(direction)
