"""A site's pilot, as the counts that it may share."""

from typing import Any

import numpy as np

from fedfwer.study.options.maps import parse_report
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.inputs import pvalues_of


def count_cells(pvalues: Any, report: str) -> list[int]:
    """Count a pilot's p-values in each cell of `report`, such as `uniform:4`. A site shares only these counts.

    Examples
    --------
    >>> count_cells([0.01, 0.2, 0.03, 0.7], "threshold:0.1")
    [2, 2]
    """
    maps = parse_report(report, ["the pilot"])
    if not isinstance(maps, list) or maps[0].is_full:
        raise FedfwerError(
            f"count_cells needs fixed cells, not {report!r}; use uniform:M, threshold:T or edges:..."
        )
    cells = maps[0].cells(pvalues_of(pvalues, None, "the pilot")[0].values)
    if not cells.all():
        raise FedfwerError("the pilot has gaps, which could bias its counts; give a p-value for every entry.")
    return list(np.bincount(cells, minlength=maps[0].n_cells + 1)[1:].tolist())
