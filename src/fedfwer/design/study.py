"""A study: its options, checked against each other, with their defaults filled in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Literal, TypeAlias

from fedfwer.design.analysis_plan import NO_PLAN, AnalysisPlan
from fedfwer.design.options import Given, Rule, not_taken_by
from fedfwer.procedure.corrections import CORRECTIONS, Correction, correction_for
from fedfwer.procedure.corrections.confirmatory import Confirmatory, usual_share
from fedfwer.procedure.encodings import encoding_for
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.statistics import STATISTICS
from fedfwer.procedure.statistics.base import Statistic
from fedfwer.procedure.statistics.custom import Custom
from fedfwer.procedure.statistics.evalues import ThresholdCalibrator, calibrator_named
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio, ModelRatio
from fedfwer.study.options.alternatives import Alternative, Continuous, Pilot, parse_alternatives
from fedfwer.study.options.maps import Designed, ReportMap, Unanimity, check_mirrored, is_masked, parse_report
from fedfwer.study.options.numbers import (
    Prior,
    check_alpha,
    check_seed,
    check_significance,
    fwer_bound,
    parse_prior,
)
from fedfwer.study.options.sites import numbers_by_site
from fedfwer.study.options.weights import WeightedBy, weights_of
from fedfwer.study.settings import StoredGraph
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import (
    FEWEST_MASKED,
    MAX_HYPOTHESES,
    MAX_MODEL_AWARE_HYPOTHESES,
    MAX_REQUESTS,
    check_count,
)
from fedfwer.support.numbers import exact, parse_number, parse_whole, show

ReportOption: TypeAlias = list[ReportMap] | Designed | Unanimity


@dataclass(frozen=True, kw_only=True)
class Study:
    """The model-aware rule has no `correction`. `alternatives` is None if none was given, or a `pilot` stands in.

    If the study `has_threshold`, `alpha` is that, and each hypothesis is tested at it.
    """

    sites: tuple[str, ...]
    n_hypotheses: int
    alpha: float
    encoding: Encoding
    report: ReportOption
    report_label: str
    statistic: Statistic
    correction: Correction | None
    alternatives: list[Alternative] | None
    pilot: Pilot | None
    prior: Prior
    sample_sizes: tuple[float, ...]
    weights: list[float]
    replicability: bool
    vary_cells: bool
    missing: Literal["conservative", "available"] | None = None
    missing_assumed: bool = False
    lattice: float | None = None
    genomic_control: bool = False
    follow_up: int | None = None
    signal: Literal["shared", "any"] = "shared"
    seed: int | None = None
    deterministic_core: bool = False
    requests: int = 1
    is_masked: bool = False
    graph: StoredGraph | None = None
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    """The family's weights and margins."""
    share: Fraction | None = None
    """The share of alpha for which cells are being designed, if not the usual one."""
    has_threshold: bool = False
    measure: Literal["OR", "HR", "RR"] | None = None

    @property
    def n_corrected(self) -> int:
        return 1 if self.has_threshold else self.n_hypotheses

    @property
    def fwer(self) -> float:
        """The bound on the error rate that the study states."""
        return fwer_bound(self.alpha, self.n_hypotheses) if self.has_threshold else self.alpha

    @property
    def level_name(self) -> str:
        if isinstance(self.correction, Confirmatory):
            return "the usual level of a first test"
        return "the significance" if self.has_threshold else "alpha/K"

    @property
    def exact_level(self) -> Fraction:
        """Bonferroni's level for one side of one hypothesis."""
        return (
            exact(self.alpha)
            * (self.share or usual_share(self.correction, self.n_corrected))
            / len(self.encoding.sides)
        )

    @property
    def level(self) -> float:
        if isinstance(self.correction, Confirmatory):
            return float(self.exact_level)
        return self.alpha / self.n_corrected / len(self.encoding.sides)

    @property
    def norm(self) -> float:
        """The root of the sum of the squared weights."""
        return math.hypot(*self.weights)

    @property
    def model_aware(self) -> bool:
        return self.correction is None

    @property
    def rule(self) -> Rule:
        return "model-aware" if self.model_aware else "null-calibrated"

    def with_holm(self) -> "Study":
        """Return the plainest study of the same sites: one round, the likelihood ratio and Holm's correction."""
        return replace(
            self,
            encoding=encoding_for(self.encoding.direction, discrete=False),
            statistic=LikelihoodRatio(),
            correction=CORRECTIONS["holm"],
            weights=[1.0] * len(self.sites),
            missing="conservative",
            missing_assumed=False,
            lattice=None,
            genomic_control=False,
            follow_up=None,
            requests=1,
            is_masked=False,
            graph=None,
            numbers={},
            signal="shared",
            seed=None,
            deterministic_core=False,
        )


