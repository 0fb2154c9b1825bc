"""Report maps: how a site turns a p-value into the cell that it releases.

Cells are numbered from 1, the most significant, and 0 is a gap. Uniform cells are closed on the left, as in
the paper's definition of the report classes; thresholds and explicit edges are closed on the right.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from fedfwer.study.options.sites import by_site, numbers_by_site
from fedfwer.support.arrays import Floats, Ints, blocks
from fedfwer.support.errors import FedfwerError, bad_value
from fedfwer.support.limits import MAX_CELLS, SMALLEST_EDGE, check_count
from fedfwer.support.numbers import exact, parse_numbers, parse_whole, show

_FORMS = "designed:M, uniform:M, threshold:T, unanimity, edges:E1,E2,..., full or masked"


@dataclass(frozen=True)
class ReportMap:
    """A partition of [0, 1] at the interior `edges`, or the p-value itself."""

    kind: Literal["uniform", "edges", "full"]
    edges: tuple[float, ...] = ()

    @classmethod
    def uniform(cls, n_cells: int) -> "ReportMap":
        check_count("cells", n_cells, MAX_CELLS, least=2)
        return cls("uniform", tuple(cell / n_cells for cell in range(1, n_cells)))

    @classmethod
    def at(cls, edges: Iterable[float], place: str = "--report") -> "ReportMap":
        interior = tuple(map(float, edges))
        check_count("cells", len(interior) + 1, MAX_CELLS, least=2)
        for edge in interior:
            if not SMALLEST_EDGE <= edge < 1:
                raise bad_value(
                    f"{place}: the edge {edge!r} must be at least {SMALLEST_EDGE} and below 1",
                    "list only the edges inside (0, 1).",
                )
        for low, high in pairwise(interior):
            if low >= high:
                raise bad_value(f"{place}: {high!r} follows {low!r}", "list the edges in increasing order.")
        return cls("edges", interior)

    @classmethod
    def mirrored(cls, below_half: Iterable[float]) -> "ReportMap":
        """Return these edges, 1/2, and their mirror images. They are cut to 15 places, so that those are exact too."""
        lower = sorted({max(round(float(f"{edge:.10g}"), 15), 1e-15) for edge in below_half} - {0.5})
        return cls.at([*lower, 0.5, *(float(1 - exact(edge)) for edge in reversed(lower))])

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether the cells are symmetric about a p-value of 1/2, which is a z of 0."""
        return self.exact_widths == self.exact_widths[::-1]

    @property
    def is_full(self) -> bool:
        return self.kind == "full"

    @property
    def n_cells(self) -> int:
        return len(self.edges) + 1

    @cached_property
    def upper_edges(self) -> tuple[Fraction, ...]:
        """The null probability of each cell or a more significant one: the p-value that the cell implies."""
        if self.kind == "uniform":
            return tuple(Fraction(cell + 1, self.n_cells) for cell in range(self.n_cells))
        return (*map(exact, self.edges), Fraction(1))

    @cached_property
    def exact_widths(self) -> tuple[Fraction, ...]:
        return tuple(high - low for low, high in pairwise((Fraction(0), *self.upper_edges)))

    @cached_property
    def widths(self) -> Floats:
        """The null probability of each cell, correctly rounded."""
        return np.array(self.exact_widths, dtype=float)

    def cells(self, pvalues: Floats) -> Ints:
        """Return the cell of each coded p-value."""
        on_left = self.kind == "uniform"
        found = np.empty(len(pvalues), cell_type(self.n_cells))
        for rows in blocks(len(pvalues)):
            block, cells = pvalues[rows], found[rows]
            is_known = ~np.isnan(block)
            cells[:] = is_known
            if self.n_cells <= 32:
                for edge in self.edges:
                    cells += (block >= edge if on_left else block > edge).view(np.uint8)
            else:
                cells[:] = is_known * (np.searchsorted(self.edges, block, "right" if on_left else "left") + 1)
        return found


FULL = ReportMap("full")


def cell_type(n_cells: int) -> type[np.uint8] | type[np.uint16]:
    return np.uint8 if n_cells < 256 else np.uint16


@dataclass(frozen=True)
class Designed:
    """`n_cells` cells, still to be chosen for the study."""

    n_cells: int


@dataclass(frozen=True)
class Unanimity:
    """Thresholds, still to be chosen, whose product is alpha/K."""


def check_mirrored(report: object) -> None:
    """Refuse cells that are not mirrored about z = 0, since both sides of `either` must see the same ones."""
    if isinstance(report, Unanimity) or (isinstance(report, Designed) and report.n_cells % 2):
        raise FedfwerError("--direction either mirrors its cells about z = 0; use designed:M with an even M.")
    for each in report if isinstance(report, list) else ():
        if not each.is_mirrored:
            edges = ReportMap.mirrored(min(edge, 1 - edge) for edge in each.edges).edges
            raise FedfwerError(
                "--direction either needs cells that are mirrored about a one-sided p-value of 0.5, as in --report "
                f"edges:{','.join(map(show, edges[:31]))}; or add --discrete, whose cells are not."
            )


def is_masked(report: object) -> bool:
    """Return whether this value of the option `report` asks for masks."""
    return isinstance(report, str) and report.strip() == "masked"


def parse_report(report: Any, sites: Sequence[str]) -> list[ReportMap] | Designed | Unanimity:
    """Read the `report` option: one description for all sites, or a fixed map for each."""
    if isinstance(report, str):
        return _parse_text(report, sites)
    if not isinstance(report, Mapping | Iterable):
        raise FedfwerError(f"--report: {report!r} is not a report map; use {_FORMS}.")
    maps = []
    for site, text in zip(sites, by_site(report, sites, "--report"), strict=True):
        parsed = _parse_text(text, [site]) if isinstance(text, str) else None
        if not isinstance(parsed, list):
            raise FedfwerError(
                f"--report for site {site}: {text!r} is not a map of one site; use uniform:M, threshold:T, "
                "edges:E1,E2,... or full."
            )
        maps += parsed
    return maps


def _parse_text(text: str, sites: Sequence[str]) -> list[ReportMap] | Designed | Unanimity:
    place = f"--report {text}"
    match [part.strip() for part in text.split(":", 1)]:
        case ["full"]:
            return [FULL] * len(sites)
        case ["unanimity"]:
            return Unanimity()
        case ["uniform", count]:
            return [ReportMap.uniform(parse_whole(count, place))] * len(sites)
        case ["designed", count]:
            return Designed(ReportMap.uniform(parse_whole(count, place)).n_cells)
        case ["threshold", values]:
            return [ReportMap.at([value], place) for value in numbers_by_site(values, sites, place)]
        case ["edges", values]:
            return [ReportMap.at(parse_numbers(values, place), place)] * len(sites)
    raise FedfwerError(f"--report: {text!r} is not a report map; use {_FORMS}.")
