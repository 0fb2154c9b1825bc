"""Encodings: how a site's evidence becomes a report, and what that report says to each side of the test."""

from typing import Literal, assert_never

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.discrete import Discrete
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.encodings.one_sided import OneSided
from fedfwer.procedure.encodings.weighted import ByErrors, BySizes
from fedfwer.study.options.weights import WeightedBy
from fedfwer.support.errors import require

Direction = Literal["greater", "less", "either"]


def encoding_for(
    direction: Direction | None, *, discrete: bool, weighted_by: WeightedBy | None = None
) -> Encoding:
    """Return the encoding that these options stand for."""
    if weighted_by is not None:
        require(direction and not discrete, "a weighted test needs a direction, and cannot be discrete")
        sides = encoding_for(direction, discrete=False).sides
        return ByErrors(sides) if weighted_by == "errors" else BySizes(sides)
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
