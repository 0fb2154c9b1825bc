"""Whether the rounding of a site's p-values could change a cell or a decision.

A p-value written as 0.01 may have been 0.0149, so taking it at its word raises the error rate. `--rounded` takes
the upper end instead. Without it, the study is tried on the upper ends too, and any difference is a warning.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.site.evidence import in_cells, in_full
from fedfwer.study.identifiers import examples
from fedfwer.study.protocol import Protocol
from fedfwer.study.pvalues import ROUNDED, PValues
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import counted

_MATERIAL = 1.01
"""A site cannot see the decisions on full reports. It warns when a small p-value may be this many times larger."""
_REMEDY = "Export more digits, or give --rounded, which reads each p-value as the largest that rounds to it"


def cautiously(protocol: Protocol, pvalues: PValues) -> PValues:
    """The upper ends, as a study that cannot take --rounded may still try them."""
    takes_bounds = protocol.settings.policy is None and not protocol.settings.is_mirrored
    return pvalues.rounded_up() if takes_bounds else replace(pvalues.rounded_up(), kinds=pvalues.kinds)


def rounding_warnings(protocol: Protocol, site: str, pvalues: PValues, released: Ints | Floats) -> list[str]:
    """What one site can see."""
    if pvalues.kinds is not None and ROUNDED in pvalues.kinds:
        return []
    cells = protocol.released[site]
    rounded = "rounded" if pvalues.decimals is None else f"rounded to {counted(pvalues.decimals, 'place')}"
    if pvalues.decimals and not cells.is_full and cells.edges[0] < 10.0 ** (1 - pvalues.decimals):
        harm = f"which is coarse beside the first cell (up to {cells.edges[0]:.3g}), and can move one across an edge"
    elif pvalues.upper is None:
        return []
    elif cells.is_full or protocol.settings.follow_up:
        is_small = pvalues.values <= 0.1
        if not (pvalues.upper[is_small] > _MATERIAL * np.abs(pvalues.values[is_small])).any():
            return []
        harm = "which could change a decision"
    elif n_moved := int(
        np.count_nonzero(
            in_cells(protocol, site, in_full(protocol, cautiously(protocol, pvalues))) != released
        )
    ):
        harm = f"which could have moved {n_moved:,} across the edge of a cell"
    else:
        return []
    return [f"site {site}: the p-values look {rounded}, {harm}. {_remedy(protocol)}"]


def is_rounding_unchecked(protocol: Protocol, evidence_of: Callable[[str], PValues]) -> bool:
    """Whether a full report is rounded, so that only the decisions can show if that matters."""
    rounded = [site for site in protocol.sites if evidence_of(site).upper is not None]
    return any(protocol.settings.follow_up or protocol.released[site].is_full for site in rounded)


def lost_to_rounding(result: Result, cautious: Result) -> list[str]:
    """`cautious` is the same study on the upper ends."""
    lost = result.protocol.family.identifiers.filter(result.rejected & ~cautious.rejected)
    if lost.is_empty():
        return []
    return [
        f"The p-values look rounded, and that could change {counted(len(lost), 'rejection')}: {examples(lost)}. "
        + _remedy(result.protocol)
    ]


def _remedy(protocol: Protocol) -> str:
    if protocol.settings.is_mirrored:
        return f"{_REMEDY}, under a protocol with --discrete."
    return _REMEDY + ("." if protocol.settings.policy is None else ", under the null-calibrated rule.")
