"""Notes and warnings, with equal ones from many files folded into one."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fedfwer.support.errors import FedfwerError

UNUSED_SIGNS = "the signs of the effects were not used"


def shown(text: object) -> str:
    """Return a cell or a name as a message quotes it: escaped, and cut when long."""
    whole = "" if text is None else str(text)
    return repr(whole if len(whole) <= 60 else whole[:57] + "...")


def shown_all(names: Sequence[str], most: int = 12) -> str:
    """Return the first few names, quoted, and the number of the others."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + rest


def option(flag: str, column: str = "NAME") -> str:
    """Return a column option for a message. In a study of several tables it becomes `--flag SITE=NAME`."""
    return f"--{flag} {{site}}{shlex.quote(column)}"


def _with_site(text: str, site: str) -> str:
    return text.replace("{site}", f"{shlex.quote(site)}=" if site else "")


@dataclass
class _Remark:
    """The `site`, the `example` of a fault and the `row` that was understood are those of the first place."""

    text: str
    site: str = ""
    example: str = ""
    row: str = ""
    places: dict[str, None] = field(default_factory=dict)
    count: int = 0

    def __str__(self) -> str:
        first, *others = self.places
        where = ", ".join(self.places) if len(others) < 3 else f"{first} and {len(others):,} more"
        text = _with_site(self.text, self.site)
        text = text.replace("{count}", f"{self.count:,}") if self.count else text
        if self.example:
            text += f" The first is {f'in {first},' if others else 'at'} {self.example}."
        if self.row:
            text += f" So {first if others else 'it'} has {self.row}."
        return f"{where}: {text}"


class Remarks:
    """Remarks of one kind. Those with the same text are merged, and their `{count}` is summed."""

    def __init__(self) -> None:
        self._by_text: dict[str, _Remark] = {}

    def add(
        self, place: str, text: str, *, count: int = 0, site: str = "", example: str = "", row: str = ""
    ) -> None:
        remark = self._by_text.setdefault(text, _Remark(text, site, example, row))
        remark.places[place] = None
        remark.count += count

    def merge(self, other: "Remarks") -> None:
        for text, theirs in other._by_text.items():
            ours = self._by_text.setdefault(text, replace(theirs, places={}, count=0))
            ours.places |= theirs.places
            ours.count += theirs.count

    def lines(self) -> list[str]:
        return [str(remark) for remark in self._by_text.values()]


@dataclass
class Log:
    """Notes say what was chosen, and warnings what may change a decision.

    `guessed_code_page` is whether some bytes were not UTF-8, and were read as Windows-1252.
    `site` is the table's name if it is one of several. `for_sites` has the options that look like SITE=NAME, and
    whether each was used. `unused_estimates` says of each table whether it has effects and errors that were not read.
    """

    notes: Remarks = field(default_factory=Remarks)
    warnings: Remarks = field(default_factory=Remarks)
    guessed_code_page: bool = False
    site: str = ""
    for_sites: dict[str, bool] = field(default_factory=dict)
    unused_estimates: list[bool] = field(default_factory=list)

    def merge(self, other: "Log") -> None:
        self.notes.merge(other.notes)
        self.warnings.merge(other.warnings)
        self.unused_estimates += other.unused_estimates
        self.guessed_code_page |= other.guessed_code_page
        self.for_sites |= {
            each: used or self.for_sites.get(each, False) for each, used in other.for_sites.items()
        }


@dataclass(frozen=True, eq=False)
class Located:
    """Something that was read from `place`. What there is to say about it goes to `log`, under that place."""

    place: str
    log: Log

    def note(self, text: str, *, count: int = 0, example: str = "", row: str = "") -> None:
        self.log.notes.add(self.place, text, count=count, site=self.log.site, example=example, row=row)

    def warn(self, text: str, *, count: int = 0, example: str = "") -> None:
        self.log.warnings.add(self.place, text, count=count, site=self.log.site, example=example)

    def filled(self, text: str) -> str:
        """Return the text with this table's site in each of its `option`s."""
        return _with_site(text, self.log.site)

    def error(self, text: str) -> FedfwerError:
        return FedfwerError(f"{self.place}: {self.filled(text)}")
