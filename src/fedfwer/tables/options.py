"""What the user says about a table, and what the study needs from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedfwer.support.errors import FedfwerError

SCALES = ("p", "neg-log10", "ln", "log10", "neg-ln")
_SINGLE = ("id_column", "site_column", "n_column", "scale", "sheet")
_REPEATED = {
    "p_column": "p_columns",
    "effect_column": "effect_columns",
    "effect_allele_column": "effect_allele_columns",
    "other_allele_column": "other_allele_columns",
    "keep": "keep",
}
FLAGS = (*_SINGLE, *_REPEATED, "rounded")


class Condition(NamedTuple):
    """One `--keep`, such as INFO>=0.3."""

    column: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = re.fullmatch(r"\s*(.+?)\s*(<=|>=|!=|==|=|<|>)\s*([^<>=]*?)\s*", text)
        if match is None or not match[3]:
            raise FedfwerError(
                f"--keep {text!r} is not a condition; write one like 'TEST=DOM' or 'INFO>=0.3'."
            )
        return cls(match[1], match[2].replace("==", "="), match[3])

    def __str__(self) -> str:
        return "".join(self)


@dataclass(frozen=True)
class TableOptions:
    """The table options of docs/tables.md. Whatever is not given is found from the table.

    The last four fields are not the user's. `need_effects` asks for the sign of each effect, and `need_estimates`
    for effects, standard errors and sizes where a table has them. `is_either` says that the study's direction is
    `either`. `by_position` names variants by place and alleles.
    """

    id_column: str | None = None
    p_columns: tuple[str, ...] = ()
    site_column: str | None = None
    effect_columns: tuple[str, ...] = ()
    effect_allele_columns: tuple[str, ...] = ()
    other_allele_columns: tuple[str, ...] = ()
    n_column: str | None = None
    keep: tuple[str, ...] = ()
    scale: str | None = None
    rounded: bool = False
    sheet: str | None = None
    need_effects: bool = False
    need_estimates: bool = False
    is_either: bool = False
    by_position: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None and self.scale not in SCALES:
            raise FedfwerError(f"--scale is {self.scale!r}, but must be one of {', '.join(SCALES)}.")
        for name in ("effect_column", "effect_allele_column", "other_allele_column"):
            if getattr(self, _REPEATED[name]) and not self.uses_effects:
                flag = "--" + name.replace("_", "-")
                raise FedfwerError(f"{flag} has no effect unless the study has a --direction; leave it out.")
        for condition in self.keep:
            Condition.parse(condition)

    @classmethod
    def of(
        cls, flags: Mapping[str, Any], direction: str | None = None, follow_up: object = None
    ) -> "TableOptions":
        """The options for these flags, in a study with this direction and, perhaps, a second round."""
        given: dict[str, Any] = {}
        for name, value in flags.items():
            if name not in FLAGS:
                raise TypeError(f"{name!r} is not a table option; they are {', '.join(FLAGS)}")
            if value is not None and name in _REPEATED:
                given[_REPEATED[name]] = (value,) if isinstance(value, str) else tuple(map(str, value))
            elif value is not None:
                given[name] = value
        return cls(
            **given,
            need_effects=direction not in (None, "none"),
            need_estimates=follow_up is not None,
            is_either=direction == "either",
        )

    @property
    def uses_effects(self) -> bool:
        return self.need_effects or self.need_estimates

    @property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.keep]
