"""The JSON envelope of a certificate, and typed access to its fields.

Text that cannot be read as a certificate raises FedfwerError. Whether what it says is true is for the
checker.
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
