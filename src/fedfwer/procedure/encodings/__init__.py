"""Encodings: how a site's evidence becomes a report, and what that report says to each side of the test."""

from typing import Literal

from fedfwer.procedure.encodings import withheld
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.discrete import Discrete
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.encodings.one_sided import OneSided
from fedfwer.procedure.encodings.weighted import ByErrors, BySizes
from fedfwer.study.options.weights import WeightedBy
from fedfwer.support.errors import require

Direction = Literal["greater", "less", "either"]


_WITHHELD: dict[type[Encoding], type[Encoding]] = {
    Mirrored: withheld.WithheldMirrored,
    OneSided: withheld.WithheldOneSided,
    Discrete: withheld.WithheldDiscrete,
    ByErrors: withheld.WithheldByErrors,
    BySizes: withheld.WithheldBySizes,
}


def encoding_for(
    direction: Direction | None,
    *,
    discrete: bool,
    weighted_by: WeightedBy | None = None,
    withholds_signs: bool = False,
) -> Encoding:
    """Return the encoding that these options stand for."""
    if direction is None:
        require(not (discrete or weighted_by or withholds_signs), "this study needs a direction")
        return Encoding(("greater",))
    require(not (weighted_by and discrete), "a weighted test cannot be discrete")
    kind: type[Encoding] = Discrete if discrete else Mirrored if direction == "either" else OneSided
    if weighted_by is not None:
        kind = ByErrors if weighted_by == "errors" else BySizes
    return (_WITHHELD[kind] if withholds_signs else kind)(
        ("greater", "less") if direction == "either" else (direction,)
    )
