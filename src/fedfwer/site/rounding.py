"""Whether the rounding of a site's p-values could change a cell or a decision.

A p-value written as 0.01 may have been 0.0149, so taking it at its word raises the error rate. `--rounded` takes
the upper end instead. Without it, the study is tried on the upper ends too, and any difference is a warning.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedfwer.procedure.rules import ModelAware, Procedure
from fedfwer.study.pvalues import ROUNDED, PValues
from fedfwer.support.text import counted

_MATERIAL = 1.01
"""A site cannot see the decisions on full reports. It warns when a small p-value may be this many times larger."""


def at_upper_ends(procedure: Procedure, evidence: PValues) -> PValues:
    """Return the p-values rounded up. Where the study takes no bounds, they pass for exact, so that it can try them."""
    if isinstance(procedure, ModelAware) or procedure.encoding.is_mirrored:
        return replace(evidence.rounded_up(), kinds=evidence.kinds)
    return evidence.rounded_up()


def rounding_warnings(
    procedure: Procedure, site: str, evidence: PValues, n_moved: Callable[[PValues], int]
) -> list[str]:
    """Return a warning if one site alone can see harm. `n_moved` counts the cells that other evidence would change."""
    if evidence.kinds is not None and ROUNDED in evidence.kinds:
        return []
    cells, decimals = procedure.released[site], evidence.decimals
    if decimals and not cells.is_full and cells.edges[0] < 10.0 ** (1 - decimals):
        harm = f"which is coarse beside the first cell (up to {cells.edges[0]:.3g}), and can move one across an edge"
    elif evidence.upper is None:
        return []
    elif procedure.sees_full_results(site):
        is_small = evidence.values <= 0.1
        if not (evidence.upper[is_small] > _MATERIAL * np.abs(evidence.values[is_small])).any():
            return []
        harm = "which could change a decision"
    elif count := n_moved(at_upper_ends(procedure, evidence)):
        harm = f"which could have moved {count:,} across the edge of a cell"
    else:
        return []
    rounded = "rounded" if decimals is None else f"rounded to {counted(decimals, 'place')}"
    return [f"site {site}: the p-values look {rounded}, {harm}. {rounding_remedy(procedure)}"]


def rounding_remedy(procedure: Procedure) -> str:
    remedy = (
        "Export more digits, or give --rounded, which reads each p-value as the largest that rounds to it"
    )
    if procedure.encoding.is_mirrored:
        return f"{remedy}, under a protocol with --discrete."
    return f"{remedy}, under the null-calibrated rule." if isinstance(procedure, ModelAware) else f"{remedy}."
