"""The study options, each declared once: its Python keyword and type, its flag and help, and the rule that uses it."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias, TypedDict, get_type_hints

from fedfwer.procedure.corrections import NAMES
from fedfwer.procedure.statistics import STATISTICS
from fedfwer.study.options.alternatives import Pilot
from fedfwer.study.options.sites import by_name, check_sites, numbered_sites
from fedfwer.support.errors import FedfwerError
from fedfwer.support.option import Option, flag_of

Rule: TypeAlias = Literal["null-calibrated", "model-aware"]
BySite: TypeAlias = str | Sequence[float] | Mapping[str, float] | None


@dataclass(frozen=True)
class StudyOption(Option):
    """`choices` has the default first. Any `rule` is the only one that takes the option."""

    choices: tuple[str, ...] = ()
    rule: Rule | None = None
    is_by_site: bool = False


def _calibrated(metavar: str | None, text: str, **more: Any) -> StudyOption:
    return StudyOption(metavar, text, rule="null-calibrated", **more)


class StudyOptions(TypedDict, total=False):
    """The keywords that `make_protocol`, `analyze`, `power` and `plan` share. None means the default."""

    alpha: Annotated[float | None, StudyOption("A", "The level of the guarantee. Default: 0.05.")]
    significance: Annotated[
        float | None,
        _calibrated(
            "P", "Reject where p is at most this, such as 5e-8, in place of --alpha and --correction."
        ),
    ]
    report: Annotated[
        str | Sequence[str] | Mapping[str, str] | None,
        StudyOption(
            "MAP",
            "masked (only totals over the sites), full, or cells: designed:M (default designed:8), uniform:M, "
            "threshold:T, unanimity or edges:E1,E2,...",
            is_by_site=True,
        ),
    ]
    vary_cells: Annotated[
        bool | None, StudyOption(None, "With designed:M, let equal sites have different cells.")
    ]
    rule: Annotated[
        str | None,
        StudyOption(
            "RULE", "null-calibrated (default) or model-aware.", choices=("null-calibrated", "model-aware")
        ),
    ]
    statistic: Annotated[
        str | Callable[[Any], Any] | Sequence[Any] | Mapping[str, Any] | None,
        _calibrated(
            "NAME",
            f"{', '.join(STATISTICS)}. The last two are METAL's tests, and need --follow-up, or --report "
            "full or masked. Designed cells default to likelihood-ratio.",
            choices=(*STATISTICS,),
        ),
    ]
    measure: Annotated[
        str | None,
        _calibrated(
            "RATIO",
            "OR, HR or RR: the study estimates such a ratio, whether a table holds it or its logarithm.",
            choices=("OR", "HR", "RR"),
        ),
    ]
    weights: Annotated[
        BySite, _calibrated("W", "Stouffer's weights by site: 1,2,1 or A=1,B=2.", is_by_site=True)
    ]
    lattice: Annotated[
        float | None,
        _calibrated("STEP", "Round scores down to multiples of this, as the paper does with 1e-5."),
    ]
    correction: Annotated[
        str | None, _calibrated("NAME", f"{', '.join(NAMES)}. Default: holm.", choices=NAMES)
    ]
    hypothesis_weights: Annotated[
        Any,
        _calibrated(
            "COLUMN", "The column of --family that weights each hypothesis, under bonferroni or holm."
        ),
    ]
    graph: Annotated[
        Any,
        _calibrated(
            "FILE", "For --correction graph: a table of hypothesis, weight, and the share passed to each."
        ),
    ]
    margin_column: Annotated[
        Any,
        _calibrated(
            "COLUMN", "The column of --family with each null value, for inverse-variance in one direction."
        ),
    ]
    calibrator: Annotated[
        str | None,
        _calibrated(
            "NAME", "With e-values: threshold (the default for threshold reports) or power:A (power:0.5)."
        ),
    ]
    alternative: Annotated[
        Any,
        StudyOption(
            "LAW",
            "normal:SHIFT or beta:THETA; by site normal:1,1.5 or normal:A=1,B=1.5; or cells:P1,P2,...",
            is_by_site=True,
        ),
    ]
    prior: Annotated[
        str | Sequence[float] | None,
        StudyOption("PRIOR", "Over the number of false hypotheses: flat (default), point, or K weights."),
    ]
    missing: Annotated[
        str | None,
        _calibrated(
            "POLICY",
            "conservative (default; a gap is the last cell) or available (gaps are left out).",
            choices=("conservative", "available"),
        ),
    ]
    direction: Annotated[
        str | None,
        StudyOption(
            "SIDE",
            "either: a two-sided test of one common direction, as in METAL; it defaults to designed:16 and "
            "--missing available. greater or less: make two-sided p-values one-sided.",
            choices=("greater", "less", "either"),
        ),
    ]
    sample_sizes: Annotated[
        BySite,
        StudyOption(
            "N",
            "By site: 1467,1233 or A=1467,B=1233. For cases and controls, 4/(1/cases + 1/controls).",
            is_by_site=True,
        ),
    ]
    discrete: Annotated[
        bool | None,
        _calibrated(None, "With a direction: for exact tests, and other conservative or asymmetric nulls."),
    ]
    genomic_control: Annotated[
        bool | None, _calibrated(None, "Each site divides its chi-squares by its own inflation factor.")
    ]
    follow_up: Annotated[
        int | None,
        _calibrated(
            "N", "Add a second round on at most N hypotheses, which gives the full data's decisions."
        ),
    ]
    requests: Annotated[
        int | None,
        _calibrated(
            "R",
            "A site answers up to R requests, on at most N hypotheses in all. Default: 1, or 5 for a weighted test.",
        ),
    ]
    withhold_signs: Annotated[
        bool | None,
        _calibrated(None, "With --follow-up and a direction: send only the cell of |z| in the first round."),
    ]
    signal: Annotated[
        str | None,
        StudyOption(
            "KIND",
            "shared (default), or any: also find effects that a few sites have, or one. It defaults to designed:16.",
            choices=("shared", "any"),
        ),
    ]
    replicability: Annotated[
        bool | None, StudyOption(None, "Add lower bounds on the number of sites with an effect.")
    ]
    seed: Annotated[
        int | None,
        StudyOption(
            "N",
            "For the model-aware rule's draw. Default: a fresh one, which is recorded.",
            rule="model-aware",
        ),
    ]
    deterministic_core: Annotated[
        bool | None,
        StudyOption(None, "Model-aware: reject only what every draw would reject.", rule="model-aware"),
    ]


STUDY_OPTIONS: dict[str, StudyOption] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(StudyOptions, include_extras=True).items()
}


def not_taken_by(rule: Rule) -> list[str]:
    """Return the options that belong to the other rule."""
    return [name for name, option in STUDY_OPTIONS.items() if option.rule not in (None, rule)]


class Given(dict[str, Any]):
    """The options that were really set. A switch is here only if it is on."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            if name not in STUDY_OPTIONS:
                close = difflib.get_close_matches(name, STUDY_OPTIONS, 1)
                raise TypeError(f"{name!r} is not a study option" + (f"; try {close[0]!r}" if close else ""))
            is_switch, value = STUDY_OPTIONS[name].metavar is None, by_name(value)
            if is_switch and value not in (True, False, None):
                raise FedfwerError(f"{name} is {value!r}, but must be True or False.")
            is_no_direction = name == "direction" and isinstance(value, str) and value == "none"
            if value is not None and not is_no_direction and (value if is_switch else True):
                self[name] = value

    def choice(self, name: str, default: str | None = None) -> Any:
        """Return the option's value, which must be one of its choices. The first is the usual default."""
        choices = STUDY_OPTIONS[name].choices
        value = self.get(name, default or choices[0])
        if not isinstance(value, str) or value not in choices:
            raise FedfwerError(f"--{name}: {value!r} is not known; use one of {', '.join(choices)}.")
        return value

    def refuse(self, names: Sequence[str], reason: str, remedy: str = "") -> None:
        """Refuse any of these options, since it would be ignored."""
        for name in names:
            if name in self:
                advice = f"leave it out, {remedy}" if remedy else "leave it out"
                raise FedfwerError(f"{flag_of(name)} has no effect {reason}; {advice}.")


def planned_sites(n_sites: Any, options: Mapping[str, Any]) -> tuple[str, ...]:
    """Return site names for a study that has only a count: those that an option gives, or else numbered ones."""
    numbered = numbered_sites(n_sites)
    for value in (options.get(name) for name in STUDY_OPTIONS if STUDY_OPTIONS[name].is_by_site):
        value = by_name(value.counts if isinstance(value, Pilot) else value)
        if isinstance(value, str) and "=" in value:
            value = {item.rpartition("=")[0]: item for item in value.split(":", 1)[-1].split(",")}
        if isinstance(value, Mapping) and len(value) == len(numbered):
            return check_sites(value)
        if isinstance(value, Mapping) and "" not in value:
            raise FedfwerError(
                f"--n-sites is {len(numbered):,}, but an option names {len(value):,}; give a value for each site."
            )
    return numbered