def check_study(
    sites: tuple[str, ...],
    n_hypotheses: Any,
    options: Mapping[str, Any],
    plan: AnalysisPlan = NO_PLAN,
    *,
    planning: bool = False,
) -> Study:
    """Check the options against each other, and refuse any that the chosen rule would ignore.

    When `planning`, the alternative and the prior define the power, so every rule uses them. `plan` is what
    the options for weights, a graph and margins come to in this family.
    """
    n_hypotheses = parse_whole(n_hypotheses, "--n-hypotheses")
    check_count("hypotheses", n_hypotheses, MAX_HYPOTHESES)
    given = Given(options)
    weighted_by = weights_of(given.get("statistic"))
    direction = given.choice("direction") if "direction" in given else weighted_by and "either"
    signal = _signal(given, sites)
    n_cells = (
        32
        if weighted_by or "withhold_signs" in given
        else 16
        if direction == "either" or signal == "any"
        else 8
    )
    label = given.get("report", f"designed:{n_cells}")
    if masked := is_masked(label):
        _check_masked(given, sites, direction)
    report = parse_report("full" if masked else label, sites)
    if weighted_by and given.choice("rule") == "null-calibrated":
        _check_weighted(given, report)
    encoding = _encoding(given, direction, report, weighted_by)
    rule = given.choice("rule")
    if not isinstance(report, Designed):
        given.refuse(["vary_cells"], "unless the report is designed:M")
    statistic: Statistic = ModelRatio()
    correction = missing = seed = None
    if rule == "model-aware":
        _check_model_aware(given, encoding, n_hypotheses)
        seed = None if "deterministic_core" in given else check_seed(given.get("seed"))
    else:
        unused = not_taken_by(rule) if planning else [*not_taken_by(rule), "prior"]
        given.refuse(unused, "under the null-calibrated rule", "or add --rule model-aware")
        if "significance" in given:
            given.refuse(
                ["alpha", "correction", "hypothesis_weights", "graph"],
                "beside --significance, which takes its place",
            )
        correction = _correction(given, n_hypotheses, plan)
        missing = given.choice("missing", "available" if encoding.is_two_sided or weighted_by else None)
        if correction.on_evalues:
            given.refuse(["statistic", "weights", "lattice"], f"with {correction.name}, which uses e-values")
            statistic = _calibrator(given, report, label)
        else:
            given.refuse(["calibrator"], "unless the correction is e-bonferroni or e-bh")
            statistic = LikelihoodRatio() if signal == "any" else _statistic(given, encoding, report)
        has_fixed_cells = isinstance(report, list) or "follow_up" in given
        if has_fixed_cells and not (planning or statistic.reads_alternative):
            given.refuse(
                ["alternative"], "with this report and statistic", "or use --report designed:8 in one round"
            )
    alternatives, pilot = _alternatives(given, sites, report)
    return Study(
        sites=sites,
        n_hypotheses=n_hypotheses,
        alpha=_alpha(given),
        has_threshold="significance" in given,
        measure=_measure(given, encoding),
        encoding=encoding,
        report=report,
        report_label=label.strip() if isinstance(label, str) else "by site",
        vary_cells="vary_cells" in given,
        statistic=statistic,
        weights=_weights(given, sites, statistic),
        lattice=_lattice(given, report),
        correction=correction,
        alternatives=alternatives,
        pilot=pilot,
        prior=parse_prior(given.get("prior", "flat"), n_hypotheses),
        missing=missing,
        missing_assumed=missing == "available" and "missing" not in given,
        sample_sizes=_sample_sizes(given, sites),
        genomic_control="genomic_control" in given,
        follow_up=_follow_up(given, report, statistic),
        requests=_requests(given, encoding),
        is_masked=masked,
        graph=plan.graph,
        numbers=plan.numbers,
        signal=signal,
        replicability="replicability" in given,
        seed=seed,
        deterministic_core="deterministic_core" in given,
    )


