"""What the user says about a table, and what the study needs from it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, get_type_hints

from fedfwer.study.options.maps import is_masked
from fedfwer.study.options.weights import WeightedBy, weights_of
from fedfwer.support.errors import FedfwerError
from fedfwer.support.option import Option, flag_of
from fedfwer.support.text import clean_name
from fedfwer.tables.remarks import Log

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


def _column(text: str, metavar: str = "NAME") -> Option:
    return Option(f"[SITE=]{metavar}", text, repeats=True)


@dataclass(frozen=True)
class TableOptions:
    """The table options of docs/tables.md. Whatever is not given is found from the table.

    A field with an `Option` is the user's, and is both a Python keyword and a flag. The others are the study's.
    `need_effects` asks for the sign of each effect, and `need_estimates` for effects, standard errors and sizes
    where a table has them. `is_either` and `is_discrete` describe the direction. A weighted test is `weighted_by` a
    column. If the family `is_enrolled`, places match variants before names do. `by_position` names variants by
    their position and alleles. `sites` are the protocol's, if there is one. `own` has the options that were given for
    one table alone, once they have been narrowed to it.
    """

    id_column: Annotated[Texts, _column("The column of identifiers. CHR:POS joins several.")] = ()
    p_column: Annotated[Texts, _column("The p-value column; repeat it for the sites of a wide table.")] = ()
    site_column: Annotated[Texts, _column("The column that names the site in a long table.")] = ()
    effect_column: Annotated[Texts, _column("The effects, whose signs --direction uses.")] = ()
    effect_scale: Annotated[Texts, _column("ratio or linear: what the effects are.", "SCALE")] = ()
    se_column: Annotated[Texts, _column("The standard errors.")] = ()
    interval_columns: Annotated[Texts, _column("The ends of a 95% interval.", "LOW,HIGH")] = ()
    effect_allele_column: Annotated[Texts, _column("The allele that the effect belongs to.")] = ()
    other_allele_column: Annotated[Texts, _column("The other allele.")] = ()
    frequency_column: Annotated[Texts, _column("The frequency of the effect allele.")] = ()
    n_column: Annotated[
        Texts,
        _column(
            "The sample sizes, or CASES,CONTROLS. In analyze, unless the test is weighted, each site's median sets "
            "--sample-sizes."
        ),
    ] = ()
    keep: Annotated[
        Texts,
        Option("CONDITION", "Keep the rows that meet it, as in 'TEST=DOM' or 'INFO>=0.3'.", repeats=True),
    ] = ()
    scale: Annotated[
        str | None, Option("SCALE", "p, neg-log10, log10, neg-ln or ln. Default: from the column's name.")
    ] = None
    rounded: Annotated[bool, Option(None, "Read each p-value as the largest that rounds to it.")] = False
    sheet: Annotated[str | None, Option("NAME", "The sheet of a workbook.")] = None
    need_effects: bool = False
    need_estimates: bool = False
    is_either: bool = False
    is_discrete: bool = False
    weighted_by: WeightedBy | None = None
    is_enrolled: bool = False
    is_enrolling: bool = False
    is_masked: bool = False
    has_linear_margins: bool = False
    measures_ratios: bool = False
    by_position: bool = False
    sites: Texts = ()
    own: Texts = ()

    def __post_init__(self) -> None:
        for name in (name for name, each in TABLE_OPTIONS.items() if each.repeats):
            given = getattr(self, name) or ()
            vars(self)[name] = (given,) if isinstance(given, str) else tuple(map(str, given))
        if self.scale is not None and self.scale not in SCALES:
            raise FedfwerError(f"--scale is {self.scale!r}, but must be one of {', '.join(SCALES)}.")
        for scale in self.effect_scale:
            if scale.rpartition("=")[2] not in ("ratio", "linear"):
                raise FedfwerError(
                    f"--effect-scale is {scale!r}, but must be ratio or linear, perhaps after SITE=."
                )
        if self.effect_flags and not (self.uses_effects or self.is_enrolled):
            flag = self.effect_flags[0]
            raise FedfwerError(f"{flag} has no effect unless the study has a --direction; leave it out.")
        for condition in self.keep:
            Condition.parse(condition)

    @classmethod
    def of(cls, flags: Mapping[str, Any], study: Mapping[str, Any]) -> "TableOptions":
        """Return the options for these flags, in a study with these options."""
        weighted_by, direction = weights_of(study.get("statistic")), study.get("direction")
        masked = is_masked(study.get("report")) or study.get("masks") is not None
        has_direction = direction not in (None, "none")
        return cls(
            need_effects=has_direction or bool(weighted_by),
            need_estimates=study.get("follow_up") is not None or bool(weighted_by) or masked,
            is_either=direction == "either" if has_direction else bool(weighted_by),
            weighted_by=weighted_by,
            is_enrolled=bool(study.get("enrolments")),
            is_masked=masked,
            has_linear_margins=study.get("margin_column") is not None and study.get("measure") is None,
            measures_ratios=study.get("measure") is not None,
            is_discrete=study.get("discrete") is True,
            sites=study.get("sites", ()),
        ).with_flags(flags)

    def with_flags(self, flags: Mapping[str, Any]) -> "TableOptions":
        if unknown := [name for name in flags if name not in TABLE_OPTIONS]:
            raise TypeError(f"{unknown[0]!r} is not a table option; they are {', '.join(TABLE_OPTIONS)}")
        return replace(self, **{name: value for name, value in flags.items() if value is not None})

    def for_site(self, site: str, is_column: Callable[[str], object], log: Log) -> "TableOptions":
        """Return the options of one site. Those given as SITE=NAME take the place of those given for all.

        A value with `=` that is the name of a column is that name. The `log` records which values were used.
        """
        narrowed: dict[str, Any] = {"own": ()}
        for name in BY_SITE:
            for_all, own = [], []
            for value in getattr(self, name):
                whose, mark, column = value.partition("=")
                is_for_all = not mark or bool(is_column(value))
                is_own = not is_for_all and clean_name(whose) == site
                for_all += [value] if is_for_all else []
                own += [column] if is_own else []
                if mark:
                    log.for_sites[value] = is_for_all or is_own or log.for_sites.get(value, False)
            narrowed[name] = own or for_all
            narrowed["own"] += (name,) if own else ()
        return replace(self, **narrowed)

    @property
    def effect_flags(self) -> list[str]:
        """The flags that were given and that mean something only if the study uses effects."""
        names = [name for name in BY_SITE if name not in ("id_column", "p_column", "site_column", "n_column")]
        if self.effect_scale or self.se_column or self.interval_columns:  # These may stand in for p-values.
            names = [name for name in names if "allele" in name or "frequency" in name]
        return [flag_of(name) for name in names if getattr(self, name)]

    @property
    def needs_every_sign(self) -> bool:
        """Whether a result of either sign counts, so that one whose sign is not known must be a gap."""
        return self.is_either or bool(self.weighted_by)

    @property
    def has_enrolments(self) -> bool:
        """Whether the table is read for an enrolment or after one. Its rows must get the same names both times."""
        return self.is_enrolling or self.is_enrolled

    @property
    def sends_frequencies(self) -> bool:
        return bool(self.weighted_by) or self.is_masked

    @property
    def uses_effects(self) -> bool:
        return self.need_effects or self.need_estimates


TABLE_OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(TableOptions, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
BY_SITE = [name for name, each in TABLE_OPTIONS.items() if str(each.metavar).startswith("[SITE=]")]
