"""Every value in a report, beside the name of its hypothesis and in words that a data officer can read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fedfwer.centre.arrivals import check_report
from fedfwer.procedure.encodings.base import Encoding, ends_of
from fedfwer.procedure.encodings.weighted import CLASS_WIDTH, least_weights
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import z_of
from fedfwer.study.report import InCells, Report
from fedfwer.study.request import Request, check_request
from fedfwer.support.arrays import Floats, blocks
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    import polars as pl

_COLUMNS = {
    "cells": "cell",
    "pvalues": "pvalue",
    "signs": "sign",
    "classes": "weight_class",
    "effects": "effect",
    "standard_errors": "standard_error",
    "sizes": "size",
    "frequencies": "frequency",
}


def rows_of(protocol: Protocol, report: Report, request: Request | None) -> Iterator["pl.DataFrame"]:
    """Return a report's rows in blocks. A second report has the names of its `request`."""
    import polars as pl

    check_report(protocol, report)
    if request is not None:
        check_request(protocol, request)
    if report.request != (request and request.checksum):
        what = "a first report, which answers no request" if report.request is None else "a second report"
        remedy = (
            "leave --request out"
            if report.request is None
            else "give --request, with the one that it answers"
        )
        raise FedfwerError(f"{report.source} is {what}; {remedy}.")
    names = protocol.family.identifiers if request is None else pl.Series(request.names, dtype=pl.String)
    if len(names) != report.n_hypotheses:
        raise FedfwerError(
            f"{report.source} does not have a row for each hypothesis of its request; make it again."
        )

    def frame(rows: slice) -> pl.DataFrame:
        stored = {_COLUMNS.get(name, name): each[rows] for name, each in report.content.stored.items()}
        if isinstance(report.content, InCells):
            stored |= _meanings(
                protocol.procedure.encoding,
                protocol.procedure.released[report.site],
                report.content.take(rows),
            )
        return pl.DataFrame({"hypothesis": names[rows], **stored}, nan_to_null=True)

    return map(frame, blocks(len(names), 2**18) or [slice(0, 0)])


def _meanings(encoding: Encoding, cells: ReportMap, content: InCells) -> dict[str, Any]:
    """Return the range that each cell and each class stands for. A gap, whose cell is 0, has none."""

    def looked_up(by_cell: Floats) -> Floats:
        return np.append(np.nan, by_cell).take(content.cells)

    least, largest = ends_of(cells, "best"), ends_of(cells, "worst")
    if encoding.has_mirrored_cells:
        found = {"z_from": looked_up(z_of(largest) + 0.0), "z_to": looked_up(z_of(least) + 0.0)}
    else:
        found = {"pvalue_from": looked_up(least), "pvalue_to": looked_up(largest)}
    if content.classes is not None:
        weights = np.where(content.gaps, np.nan, least_weights(content))
        found |= {"weight_from": weights, "weight_to": weights * CLASS_WIDTH}
    return found
