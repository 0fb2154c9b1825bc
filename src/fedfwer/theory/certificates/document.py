"""The JSON envelope of a certificate, and typed access to its fields.

Text that cannot be read as a certificate raises FedfwerError. Whether what it says is true is for the
checker.

A rational is a string of at most 100 characters, either a decimal (`"0.05"`, `"3e-13"`) or a fraction (`"1/3"`). A
file is at most 16 MiB. A field that is not listed here makes the check fail, since nothing proves it.

- `format`, `version`, `kind`: `"fedfwer-certificate"`, `1`, and `"thresholds"` or `"multipliers"`
- `n_hypotheses`, `n_sites`, `alternative`, `alpha`: the study, spelled as its options are
- `prior`: the weights on 1 to K false hypotheses, with sum 1

`thresholds`:

- `lower`, `upper`, `gap`: the bounds on the power, and the most by which they differ
- `thresholds`: one for each site
- `policy`: A row for each of the 4^K reports, with the probability of each nonempty rejection set: the first
  hypothesis, then for K = 2 the second, then both. The row's number in binary has a digit for each hypothesis and,
  within it, each site; 0 means p <= threshold.
- `boxes`: At most 20,000 pairs `[path, multipliers]` that tile the square of thresholds. The path's digits, at most
  60, halve the two sites' ranges in turn; 0 keeps the lower half. Row j of the multipliers has mu_j at the corners
  (low, low), (low, high), (high, low), (high, high).

The checker sums the policy's power, and its FWER at every configuration, in rationals. It checks that the boxes leave
no hole. On each box it bounds the power by weak duality, also in rationals.

`multipliers`:

- `box`: the two ends of mu_1, and those of mu_2
- `faces`: positive lower bounds on the dual's outward slope at the `left`, `right`, `bottom` and `top` faces; a face
  on an axis has none
- `bins`: the number of pieces, at most 65,536, on which the slopes' integrals are enclosed
- `window`: under a mixed prior, the range of the smaller likelihood ratio x on which the witness holds; otherwise
  null
- `margins`: positive lower bounds, over the box and window, on the quantities below; null if no witness is claimed

Write (u, v) for the multipliers, (a, b) for half the prior's weights, and c for theta squared. Under a mixed prior,
rejecting one and rejecting both are worth the same where the larger ratio is z = a x / (u - b x).

- `kink_above_zero`: point prior: 2u
- `kink_below_top`: point prior: c - 2u; mixed prior: c - z
- `active_below_top`: point prior: c - 2u - v/u
- `crossing_exists`: point prior: u/b - x
- `slope_jump`: point prior: u - b x
- `kink_above_tie`: point prior: a + b x - u
- `branches_positive`: point prior: (a + b x) z - u x - v

The checker recomputes the slopes in ball arithmetic, rounded outwards, and the margins in rationals.
"""

import json
import reprlib
from collections.abc import Mapping
from typing import TypeAlias

from flint import fmpq

from fedfwer.audit.exact import MAX_NUMBER_LENGTH, parse_number
from fedfwer.support.errors import FedfwerError

FORMAT = "fedfwer-certificate"
VERSION = 1
MAX_BYTES = 2**24

Json: TypeAlias = "str | int | list[Json] | dict[str, Json] | None"

_REMEDY = "check that this is an unchanged file written by `fedfwer certify`."


class Node:
    """A value inside the document, which knows its place there."""

    def __init__(self, value: object, place: str = "") -> None:
        self.value = value
        self.place = place

    def __getitem__(self, name: str) -> "Node":
        fields = self._fields()
        place = f"{self.place}.{name}" if self.place else name
        if name not in fields:
            raise FedfwerError(f"certificate: the field {place} is missing; {_REMEDY}")
        return Node(fields[name], place)

    def __contains__(self, name: str) -> bool:
        return name in self._fields()

    def unchecked(self, *checked: str) -> list[str]:
        """A reason for each field beyond those named: whatever it says, nothing here proves it."""
        return [
            f"the field {reprlib.repr(name)} is no part of the format, so nothing proves it"
            for name in self._fields()
            if name not in checked
        ]

    def items(self, most: int, least: int = 0) -> list["Node"]:
        if not isinstance(self.value, list) or not least <= len(self.value) <= most:
            raise self.refusal(f"a list of {'' if least == most else 'at most '}{most:,} items")
        return [Node(item, f"{self.place}[{index}]") for index, item in enumerate(self.value)]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.refusal("a string")
        return self.value

    def number(self) -> fmpq:
        number = parse_number(self.value) if isinstance(self.value, str) else None
        if number is None:
            raise self.refusal(
                f"a decimal or a fraction of at most {MAX_NUMBER_LENGTH} characters, "
                "with an exponent of at most two digits"
            )
        return number

    def numbers(self, most: int) -> list[fmpq]:
        return [item.number() for item in self.items(most)]

    def pair(self) -> tuple[fmpq, fmpq]:
        first, second = self.items(2, least=2)
        return first.number(), second.number()

    def count(self, most: int) -> int:
        number = self.number()
        if number.q != 1 or not 1 <= number <= most:
            raise self.refusal(f"a whole number from 1 to {most:,}")
        return int(number.p)

    def refusal(self, rule: str) -> FedfwerError:
        return FedfwerError(
            f"certificate, field {self.place}: {reprlib.repr(self.value)} must be {rule}; {_REMEDY}"
        )

    def _fields(self) -> dict[str, object]:
        if not isinstance(self.value, dict):
            raise self.refusal("an object")
        return self.value


def read_document(text: str | bytes) -> Node:
    """Parse the text and check its format and version. Bare JSON numbers are kept as text, and so exact."""
    if not isinstance(text, str | bytes):
        raise FedfwerError(
            f"a certificate is checked from its text, but a {type(text).__name__} was given; "
            "pass `certificate.to_json()` or the contents of the file."
        )
    if len(text) > MAX_BYTES:
        raise FedfwerError(f"certificate: {len(text):,} bytes is above the limit of {MAX_BYTES:,}; {_REMEDY}")
    try:
        value = json.loads(
            text.removeprefix("\ufeff") if isinstance(text, str) else text,
            parse_float=str,
            parse_int=str,
            object_pairs_hook=_without_repeats,
        )
    except (ValueError, RecursionError) as error:
        raise FedfwerError(f"not a certificate: it cannot be read as JSON ({error}); {_REMEDY}") from None
    if not isinstance(value, dict) or value.get("format") != FORMAT:
        raise FedfwerError(f'not a certificate: it lacks "format": "{FORMAT}"; {_REMEDY}')
    document = Node(value)
    version = document["version"].count(10**9)
    if version > VERSION:
        raise FedfwerError(
            f"certificate: format version {version} is newer than version {VERSION}, the last that this "
            "release reads; upgrade fedfwer."
        )
    return document


def write_document(kind: str, fields: Mapping[str, Json]) -> str:
    """One line for each field, and for each item of a long list."""
    lines = []
    for name, value in {"format": FORMAT, "version": VERSION, "kind": kind, **fields}.items():
        body = json.dumps(value)
        if isinstance(value, list) and len(body) > 90:
            body = "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        lines.append(f'  "{name}": {body}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A repeated field could show a reader one claim and the checker another."""
    fields: dict[str, object] = {}
    for name, value in pairs:
        if name in fields:
            raise ValueError(f"the field {reprlib.repr(name)} appears twice")
        fields[name] = value
    return fields
