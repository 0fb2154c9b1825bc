"""The probabilities of a site's cells, under the null and under the alternative that a protocol states."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from flint import arb, ctx, fmpq, fmpz

from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.sums import Sites
from fedfwer.study.settings import SiteMap
from fedfwer.support.errors import FedfwerError

PRECISION = 320
STORED_LABELS = ("cells", "scipy")

_MASS_BITS = 256
_MOST_EXACT_THETA = 100
_LEAST = {"beta": 1, "normal": 0}


def edges_of(site_map: SiteMap) -> list[fmpq]:
    """The interior edges: exact multiples of 1/M for uniform cells, and otherwise the decimals stored."""
    n_cells = len(site_map.edges) + 1
    if site_map.report == "uniform":
        return [fmpq(cell, n_cells) for cell in range(1, n_cells)]
    return [shortest_decimal(edge) for edge in site_map.edges]


def under_null(site_map: SiteMap) -> Sites:
    widths = [high - low for low, high in pairwise([fmpq(0), *edges_of(site_map), fmpq(1)])]
    return Sites(site_map.scores, widths, len(site_map.sites))


def under_alternative(site_map: SiteMap) -> Sites:
    """Masses that are exact where they are short fractions, and are otherwise rounded down."""
    return Sites(site_map.scores, _alternative_masses(site_map), len(site_map.sites))


def _alternative_masses(site_map: SiteMap) -> list[fmpq]:
    if site_map.alternative in STORED_LABELS:
        stored = [shortest_decimal(mass) for mass in site_map.probabilities]
        total = sum(stored, fmpq(0))
        return [mass / total for mass in stored]
    kind, parameter = _parse(site_map)
    edges = edges_of(site_map)
    if parameter == _LEAST[kind]:
        return list(under_null(site_map).masses)
    if kind == "beta" and parameter.q == 1 and parameter <= _MOST_EXACT_THETA:
        exact = [fmpq(1), *((1 - edge) ** int(parameter.p) for edge in edges), fmpq(0)]
        return [before - after for before, after in pairwise(exact)]
    with ctx.workprec(PRECISION):
        if kind == "beta":
            above = [(arb(1 - edge).log() * parameter).exp() for edge in edges]
        else:
            shift = arb(parameter) / arb(2).sqrt()
            above = [(shift - _scaled_z(edge)).erfc() / 2 for edge in edges]
        return _rounded_down([before - after for before, after in pairwise([arb(1), *above, arb(0)])])


def _parse(site_map: SiteMap) -> tuple[str, fmpq]:
    kind, _, text = str(site_map.alternative).partition(":")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if kind not in _LEAST or not _LEAST[kind] <= number <= 10**9:
        raise FedfwerError(
            f"the alternative of {site_map.sites[0]} is {site_map.alternative!r}, but must be beta:THETA, "
            "normal:SHIFT, cells or scipy; make the protocol again with `fedfwer init`."
        )
    return kind, shortest_decimal(number)


@lru_cache(maxsize=2**12)
def _scaled_z(pvalue: fmpq) -> arb:
    """The z whose upper tail is `pvalue`, over the root of 2."""
    return arb(2 * pvalue).erfcinv()


def _rounded_down(masses: Sequence[arb]) -> list[fmpq]:
    scale = fmpz(1) << _MASS_BITS
    floors = ((mass * scale).lower().floor().unique_fmpz() if mass * scale > 1 else 0 for mass in masses)
    return [fmpq(floor or 0, scale) for floor in floors]
