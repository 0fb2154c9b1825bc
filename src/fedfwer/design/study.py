"""The study options: one spelling for the flag, the Python keyword and the protocol file."""

import difflib
import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypedDict

from fedfwer.study.options.alternatives import Alternative, Continuous, parse_alternatives
from fedfwer.study.options.by_site import by_name, numbers_by_site
from fedfwer.study.options.maps import Designed, ReportMap, Unanimity, check_mirrored, parse_report
from fedfwer.study.options.pilot import Pilot
from fedfwer.study.options.priors import Prior, parse_prior
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES, MAX_MODEL_AWARE_HYPOTHESES, check_count
from fedfwer.support.numbers import exact, parse_number, parse_whole, show

RULES = ("null-calibrated", "model-aware")
STATISTICS = ("fisher", "stouffer", "likelihood-ratio")
CORRECTIONS = ("holm", "bonferroni", "hochberg", "hommel", "bh", "by", "e-bonferroni", "e-bh")
MISSING = ("conservative", "available")
DIRECTIONS = ("greater", "less", "either")
SIGNALS = ("shared", "any")
SMALLEST_ALPHA = 1e-12


class StudyOptions(TypedDict, total=False):
    """The keywords that `make_protocol`, `analyze`, `power` and `plan` share. None means the default."""

    alpha: float | None
    report: str | Sequence[str] | Mapping[str, str] | None
    vary_cells: bool | None
    rule: str | None
    statistic: str | Callable[[Any], Any] | Sequence[Any] | Mapping[str, Any] | None
    weights: str | Sequence[float] | Mapping[str, float] | None
    lattice: float | None
    correction: str | None
    calibrator: str | None
    alternative: Any
    prior: str | Sequence[float] | None
    missing: str | None
    direction: str | None
    sample_sizes: str | Sequence[float] | Mapping[str, float] | None
    discrete: bool | None
    genomic_control: bool | None
    follow_up: int | None
    signal: str | None
    replicability: bool | None
    seed: int | None
    deterministic_core: bool | None


@dataclass(frozen=True)
class Study:
    """Study options that have been checked, with their defaults filled in.

    `statistic` is None under the model-aware rule and with e-values, and "custom" when `scores` holds the
    user's own. `alternatives` is None when none was given, or when `pilot` stands in for it.
    """

    sites: tuple[str, ...]
    n_hypotheses: int
    alpha: float
    report: list[ReportMap] | Designed | Unanimity
    report_label: str
    vary_cells: bool
    rule: str
    statistic: str | None
    scores: Any
    weights: list[float]
    lattice: float | None
    correction: str | None
    calibrator: str | None
    alternatives: list[Alternative] | None
    pilot: Pilot | None
    prior: Prior
    missing: str | None
    missing_assumed: bool
    direction: str | None
    sample_sizes: tuple[float, ...]
    discrete: bool
    genomic_control: bool
    follow_up: int | None
    signal: str
    replicability: bool
    seed: int | None
    deterministic_core: bool

    @property
    def exact_level(self) -> Fraction:
        """Bonferroni's level for one hypothesis, and under `either` for one direction of it."""
        return exact(self.alpha) / self.n_hypotheses / (2 if self.direction == "either" else 1)

    @property
    def level(self) -> float:
        return self.alpha / self.n_hypotheses / (2 if self.direction == "either" else 1)

    @property
    def is_mirrored(self) -> bool:
        """Whether a site sends the cell of its signed z."""
        return self.direction == "either" and not self.discrete

    @property
    def model_aware(self) -> bool:
        return self.rule == "model-aware"


def check_alpha(alpha: Any) -> float:
    level = parse_number(alpha, "--alpha")
    if not SMALLEST_ALPHA <= level < 1:
        raise FedfwerError(
            f"--alpha is {show(level)}, but must be at least {SMALLEST_ALPHA} and below 1; for 5% write 0.05."
        )
    return level


def check_seed(seed: Any) -> int:
    """The seed that was given, or a fresh one that a JSON reader holds exactly."""
    number = 2**52 + secrets.randbits(52) if seed is None else parse_whole(seed, "--seed")
    if not 0 <= number < 2**63:
        raise FedfwerError(f"--seed is {number}, but must lie between 0 and 2**63 - 1.")
    return number


