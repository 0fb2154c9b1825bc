"""From a signed report to what one direction tests, and from a site's evidence to that report.

Under `either`, the null z of a site is symmetric, so the one-sided p-values for `greater` and for `less` are each
uniform. Each direction is tested as any one-sided study is, and twice the smaller p-value is valid by the union
bound. With mirrored cells the second direction reads the same cells backwards.

Under `discrete`, a direction tests the two-sided p-value where the sign is its own, and 1 where the sign is wrong
or absent. That is never below the two-sided p-value, so it is valid whenever that is, whatever the signs do.

A z of 0 lies on the edge between the two middle cells. It stands for a z that is near 0 and whose sign was lost, so
a fair coin gives it back a sign with the right law. The coin is a hash that was fixed with the protocol. That is
exact if every such z came from the middle cells; a site warns when one did not.
"""

import hashlib
from typing import cast

import numpy as np

from fedfwer.study.options.maps import ReportMap, cell_type
from fedfwer.study.pvalues import halved, z_of
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Bools, Floats, Ints, looked_up


def agreement(signs: Ints, side: str | None) -> Ints:
    """1 where a sign is the side's own, -1 where it is the opposite, and 0 where there is none."""
    return -signs if side == "less" else signs


def one_sided(settings: Settings, pvalues: Floats, signs: Ints, side: str | None) -> Floats:
    """The coded p-values that this side tests, from two-sided ones and their signs."""
    agrees = agreement(signs, side)
    if settings.discrete:
        return np.where((agrees > 0) | np.isnan(pvalues), pvalues, 1.0)
    return np.where(agrees > 0, halved(pvalues), 1 - np.maximum(pvalues, 0) / 2)


def signed_z(pvalues: Floats, signs: Ints, side: str | None) -> Floats:
    """Each z towards this side. Going through one-sided p-values would lose those far on the other."""
    return agreement(signs, side) * z_of(halved(pvalues))


def mirrored_cells(cells: ReportMap, pvalues: Floats, signs: Ints, coins: Bools) -> Ints:
    """The cell of each signed z. Only the edges below 1/2 are compared, so both signs are cut alike."""
    two_sided = ReportMap(cells.kind, tuple(2 * edge for edge in cells.edges[: (cells.n_cells - 1) // 2]))
    inner: Ints = two_sided.cells(pvalues).astype(cell_type(cells.n_cells), copy=False)
    is_negative = ((signs < 0) | ((signs == 0) & coins)) & (inner > 0)
    return np.asarray(inner + is_negative * (cells.n_cells - inner - inner + 1))


def coins_of(fingerprint: str, site: str, size: int) -> Bools:
    """A fair bit for each hypothesis of the family. docs/formats.md specifies it."""
    stream = hashlib.shake_128(f"fedfwer-zero\n{fingerprint}\n{site}\n".encode()).digest((size + 7) // 8)
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=size).view(np.bool_)


def sign_marks(settings: Settings, cells: ReportMap, released: Ints | Floats, signs: Ints | None) -> Ints:
    """What a report shows of each effect's sign, as the characters +, -, 0 for none, and ? for a gap."""
    if signs is not None:
        gaps = np.isnan(released) if cells.is_full else released == 0
        return np.where(gaps, ord("?"), np.frombuffer(b"0+-", np.uint8)[signs]).astype(np.uint8)
    own, opposite = b"-+" if settings.direction == "less" else b"+-"
    if cells.is_full:
        conditions = [np.isnan(released), released < 0.5, (released > 0.5) & (released < 1)]
        return np.select(conditions, [ord("?"), own, opposite], ord("0")).astype(np.uint8)
    lows, highs = np.array([0, *cells.edges]), np.array([*cells.edges, 1])
    by_cell = np.select([highs <= 0.5, lows >= 0.5], [own, opposite], ord("0"))
    return looked_up(np.array([ord("?"), *by_cell], np.uint8), cast("Ints", released))
