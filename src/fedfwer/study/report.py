"""The report: everything that leaves a site."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, cast

import numpy as np

from fedfwer.study.pvalues import two_sided
from fedfwer.support.arrays import Bools, Floats, Ints, Words, blocks
from fedfwer.support.text import Printable, bits, byte_text, counted, fields, inert, paragraphs, wrapped

EXTRAS = {
    "signs": "sign",
    "classes": "class of the weight",
    "effects": "effect",
    "standard_errors": "standard error",
    "sizes": "size",
    "frequencies": "frequency",
}
"""The arrays that a report may hold besides its cells or p-values, in their stored order, and what each holds."""
_MOST_COUNTS = 16
_COUNTS = (
    "But an effect with its standard error can reveal the counts behind it, such as a small two-by-two table."
)
_MASKED = (
    "The masks cancel only when every site's report is added. The totals are not hidden, and a site with most of their "
    "weight is nearly all of them. Compare the protocol's fingerprint with the other sites before you send this."
)


class _Content:
    @property
    def extras(self) -> dict[str, Ints | Floats]:
        """The `EXTRAS` that are there."""
        return {name: array for name in EXTRAS if (array := getattr(self, name, None)) is not None}

    def take(self, rows: Ints | slice) -> Self:
        """Return the same content for some of the hypotheses."""
        arrays = {name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class InCells(_Content):
    """A cell for each hypothesis, from 1 to `n_cells`, or 0 for a gap. The encoding says what a cell stands for."""

    cells: Ints
    n_cells: int
    signs: Ints | None = None
    classes: Ints | None = None
    """Under a weighted test: the logarithm of each weight to the base root 2, rounded down, or 0 for a gap."""

    @property
    def gaps(self) -> Bools:
        return np.asarray(self.cells == 0)

    @property
    def stored(self) -> dict[str, Ints | Floats]:
        """The arrays that leave the site, by their names in a file."""
        return {"cells": self.cells, **self.extras}


@dataclass(frozen=True, eq=False)
class InFull(_Content):
    """A coded p-value for each hypothesis, which is two-sided if there are `signs`.

    Only a second report, or one for a weighted test, has the other arrays.
    """

    pvalues: Floats
    signs: Ints | None = None
    effects: Floats | None = None
    standard_errors: Floats | None = None
    sizes: Floats | None = None
    frequencies: Floats | None = None

    @property
    def gaps(self) -> Bools:
        return np.isnan(self.pvalues)

    @property
    def stored(self) -> dict[str, Ints | Floats]:
        """The arrays that leave the site, by their names in a file."""
        return {"pvalues": self.pvalues, **self.extras}


@dataclass(frozen=True, eq=False)
class Estimates(InFull):
    """An effect and its standard error for each hypothesis. The p-values and signs follow, and are not sent."""

    margins: Floats | None = None
    """The protocol's null values, against which the p-values and signs are taken. They are not sent either."""

    @classmethod
    def of(
        cls, effects: Floats, standard_errors: Floats, margins: Floats | None = None, **others: Floats
    ) -> Self:
        beyond = effects if margins is None else effects - margins
        signs = (beyond > 0).astype(np.int8) - (beyond < 0)
        return cls(
            two_sided(beyond / standard_errors), signs, effects, standard_errors, margins=margins, **others
        )

    @property
    def extras(self) -> dict[str, Ints | Floats]:
        return {name: array for name, array in super().extras.items() if name != "signs"}

    @property
    def stored(self) -> dict[str, Ints | Floats]:
        return self.extras


Content: TypeAlias = InCells | InFull


@dataclass(frozen=True, eq=False)
class UnderMasks(_Content):
    """Each of a site's terms by its name, plus its masks. Alone it is random, and does not even show the gaps."""

    words: Mapping[str, Words]
    signs: None = None

    @property
    def gaps(self) -> Bools:
        return np.broadcast_to(np.False_, self.words["count"].shape[1])

    @property
    def stored(self) -> dict[str, Ints | Floats]:
        """The arrays that leave the site, by their names in a file. A term of two words has an array for each."""
        return {
            name + ending: word
            for name, words in self.words.items()
            for ending, word in zip(WORD_ENDINGS[len(words)], words, strict=True)
        }