def _is_on_evalues(given: Given) -> bool:
    name = given.choice("correction")
    return name in CORRECTIONS and CORRECTIONS[name].on_evalues


def _correction(given: Given, size: int, plan: AnalysisPlan) -> Correction:
    name = given.choice(
        "correction", "bonferroni" if "significance" in given else "graph" if plan.graph else None
    )
    if name != "graph":
        given.refuse(["graph"], f"under --correction {name}", "or use --correction graph")
    elif plan.graph is None:
        raise FedfwerError("--correction graph needs the graph; give its table with --graph FILE.")
    if name not in ("bonferroni", "holm"):
        given.refuse(["hypothesis_weights"], f"under --correction {name}", "or use holm")
    if "margin_column" in given:
        is_one_sided = given.get("statistic") == "inverse-variance" and given.get("direction") in (
            "greater",
            "less",
        )
        if not is_one_sided:
            raise FedfwerError(
                "a margin is tested by inverse variance, in the direction that is better; give --statistic "
                "inverse-variance, and --direction greater or less."
            )
        given.refuse(["genomic_control"], "beside margins, where most effects need not be at their null")
    return correction_for(name, size, plan.numbers.get("weight"), plan.graph)


def _alpha(given: Given) -> float:
    if "significance" in given:
        return check_significance(given["significance"])
    return check_alpha(given.get("alpha", 0.05))


def _measure(given: Given, encoding: Encoding) -> Any:
    if not ("follow_up" in given or encoding.weighted_by):
        given.refuse(["measure"], "in a study without estimates", "or add --statistic inverse-variance")
    return given.choice("measure") if "measure" in given else None


def _check_weighted(given: Given, report: ReportOption) -> None:
    """Refuse the options that a weighted test cannot take."""
    name = f"--statistic {given['statistic']}"
    is_full = isinstance(report, list) and all(each.is_full for each in report)
    if not is_full and "follow_up" not in given:
        raise FedfwerError(
            f"{name} gives the decisions of the pooled analysis, which one round of cells cannot. Choose what leaves "
            "a site: --follow-up N, for a few bits on each hypothesis and full results on at most N; --report "
            "masked, for totals over the sites alone; or --report full, for every site's full results."
        )
    given.refuse(["weights"], f"with {name}, which takes its weights from the tables")
    if "discrete" in given:
        raise FedfwerError(
            f"{name} takes each z for a normal one, so it cannot serve --discrete tests; leave out one of them."
        )
    if given.choice("missing", "available") != "available":
        raise FedfwerError(f"under {name} a gap has no weight; leave out --missing {given['missing']}.")


def _check_masked(given: Given, sites: Sequence[str], direction: str | None) -> None:
    """Refuse the options that need more than totals over the sites."""
    statistic = given.get("statistic", "fisher")
    is_fisher = isinstance(statistic, str) and statistic == "fisher" and direction is None
    is_plain = given.choice("rule") == "null-calibrated" and given.choice("signal") == "shared"
    if not (is_plain and (is_fisher or weights_of(statistic))) or _is_on_evalues(given):
        raise FedfwerError(
            "--report masked serves --statistic inverse-variance, sample-size, and fisher without a --direction, "
            "under a correction of p-values; choose one of those."
        )
    given.refuse(
        ["follow_up", "withhold_signs"], "with --report masked, which gives every total in one round"
    )
    given.refuse(["replicability"], "with --report masked, which shows no single site")
    if len(sites) < FEWEST_MASKED:
        raise FedfwerError(
            f"--report masked needs {FEWEST_MASKED} sites or more, since the totals of two give away both; this study "
            f"has {len(sites)}. Use --follow-up N --withhold-signs instead."
        )


