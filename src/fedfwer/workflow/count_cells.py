"""A site's pilot, as the counts that it may share."""

from typing import Any, cast

import numpy as np

from fedfwer.procedure.encodings import Direction, encoding_for
from fedfwer.study.options.alternatives import Counts
from fedfwer.study.options.maps import parse_report
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.options import TableOptions


def count_cells(pvalues: Any, report: str, *, effects: Any = None, direction: str | None = None) -> list[int]:
    """Count a pilot's p-values in each cell of `report`, such as `uniform:4`. A site shares only these counts.

    In a study with a direction, give that `direction` and the `effects`: the pilot must be made one-sided just as
    the tested p-values will be.

    Examples
    --------
    >>> count_cells([0.01, 0.2, 0.03, 0.7], "threshold:0.1")
    [2, 2]
    >>> count_cells([0.01, 0.16, 0.03, 0.7], "threshold:0.1", effects=[1, 1, -1, 1], direction="greater")
    [2, 2]
    """
    from fedfwer.tables.objects import Passed, gather_unnamed

    maps = parse_report(report, ["the pilot"])
    if not isinstance(maps, list) or maps[0].is_full:
        raise FedfwerError(
            f"count_cells needs fixed cells, not {report!r}; use uniform:M, threshold:T or edges:..."
        )
    direction = None if direction == "none" else direction
    if direction not in (None, "greater", "less"):
        raise FedfwerError(f"direction is {direction!r}, but a pilot's must be greater or less.")
    encoding = encoding_for(cast("Direction | None", direction), discrete=False)
    pilot = gather_unnamed(
        Passed(pvalues, effects), TableOptions.of({}, {"direction": direction}), "the pilot"
    )
    cells = maps[0].cells(encoding.as_sent(pilot).values)
    if not cells.all():
        raise FedfwerError("the pilot has gaps, which could bias its counts; give a p-value for every entry.")
    return Counts(np.bincount(cells, minlength=maps[0].n_cells + 1)[1:].tolist(), direction)