WORD_ENDINGS = {1: ("",), 2: ("_low", "_high")}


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
        Under inverse variance they are those of the effects over their standard errors. A masked report has random
        whole numbers here, and shows no gaps.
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
    content: Content | UnderMasks
    """What the rules read. `cells`, `n_cells` and `signs` show it to users, to files and to the audit."""
    request: str | None = None
    """In a second report: the checksum of the request, whose hypotheses the arrays follow."""
    remarks: tuple[str, ...] = ()
    source: str = ""
    """The file that it was read from, for messages."""

    def __post_init__(self) -> None:
        for array in (self.cells, *self.content.extras.values()):
            array.flags.writeable = False

    @property
    def cells(self) -> Ints | Floats:
        if isinstance(self.content, UnderMasks):
            return cast("Ints", self.content.words["count"][0])
        return self.content.cells if isinstance(self.content, InCells) else self.content.pvalues

    def against(self, margins: Floats | None) -> "Report":
        """Return the same report, with any estimates tested against these null values."""
        if margins is None or not isinstance(self.content, Estimates):
            return self
        return replace(
            self, content=Estimates.of(**cast("dict[str, Floats]", self.content.extras), margins=margins)
        )

    @property
    def unmasked(self) -> Content:
        """The content of a report that is known not to be masked."""
        assert not isinstance(self.content, UnderMasks)
        return self.content

    @property
    def n_cells(self) -> int | None:
        return self.content.n_cells if isinstance(self.content, InCells) else None

    @property
    def signs(self) -> Ints | None:
        return self.content.signs

    @property
    def n_hypotheses(self) -> int:
        return len(self.cells)

    @property
    def version(self) -> int:
        """The first format that can store this report."""
        extras = self.content.extras
        has_estimates = self.request is None and extras.keys() - {"signs"}
        if has_estimates or "frequencies" in extras or isinstance(self.content, Estimates | UnderMasks):
            return 3
        return 2 if extras or self.request else 1

    @property
    def gaps(self) -> Bools:
        return self.content.gaps

    @cached_property
    def n_bytes(self) -> int:
        """The information in the report, without the file's wrapping."""
        n_bits = 0.0
        for name, values in self.content.stored.items():
            if name == "classes":
                reported = values[~self.gaps] if self.n_gaps else values
                n_bits += math.log2(int(np.ptp(reported)) + 1) if len(reported) else 0
            else:
                n_bits += {"cells": math.log2(self.n_cells or 1), "signs": 1}.get(name, 64)
        return math.ceil(self.n_hypotheses * n_bits / 8)

    @cached_property
    def n_gaps(self) -> int:
        return int(np.count_nonzero(self.gaps))

    @cached_property
    def checksum(self) -> str:
        extras = self.content.extras
        header = ["fedfwer-report", str(self.version), self.fingerprint, self.site, str(self.n_cells or 0)]
        if self.version > 1:
            header += [
                self.request or "",
                ",".join(self.content.stored if isinstance(self.content, UnderMasks) else extras),
            ]
        digest = hashlib.sha256("".join(line + "\n" for line in header).encode())
        for array in self.content.stored.values():
            for block in (array[rows] for rows in blocks(len(array), 2**20)):
                values = np.where(np.isnan(block), 0.0, block + 0.0) if block.dtype.kind == "f" else block
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def summary(self) -> str:
        size = counted(self.n_hypotheses, "hypothesis", "hypotheses")
        rows = [("Protocol", self.fingerprint), ("Checksum", self.checksum)]
        if isinstance(self.content, UnderMasks):
            return paragraphs(
                [f"Masked report of site {inert(self.site)}"],
                fields([*rows, *self._masked_rows(size)]),
                wrapped(_MASKED),
            )
        also = "".join(f", the {EXTRAS[name]}" for name in self.content.extras)
        in_full = (
            also.removeprefix(", ") if isinstance(self.content, Estimates) else f"the p-value itself{also}"
        )
        if self.request is not None:
            what = f"{in_full} for each of the {size} on the request's list"
            rows += [("Request", self.request), ("Discloses", what)]
            rest = "Nothing else is in the report, and nothing about a hypothesis that is not on the list."
            rest += f" {_COUNTS}" if "standard_errors" in self.content.extras else ""
        elif isinstance(self.content, InFull):
            rows.append(("Discloses", f"{in_full} for each of {size}"))
            rest = "Nothing else is in the report: no identifier, path or row order."
            rest += f" {_COUNTS}" if "standard_errors" in self.content.extras else ""
        else:
            n_cells, total = self.content.n_cells, counted(self.n_bytes, "byte")
            what = f"one of {n_cells:,} cells ({bits(n_cells)}){also} for each of {size}; {total} of values"
            rows += [
                ("Discloses", f"{what}, not counting the file's formatting"),
                ("By cell", _counts_text(self.content)),
            ]
            rest = (
                "Nothing else is in the report: no p-value, identifier, path or row order. Few bits are not "
                "differential privacy: cells that show signs tell about as much of who took part as full results do."
            )
        gaps = f"{self.n_gaps:,}; which hypotheses they are is disclosed" if self.n_gaps else "0"
        heading = f"{'Second report' if self.request else 'Report'} of site {inert(self.site)}"
        return paragraphs([heading], fields([*rows, ("Gaps", gaps)]), wrapped(rest))

    def _masked_rows(self, size: str) -> list[tuple[str, str]]:
        assert isinstance(self.content, UnderMasks)
        totals = ", ".join(name.replace("_", " ") for name in self.content.words)
        return [
            ("Discloses", f"by itself nothing: {byte_text(self.n_bytes)} that look random"),
            ("Adds to", f"these totals over all the sites, for each of {size}: {totals}"),
        ]


class ReportsOnDemand(Collection[Report]):
    """Reports that are made from their keys one at a time, each time they are gone through, as from files."""

    def __init__(self, make: Callable[[str], Report], keys: Sequence[Any]) -> None:
        self._make, self._keys = make, keys

    def __iter__(self) -> Iterator[Report]:
        return map(self._make, self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, report: object) -> bool:
        return any(each == report for each in self)


def _counts_text(content: InCells) -> str:
    """Return how many hypotheses are in each of the first cells."""
    counts = np.bincount(content.cells, minlength=content.n_cells + 1)[1:]
    shown = ", ".join(f"{cell}: {count:,}" for cell, count in enumerate(counts[:_MOST_COUNTS], 1))
    return f"{shown}, ..." if content.n_cells > _MOST_COUNTS else shown
