"""What the user says about a table, and what the study needs from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, get_type_hints

from fedfwer.support.errors import FedfwerError
from fedfwer.support.option import Option, flag_of

SCALES = ("p", "neg-log10", "ln", "log10", "neg-ln")
Texts = tuple[str, ...]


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

    A field with an `Option` is the user's, and is both a Python keyword and a flag. The others are the study's.
    `need_effects` asks for the sign of each effect, and `need_estimates` for effects, standard errors and sizes
    where a table has them. `is_either` says that the direction is `either`. `by_position` names variants by
    their position and alleles.
    """

    id_column: Annotated[str | None, Option("NAME", "The column of identifiers. CHR:POS joins several.")] = (
        None
    )
    p_column: Annotated[
        Texts, Option("NAME", "The p-value column; repeat it for the sites of a wide table.", repeats=True)
    ] = ()
    site_column: Annotated[str | None, Option("NAME", "The column that names the site in a long table.")] = (
        None
    )
    effect_column: Annotated[
        Texts,
        Option(
            "NAME", "The effects, whose signs --direction uses; repeat it for a wide table.", repeats=True
        ),
    ] = ()
    effect_allele_column: Annotated[
        Texts,
        Option("NAME", "The allele that the effect belongs to; repeat it for other names.", repeats=True),
    ] = ()
    other_allele_column: Annotated[
        Texts, Option("NAME", "The other allele; repeat it for other names.", repeats=True)
    ] = ()
    n_column: Annotated[
        str | None, Option("NAME", "The sample sizes. In analyze, each site's median sets --sample-sizes.")
    ] = None
    keep: Annotated[
        Texts,
        Option(
            "CONDITION",
            "Keep the rows that meet it, as in 'TEST=DOM' or 'INFO>=0.3'; repeat it.",
            repeats=True,
        ),
    ] = ()
    scale: Annotated[
        str | None, Option("SCALE", "p, neg-log10, log10, neg-ln or ln. Default: from the column's name.")
    ] = None
    rounded: Annotated[bool, Option(None, "Read each p-value as the largest that rounds to it.")] = False
    sheet: Annotated[str | None, Option("NAME", "The sheet of a workbook.")] = None
    need_effects: bool = False
    need_estimates: bool = False
    is_either: bool = False
    by_position: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None and self.scale not in SCALES:
            raise FedfwerError(f"--scale is {self.scale!r}, but must be one of {', '.join(SCALES)}.")
        if self.effect_flags and not self.uses_effects:
            flag = self.effect_flags[0]
            raise FedfwerError(f"{flag} has no effect unless the study has a --direction; leave it out.")
        for condition in self.keep:
            Condition.parse(condition)

    @classmethod
    def of(
        cls, flags: Mapping[str, Any], direction: str | None = None, follow_up: object = None
    ) -> "TableOptions":
        """Return the options for these flags, in a study with this direction and, perhaps, a second round."""
        is_signed, is_either = direction not in (None, "none"), direction == "either"
        study = cls(need_effects=is_signed, need_estimates=follow_up is not None, is_either=is_either)
        return study.with_flags(flags)

    def with_flags(self, flags: Mapping[str, Any]) -> "TableOptions":
        given: dict[str, Any] = {}
        for name, value in flags.items():
            if name not in TABLE_OPTIONS:
                raise TypeError(f"{name!r} is not a table option; they are {', '.join(FLAGS)}")
            if value is not None and TABLE_OPTIONS[name].repeats:
                given[name] = (value,) if isinstance(value, str) else tuple(map(str, value))
            elif value is not None:
                given[name] = value
        return replace(self, **given)

    @property
    def effect_flags(self) -> list[str]:
        """The flags that were given and that mean something only if the study uses effects."""
        names = ("effect_column", "effect_allele_column", "other_allele_column")
        return [flag_of(name) for name in names if getattr(self, name)]

    @property
    def uses_effects(self) -> bool:
        return self.need_effects or self.need_estimates


TABLE_OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(TableOptions, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
FLAGS = sorted(
    TABLE_OPTIONS, key=lambda name: (TABLE_OPTIONS[name].metavar is None, TABLE_OPTIONS[name].repeats)
)
"""The keywords as messages list them: single values, then those that repeat, then switches."""
