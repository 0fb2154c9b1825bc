"""Notes and warnings, with equal ones from many files folded into one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fedfwer.support.errors import FedfwerError


def shown(text: object) -> str:
    """Return a cell or a name as a message quotes it: escaped, and cut when long."""
    whole = "" if text is None else str(text)
    return repr(whole if len(whole) <= 60 else whole[:57] + "...")


def shown_all(names: Sequence[str], most: int = 12) -> str:
    """Return the first few names, quoted, and the number of the others."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + rest


@dataclass
class _Remark:
    text: str
    example: str
    places: dict[str, None] = field(default_factory=dict)
    count: int = 0

    def __str__(self) -> str:
        first, *others = self.places
        where = ", ".join(self.places) if len(others) < 3 else f"{first} and {len(others):,} more"
        text = self.text.replace("{count}", f"{self.count:,}") if self.count else self.text
        if not self.example:
            return f"{where}: {text}"
        lead = f"in {first}," if others else "at"
        return f"{where}: {text} The first is {lead} {self.example}."


class Remarks:
    """Remarks of one kind. Those with the same text are merged, and their `{count}` is summed."""

    def __init__(self) -> None:
        self._by_text: dict[str, _Remark] = {}

    def add(self, place: str, text: str, *, count: int = 0, example: str = "") -> None:
        remark = self._by_text.setdefault(text, _Remark(text, example))
        remark.places[place] = None
        remark.count += count

    def merge(self, other: "Remarks") -> None:
        for remark in other._by_text.values():
            for index, place in enumerate(remark.places):
                self.add(place, remark.text, count=0 if index else remark.count, example=remark.example)

    def lines(self) -> list[str]:
        return [str(remark) for remark in self._by_text.values()]


@dataclass
class Log:
    """Notes say what was chosen, and warnings what may change a decision.

    `guessed_code_page` is whether some bytes were not UTF-8, and were read as Windows-1252.
    """

    notes: Remarks = field(default_factory=Remarks)
    warnings: Remarks = field(default_factory=Remarks)
    guessed_code_page: bool = False

    def merge(self, other: "Log") -> None:
        self.notes.merge(other.notes)
        self.warnings.merge(other.warnings)
        self.guessed_code_page |= other.guessed_code_page


@dataclass(frozen=True, eq=False)
class Located:
    """Something that was read from `place`. What there is to say about it goes to `log`, under that place."""

    place: str
    log: Log

    def note(self, text: str, *, count: int = 0, example: str = "") -> None:
        self.log.notes.add(self.place, text, count=count, example=example)

    def warn(self, text: str, *, count: int = 0, example: str = "") -> None:
        self.log.warnings.add(self.place, text, count=count, example=example)

    def error(self, text: str) -> FedfwerError:
        return FedfwerError(f"{self.place}: {text}")
