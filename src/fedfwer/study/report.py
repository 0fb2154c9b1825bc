"""The report: everything that leaves a site."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import Printable, bits, counted, fields, inert, paragraphs, wrapped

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

    def __post_init__(self) -> None:
        self.cells.flags.writeable = False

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
        header = ["fedfwer-report", "1", self.fingerprint, self.site, str(self.n_cells or 0), ""]
        digest = hashlib.sha256("\n".join(header).encode())
        values = np.where(np.isnan(self.cells), 0.0, self.cells) if self.n_cells is None else self.cells
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def summary(self) -> str:
        size = counted(len(self.cells), "hypothesis", "hypotheses")
        rows = [("Protocol", self.fingerprint), ("Checksum", self.checksum)]
        if self.n_cells is None:
            rows.append(("Discloses", f"the p-value itself for each of {size}"))
            rest = "Nothing else is in the report: no identifier, path or row order."
        else:
            total = counted(math.ceil(len(self.cells) * math.log2(self.n_cells) / 8), "byte")
            what = f"one of {self.n_cells:,} cells ({bits(self.n_cells)}) for each of {size}; {total} in all"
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
        return paragraphs([f"Report of site {inert(self.site)}"], fields(rows), wrapped(rest))