def _check_model_aware(given: Given, encoding: Encoding, n_hypotheses: int) -> None:
    given.refuse(not_taken_by("model-aware"), "under the model-aware rule", "or use --rule null-calibrated")
    if encoding.is_two_sided:
        raise FedfwerError(
            "--direction either needs the null-calibrated rule; leave out it or --rule model-aware."
        )
    if "deterministic_core" in given:
        given.refuse(["seed"], "with --deterministic-core, which draws nothing")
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


def _signal(given: Given, sites: Sequence[str]) -> Literal["shared", "any"]:
    """Return the kind of signal. At a single site there is only one, and the usual test is the best for it."""
    if given.choice("signal") == "shared":
        return "shared"
    if given.choice("rule") == "model-aware":
        raise FedfwerError(
            "--signal any needs the null-calibrated rule, since the model-aware one assumes an effect at every "
            "site or at none; leave out it or --rule model-aware."
        )
    if "follow_up" in given:
        raise FedfwerError(
            "--signal any is for one round, and --follow-up already gives the full data's decisions; leave out one "
            "of them. In two rounds, --statistic fisher is the better for effects at few sites."
        )
    if _is_on_evalues(given):
        raise FedfwerError(
            "--signal any combines p-values, and not e-values; use a correction such as holm, or by for the FDR "
            "under any dependence."
        )
    reason, statistic = "with --signal any, which chooses its own cells and scores", given.get("statistic")
    if not (isinstance(statistic, str) and statistic == LikelihoodRatio.name):
        given.refuse(["statistic"], reason)
    given.refuse(["weights", "lattice", "vary_cells"], reason)
    if isinstance(given.get("alternative"), Pilot):
        raise FedfwerError("--signal any does not read a pilot; leave out one of them.")
    return "any" if len(sites) > 1 else "shared"


def _encoding(given: Given, direction: Any, report: ReportOption, weighted_by: WeightedBy | None) -> Encoding:
    if direction is None:
        given.refuse(["discrete"], "without a --direction, where discrete p-values are valid as they are")
        given.refuse(["withhold_signs"], "without a --direction, where no sign is sent anyway")
    if "follow_up" not in given:
        given.refuse(["withhold_signs"], "in a study of one round", "or add --follow-up N")
    encoding = encoding_for(
        direction,
        discrete="discrete" in given,
        weighted_by=weighted_by,
        withholds_signs="withhold_signs" in given,
    )
    if isinstance(given.get("alternative"), Pilot) and encoding.sends_signs(is_full=True):
        raise FedfwerError("a pilot's cells have one direction; use greater or less, without --discrete.")
    if encoding.has_mirrored_cells:
        given.refuse(["vary_cells"], "on the mirrored cells of --direction either")
        check_mirrored(report)
    return encoding


def _statistic(given: Given, encoding: Encoding, report: ReportOption) -> Statistic:
    default = "stouffer" if encoding.is_mirrored and encoding.is_two_sided else "fisher"
    if isinstance(report, Designed) and "follow_up" not in given:
        default = "likelihood-ratio"
    is_named = isinstance(given.get("statistic", default), str)
    statistic = STATISTICS[given.choice("statistic", default)] if is_named else Custom(given["statistic"])
    if not statistic.takes_weights:
        given.refuse(["weights"], f"with the {statistic.label}", "or add --statistic stouffer")
    return statistic


def _calibrator(given: Given, report: ReportOption, label: object) -> Statistic:
    is_one_bit = isinstance(report, Unanimity) or str(label).startswith("threshold")
    name = str(given.get("calibrator", "threshold" if is_one_bit else "power:0.5"))
    calibrator = calibrator_named(name, "--calibrator")
    if isinstance(calibrator, ThresholdCalibrator) and _has_full(report):
        raise FedfwerError("--calibrator threshold needs cells, not a full report; use power:0.5.")
    return calibrator


