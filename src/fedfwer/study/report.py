"""The report: everything that leaves a site."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.text import Printable, bits, counted, fields, inert, paragraphs, wrapped

BESIDE = ("signs", "effects", "standard_errors", "sizes")
_MOST_COUNTS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """One site's release. Get one from `make_report` or `load_report`.

    Attributes
    ----------
    site, fingerprint
        Who made it, and under which protocol.
    cells
        One number for each hypothesis, from 1 (most significant) to `n_cells`, and 0 for a gap. A full
        report has p-values here instead: NaN for a gap, and log10 p, which is negative, below 1e-308.
    n_cells
        The number of cells; None for a full report.
    signs
        Under `discrete`, and in a full report under `either`: each effect's sign, or 0. `cells` then describe
        two-sided p-values.
    n_gaps, checksum
        The number of gaps; and a SHA-256 that shows accidental change, but is no signature.
    warnings
        What was noticed in the p-values. These stay at the site: they are not saved.
    """

    fingerprint: str
    site: str
    n_cells: int | None
    cells: Ints | Floats
    remarks: tuple[str, ...] = ()
    source: str = ""
    """The file that it was read from, for messages."""
    beside: Mapping[str, Ints | Floats] = field(default_factory=dict)
    """Some of the arrays that `BESIDE` names."""
    request: str | None = None
    """In a second report: the checksum of the request, whose hypotheses the arrays follow."""

    def __post_init__(self) -> None:
        for array in (self.cells, *self.beside.values()):
            array.flags.writeable = False

    @property
    def signs(self) -> Ints | None:
        return cast("Ints | None", self.beside.get("signs"))

    @property
    def version(self) -> int:
        """The first format that can store this report."""
        return 2 if self.beside or self.request else 1

    @property
    def gaps(self) -> Bools:
        return np.isnan(self.cells) if self.n_cells is None else self.cells == 0

    @property
    def n_bytes(self) -> int:
        """The information in the report, without the file's wrapping."""
        each = 64 if self.n_cells is None else math.log2(self.n_cells)
        each += sum(1 if name == "signs" else 64 for name in self.beside)
        return math.ceil(len(self.cells) * each / 8)

    @property
    def warnings(self) -> list[str]:
        return list(self.remarks)

    @cached_property
    def n_gaps(self) -> int:
        if self.n_cells is None:
            return int(np.count_nonzero(np.isnan(self.cells)))
        return len(self.cells) - int(np.count_nonzero(self.cells))

    @cached_property
    def checksum(self) -> str:
        header = ["fedfwer-report", str(self.version), self.fingerprint, self.site, str(self.n_cells or 0)]
        names = [name for name in BESIDE if name in self.beside]
        header += [self.request or "", ",".join(names)] * (self.version > 1)
        digest = hashlib.sha256("".join(line + "\n" for line in header).encode())
        for array in (self.cells, *(self.beside[name] for name in names)):
            values = np.where(np.isnan(array), 0.0, array + 0.0) if array.dtype.kind == "f" else array
            digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def summary(self) -> str:
        size = counted(len(self.cells), "hypothesis", "hypotheses")
        rows = [("Protocol", self.fingerprint), ("Checksum", self.checksum)]
        also = "".join(f", the {name.removesuffix('s').replace('_', ' ')}" for name in self.beside)
        if self.request is not None:
            rows.append(("Request", self.request))
            rows.append(
                ("Discloses", f"the p-value itself{also} for each of the {size} on the request's list")
            )
            rest = "Nothing else is in the report, and nothing about a hypothesis that is not on the list."
        elif self.n_cells is None:
            rows.append(("Discloses", f"the p-value itself{also} for each of {size}"))
            rest = "Nothing else is in the report: no identifier, path or row order."
        else:
            total = counted(self.n_bytes, "byte")
            what = f"one of {self.n_cells:,} cells ({bits(self.n_cells)}){also} for each of {size}; {total} in all"
            counts = np.bincount(np.asarray(self.cells), minlength=self.n_cells + 1)[1:]
            shown = ", ".join(f"{cell}: {count:,}" for cell, count in enumerate(counts[:_MOST_COUNTS], 1))
            rows += [("Discloses", what), ("By cell", shown + ", ..." * (self.n_cells > _MOST_COUNTS))]
            rest = (
                "Nothing else is in the report: no p-value, identifier, path or row order. Few bits are not "
                "differential privacy."
            )
        rows.append(
            ("Gaps", f"{self.n_gaps:,}" + "; which hypotheses they are is disclosed" * (self.n_gaps > 0))
        )
        return paragraphs(
            [f"{'Second report' if self.request else 'Report'} of site {inert(self.site)}"],
            fields(rows),
            wrapped(rest),
        )