def check_study(
    sites: tuple[str, ...], n_hypotheses: Any, options: Mapping[str, Any], *, planning: bool = False
) -> Study:
    """Check the options against each other, and refuse any that the chosen rule would ignore.

    When `planning`, the alternative and the prior define the power, so every rule uses them.
    """
    n_hypotheses = parse_whole(n_hypotheses, "--n-hypotheses")
    check_count("hypotheses", n_hypotheses, MAX_HYPOTHESES)
    given = _given(options)
    direction = _choice(given, "direction", DIRECTIONS) if "direction" in given else None
    signal = _signal(given, sites)
    label = given.get("report", "designed:16" if direction == "either" or signal == "any" else "designed:8")
    report = parse_report(label, sites)
    _check_signs(given, direction, report)
    rule = _choice(given, "rule", RULES)
    if not isinstance(report, Designed):
        _refuse(given, ["vary_cells"], "unless the report is designed:M")
    statistic = correction = calibrator = missing = seed = None
    if rule == "model-aware":
        _check_model_aware(given, n_hypotheses)
        seed = None if "deterministic_core" in given else check_seed(given.get("seed"))
    else:
        unused = ["seed", "deterministic_core"] + ([] if planning else ["prior"])
        _refuse(given, unused, "under the null-calibrated rule", "or add --rule model-aware")
        correction = _choice(given, "correction", CORRECTIONS)
        missing = _choice(given, "missing", MISSING[::-1] if direction == "either" else MISSING)
        if correction.startswith("e-"):
            _refuse(given, ["statistic", "weights", "lattice"], f"with {correction}, which uses e-values")
            calibrator = _calibrator(given, report, label)
        else:
            _refuse(given, ["calibrator"], "unless the correction is e-bonferroni or e-bh")
            statistic = "likelihood-ratio" if signal == "any" else _statistic(given, report)
        is_fixed = isinstance(report, list) or "follow_up" in given
        if not planning and is_fixed and statistic != "likelihood-ratio":
            _refuse(
                given,
                ["alternative"],
                "with this report and statistic",
                "or use --report designed:8 in one round",
            )
    alternative = given.get("alternative")
    pilot = alternative if isinstance(alternative, Pilot) else None
    alternatives = None if alternative is None or pilot else parse_alternatives(alternative, sites)
    _check_cell_alternatives(report, alternatives, pilot)
    return Study(
        sites=sites,
        n_hypotheses=n_hypotheses,
        alpha=check_alpha(given.get("alpha", 0.05)),
        report=report,
        report_label=label.strip() if isinstance(label, str) else "by site",
        vary_cells="vary_cells" in given,
        rule=rule,
        statistic=statistic,
        scores=given["statistic"] if statistic == "custom" else None,
        weights=_weights(given, sites, statistic),
        lattice=_lattice(given, report),
        correction=correction,
        calibrator=calibrator,
        alternatives=alternatives,
        pilot=pilot,
        prior=parse_prior(given.get("prior", "flat"), n_hypotheses),
        missing=missing,
        missing_assumed=missing == "available" and "missing" not in given,
        direction=direction,
        sample_sizes=_sample_sizes(given, sites),
        discrete="discrete" in given,
        genomic_control="genomic_control" in given,
        follow_up=_follow_up(given, report, statistic),
        signal=signal,
        replicability="replicability" in given,
        seed=seed,
        deterministic_core="deterministic_core" in given,
    )


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were really set."""
    for name in options:
        if name not in StudyOptions.__annotations__:
            close = difflib.get_close_matches(name, StudyOptions.__annotations__, 1)
            raise TypeError(f"{name!r} is not a study option" + (f"; try {close[0]!r}" if close else ""))
    given = {name: by_name(value) for name, value in options.items() if value is not None}
    for name in ("vary_cells", "discrete", "genomic_control", "replicability", "deterministic_core"):
        if given.get(name, False) not in (True, False):
            raise FedfwerError(f"{name} is {given[name]!r}, but must be True or False.")
        if not given.get(name):
            given.pop(name, None)
    if isinstance(given.get("direction"), str) and given["direction"] == "none":
        del given["direction"]
    return given


def _choice(given: Mapping[str, Any], name: str, choices: Sequence[str]) -> str:
    value = given.get(name, choices[0])
    if not isinstance(value, str) or value not in choices:
        raise FedfwerError(f"--{name}: {value!r} is not known; use one of {', '.join(choices)}.")
    return value


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _refuse(given: Mapping[str, Any], names: Sequence[str], reason: str, remedy: str = "") -> None:
    for name in names:
        if name in given:
            raise FedfwerError(
                f"{_flag(name)} has no effect {reason}; leave it out{', ' * bool(remedy)}{remedy}."
            )


def _check_model_aware(given: Mapping[str, Any], n_hypotheses: int) -> None:
    unused = ["statistic", "weights", "lattice", "correction", "calibrator", "missing"]
    _refuse(given, unused, "under the model-aware rule", "or use --rule null-calibrated")
    new = [name for name in ("discrete", "genomic_control", "follow_up") if name in given]
    if flags := ["--direction either"] * (given.get("direction") == "either") + list(map(_flag, new)):
        raise FedfwerError(f"{flags[0]} needs the null-calibrated rule; leave out it or --rule model-aware.")
    if "deterministic_core" in given:
        _refuse(given, ["seed"], "with --deterministic-core, which draws nothing")
    if n_hypotheses > MAX_MODEL_AWARE_HYPOTHESES:
        raise FedfwerError(
            f"{n_hypotheses:,} hypotheses is above the model-aware rule's limit of "
            f"{MAX_MODEL_AWARE_HYPOTHESES}. Use the null-calibrated rule with --statistic likelihood-ratio, "
            "which reads the same evidence at any size."
        )
    if "alternative" not in given:
        raise FedfwerError(
            "the model-aware rule is valid only under the alternative that you state, so it never assumes "
            "one; give --alternative, such as normal:2 or beta:3."
        )


def _signal(given: Mapping[str, Any], sites: Sequence[str]) -> str:
    """At a single site there is only one kind of effect, and the usual test is the best for it."""
    if _choice(given, "signal", SIGNALS) == "shared":
        return "shared"
    if _choice(given, "rule", RULES) == "model-aware":
        raise FedfwerError(
            "--signal any needs the null-calibrated rule, since the model-aware one assumes an effect at every "
            "site or at none; leave out it or --rule model-aware."
        )
    if "follow_up" in given:
        raise FedfwerError(
            "--signal any is for one round, and --follow-up already gives the full data's decisions; leave out one "
            "of them. In two rounds, --statistic fisher is the better for effects at few sites."
        )
    if _choice(given, "correction", CORRECTIONS).startswith("e-"):
        raise FedfwerError(
            "--signal any combines p-values, and not e-values; use a correction such as holm, or by for the FDR "
            "under any dependence."
        )
    is_own = isinstance(given.get("statistic"), str) and given["statistic"] == "likelihood-ratio"
    unused = ["statistic"] * (not is_own) + ["weights", "lattice", "vary_cells"]
    _refuse(given, unused, "with --signal any, which chooses its own cells and scores")
    if isinstance(given.get("alternative"), Pilot):
        raise FedfwerError("--signal any does not read a pilot; leave out one of them.")
    return "any" if len(sites) > 1 else "shared"


def _statistic(given: Mapping[str, Any], report: object) -> str:
    by_formula = "stouffer" if given.get("direction") == "either" and "discrete" not in given else "fisher"
    is_designed = isinstance(report, Designed) and "follow_up" not in given
    statistic = given.get("statistic", "likelihood-ratio" if is_designed else by_formula)
    name = (
        _choice({"statistic": statistic}, "statistic", STATISTICS) if isinstance(statistic, str) else "custom"
    )
    if name != "stouffer":
        _refuse(given, ["weights"], f"with the {name} statistic", "or add --statistic stouffer")
    return name


def _calibrator(given: Mapping[str, Any], report: object, label: object) -> str:
    one_bit = isinstance(report, Unanimity) or str(label).startswith("threshold")
    calibrator = str(given.get("calibrator", "threshold" if one_bit else "power:0.5"))
    kind, _, value = calibrator.partition(":")
    if calibrator == "threshold":
        if isinstance(report, list) and any(each.is_full for each in report):
            raise FedfwerError("--calibrator threshold needs cells, not a full report; use power:0.5.")
        return calibrator
    if kind != "power" or not 0 < (exponent := parse_number(value or 0.5, "--calibrator")) < 1:
        raise FedfwerError(
            f"--calibrator: {calibrator!r} is not known; use threshold, or power:A with 0 < A < 1."
        )
    return f"power:{show(exponent)}"


def _check_signs(given: Mapping[str, Any], direction: str | None, report: object) -> None:
    if direction is None:
        _refuse(given, ["discrete"], "without a --direction, where discrete p-values are valid as they are")
    if isinstance(given.get("alternative"), Pilot) and (direction == "either" or "discrete" in given):
        raise FedfwerError("a pilot's cells have one direction; use greater or less, without --discrete.")
    if direction == "either" and "discrete" not in given:
        _refuse(given, ["vary_cells"], "on the mirrored cells of --direction either")
        check_mirrored(report)


def _sample_sizes(given: Mapping[str, Any], sites: Sequence[str]) -> tuple[float, ...]:
    if "sample_sizes" not in given:
        return ()
    _refuse(given, ["weights"], "beside --sample-sizes, which sets the weights")
    sizes = numbers_by_site(given["sample_sizes"], sites, "--sample-sizes")
    if not 0 < min(sizes) <= max(sizes) < 1e12 * min(sizes):
        raise FedfwerError(
            f"--sample-sizes: {show(min(sizes))} is not a size; leave such a site out instead."
        )
    return tuple(sizes)


def _follow_up(given: Mapping[str, Any], report: object, statistic: str | None) -> int | None:
    if "follow_up" not in given:
        return None
    most = parse_whole(given["follow_up"], "--follow-up")
    if not 1 <= most <= MAX_HYPOTHESES:
        raise FedfwerError(f"--follow-up is {most}, but must be the longest list to ask for, such as 5000.")
    if isinstance(report, Unanimity) or (isinstance(report, list) and any(each.is_full for each in report)):
        raise FedfwerError(
            "--follow-up needs cells for its first round; use designed:M, uniform:M or edges:..."
        )
    if statistic not in ("fisher", "stouffer"):
        raise FedfwerError(
            "--follow-up gives the decisions of Fisher's or Stouffer's statistic on full p-values, and nothing is "
            "promised for another statistic or for e-values; use one of those two, with a correction of p-values."
        )
    _refuse(given, ["lattice", "vary_cells"], "with --follow-up")
    return most


def _weights(given: Mapping[str, Any], sites: Sequence[str], statistic: str | None) -> list[float]:
    if statistic == "stouffer" and (sizes := _sample_sizes(given, sites)):
        return list(map(math.sqrt, sizes))
    weights = numbers_by_site(given.get("weights", 1), sites, "--weights")
    if min(weights) <= 0:
        raise FedfwerError(f"--weights: {show(min(weights))} is not positive; leave such a site out instead.")
    return weights


def _lattice(given: Mapping[str, Any], report: object) -> float | None:
    if "lattice" not in given:
        return None
    if isinstance(report, list) and all(each.is_full for each in report):
        _refuse(given, ["lattice"], "on full reports")
    lattice = parse_number(given["lattice"], "--lattice")
    if not 1e-9 <= lattice <= 1:
        raise FedfwerError(
            f"--lattice is {show(lattice)}, but must lie between 1e-9 and 1; the paper uses 1e-5."
        )
    return lattice


def _check_cell_alternatives(
    report: object, alternatives: list[Alternative] | None, pilot: Pilot | None
) -> None:
    """Cell probabilities and pilot counts describe fixed cells only."""
    by_cell = pilot is not None or not all(isinstance(each, Continuous) for each in alternatives or [])
    fixed = isinstance(report, list) and not (pilot and any(each.is_full for each in report))
    if by_cell and not fixed:
        raise FedfwerError(
            "cell probabilities and pilot counts need cells that are already fixed; use --report uniform:M, "
            "threshold:T or edges:E1,E2,..."
        )