def _has_full(report: ReportOption) -> bool:
    return isinstance(report, list) and any(each.is_full for each in report)


def _alternatives(
    given: Given, sites: Sequence[str], report: ReportOption
) -> tuple[list[Alternative] | None, Pilot | None]:
    """Return the sites' alternatives, or the pilot that stands in for them. Those by cell need fixed cells."""
    stated = given.get("alternative")
    pilot = stated if isinstance(stated, Pilot) else None
    alternatives = None if stated is None or pilot else parse_alternatives(stated, sites)
    is_by_cell = pilot is not None or not all(isinstance(each, Continuous) for each in alternatives or [])
    if is_by_cell and (not isinstance(report, list) or (pilot and _has_full(report))):
        raise FedfwerError(
            "cell probabilities and pilot counts need cells that are already fixed; use --report uniform:M, "
            "threshold:T or edges:E1,E2,..."
        )
    return alternatives, pilot


def _sample_sizes(given: Given, sites: Sequence[str]) -> tuple[float, ...]:
    if "sample_sizes" not in given:
        return ()
    given.refuse(["weights"], "beside --sample-sizes, which sets the weights")
    sizes = numbers_by_site(given["sample_sizes"], sites, "--sample-sizes")
    if not 0 < min(sizes) <= max(sizes) < 1e12 * min(sizes):
        raise FedfwerError(
            f"--sample-sizes: {show(min(sizes))} is not a size; leave such a site out instead."
        )
    return tuple(sizes)


def _follow_up(given: Given, report: ReportOption, statistic: Statistic) -> int | None:
    if "follow_up" not in given:
        return None
    most = parse_whole(given["follow_up"], "--follow-up")
    if not 1 <= most <= MAX_HYPOTHESES:
        raise FedfwerError(f"--follow-up is {most}, but must be the longest list to ask for, such as 5000.")
    if isinstance(report, Unanimity) or _has_full(report):
        raise FedfwerError(
            "--follow-up needs cells for its first round; use designed:M, uniform:M or edges:..."
        )
    if not statistic.has_second_round:
        names = " or ".join(name for name, each in STATISTICS.items() if each.has_second_round)
        raise FedfwerError(
            "--follow-up gives the decisions of a statistic on full p-values, and nothing is promised for this "
            f"statistic or for e-values; use --statistic {names}, with a correction of p-values."
        )
    given.refuse(["lattice", "vary_cells"], "with --follow-up")
    return most


def _requests(given: Given, encoding: Encoding) -> int:
    if "follow_up" not in given:
        given.refuse(["requests"], "in a study of one round", "or add --follow-up N")
        return 1
    most = parse_whole(given.get("requests", 5 if encoding.weighted_by else 1), "--requests")
    if not 1 <= most <= MAX_REQUESTS:
        raise FedfwerError(f"--requests is {most}, but must lie between 1 and {MAX_REQUESTS}.")
    return most


def _weights(given: Given, sites: Sequence[str], statistic: Statistic) -> list[float]:
    if statistic.takes_weights and (sizes := _sample_sizes(given, sites)):
        return list(map(math.sqrt, sizes))
    weights = numbers_by_site(given.get("weights", 1), sites, "--weights")
    if min(weights) <= 0:
        raise FedfwerError(f"--weights: {show(min(weights))} is not positive; leave such a site out instead.")
    return weights


def _lattice(given: Given, report: ReportOption) -> float | None:
    if "lattice" not in given:
        return None
    if isinstance(report, list) and all(each.is_full for each in report):
        given.refuse(["lattice"], "on full reports")
    lattice = parse_number(given["lattice"], "--lattice")
    if not 1e-9 <= lattice <= 1:
        raise FedfwerError(
            f"--lattice is {show(lattice)}, but must lie between 1e-9 and 1; the paper uses 1e-5."
        )
    return lattice
