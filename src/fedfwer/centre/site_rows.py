"""What the sites sent in full, as a long table with a row for each hypothesis and site."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.calibrated.null import representable
from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.findings import Findings
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.weighted import WithWeights
from fedfwer.study.family import Family
from fedfwer.study.pvalues import log_of
from fedfwer.study.report import InFull
from fedfwer.support.arrays import Floats, blocks
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    import polars as pl

NO_SITE_RESULTS = (
    "the sites' own results are kept only after a second round or in a weighted test, and this study is neither; "
    "run it with --follow-up N, or with --statistic inverse-variance and --report full."
)
_BLOCK_ROWS = 2**16
_COLUMNS = ("effect", "standard_error", "z", "pvalue", "neg_log10_pvalue", "n", "frequency")


def site_frames(result: Findings) -> Iterator[pl.DataFrame]:
    """Yield the table in blocks, by hypothesis and then by site. A gap has no row, and what no site sent no column."""
    if (sent := result.in_full) is None:
        raise FedfwerError(NO_SITE_RESULTS)
    if not isinstance(sent, SiteResults):
        raise FedfwerError(
            "masked reports hide the sites' own results, so there are none to write; leave them out."
        )
    size = result.family.n_listed if sent.positions is None else len(sent.positions)
    for block in blocks(size, max(_BLOCK_ROWS // len(sent.by_site), 2**8)) or [slice(0, 0)]:
        yield _frame(result.family, sent, block)


def _frame(family: Family, sent: SiteResults, block: slice) -> pl.DataFrame:
    """Return the table of one block of the hypotheses that were sent in full."""
    import polars as pl

    rows = np.arange(block.start, block.stop) if sent.positions is None else sent.positions[block]
    by_site = [_numbers(sent.procedure.encoding, each.take(block)) for each in sent.by_site.values()]
    unknown = np.full(len(rows), np.nan)
    by_row_and_site = {
        name: np.column_stack([each.get(name, unknown) for each in by_site])
        for name in _COLUMNS
        if any(name in each for each in by_site)
    }
    at, site = np.nonzero(~np.isnan(by_row_and_site["pvalue"]))
    columns = {
        "hypothesis": family.identifiers.gather(rows[at]),
        "site": pl.Series(list(sent.by_site)).gather(site),
    }
    for name in ("effect_allele", "other_allele"):
        if name in family.variants:
            columns[name] = family.variants[name].take(rows).text().gather(at)
    for name, values in by_row_and_site.items():
        columns[name] = pl.Series(values[at, site], nan_to_null=True)
    return pl.DataFrame(columns)


def _numbers(encoding: Encoding, results: InFull) -> dict[str, Floats]:
    """Return the columns that one site's results give."""
    logs, z = log_of(results.pvalues), None
    if isinstance(encoding, WithWeights):
        z = encoding.z(results)
    elif encoding.is_mirrored:
        z = encoding.view(results, "greater").z()
    # A p-value that is too small for a float is held as its logarithm, which is negative.
    pvalues = np.where(results.pvalues < 0, representable(np.exp(logs)), results.pvalues)
    values = results.effects, results.standard_errors, z, pvalues, 0.0 - logs / math.log(10)
    named = zip(_COLUMNS, (*values, results.sizes, results.frequencies), strict=True)
    return {name: each for name, each in named if each is not None}
