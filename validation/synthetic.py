"""The synthetic study of three shifted sites: power by report, and robustness."""

import math
from collections.abc import Iterator
from functools import cache

from scipy.optimize import minimize

import fedfwer
from validation import reference
from validation.rows import Excuse, Row, at_least, at_most, number, numbers
from validation.studies import ALPHA, bonferroni, listed, model_aware, oracle, power, thresholds_of

_SHIFTS = (1.0, 1.5, 2.0)
TRUTH = listed("normal", _SHIFTS)
_POOLED_SHIFT = math.hypot(*_SHIFTS)
_POOLED = listed("normal", [_POOLED_SHIFT])
_THRESHOLDS = "0.816 0.437 0.142"
_DRAWS = 10**6

RULES = ("model-aware", "Fisher, Bonferroni", "likelihood ratio, Holm")
# The power of each of RULES.
TABLE = {
    "threshold": "0.717 0.624 0.642",
    "uniform:4": "0.703 0.453 0.559",
    "uniform:8": "0.797 0.513 0.748",
    "full": "0.852 0.719 0.831",
}
# By report, assumed multiple of the shifts, and correlation: the FWER and the power of the two rules.
_ROBUSTNESS = {
    ("threshold", 1, 0): "0.0500 0.717 0.0494 0.624",
    ("threshold", 0.75, 0): "0.0528 0.722 0.0494 0.624",
    ("uniform:4", 0.75, 0): "0.0551 0.728 0.0310 0.453",
    ("threshold", 1.25, 0): "0.0500 0.700 0.0494 0.624",
    ("uniform:4", 1.25, 0): "0.0500 0.697 0.0310 0.453",
    ("threshold", 1, 0.5): "0.0674 0.722 0.0463 0.624",
    ("threshold", 1, 0.9): "0.0682 0.727 0.0372 0.624",
}


def powers(report: str) -> list[float]:
    """The power of each of RULES. The report `threshold` stands for the paper's one-bit designs."""
    marginal = "unanimity" if report == "threshold" else report
    return [
        model_aware(2, 3, TRUTH, _joint_report(report, "point")).power,
        bonferroni(2, 3, TRUTH, marginal).power,
        power(2, 3, TRUTH, marginal, statistic="likelihood-ratio", correction="holm").power,
    ]


def power_by_report() -> Iterator[Row]:
    for report, line in TABLE.items():
        for rule, printed, ours in zip(RULES, line.split(), powers(report), strict=True):
            row = number(f"`{report}`: {rule}", printed, ours)
            yield row.unless(_binned_holm(ours)) if (report, rule) == ("full", RULES[2]) else row
    yield from numbers("Model-aware threshold", _THRESHOLDS, _local_optimum("point"))
    for report in ("unanimity", "designed:2"):
        found = thresholds_of(bonferroni(2, 3, TRUTH, report))
        yield from numbers(f"Fisher, `{report}`: threshold", "0.766 0.347 0.094", found)
    yield number("Oracle power", "0.852", oracle(2, 3, TRUTH))
    for n_cells, printed in ((1000, "0.852242"), (2000, "0.852249"), (4000, "0.852249")):
        binned = model_aware(2, 1, _POOLED, f"uniform:{n_cells}").power
        yield number(f"Oracle power on {n_cells} bins of the likelihood ratio", printed, binned)
    for report, printed in (("uniform:4", "0.015625"), ("uniform:8", "0.013671875")):
        yield number(f"`{report}`: Fisher's null level", printed, bonferroni(2, 3, TRUTH, report).level)
    above = bonferroni(2, 3, TRUTH, "uniform:8", alpha=0.052).level
    yield number("`uniform:8`: Fisher's next null level, 13/512", "0.025390625", above)
    yield number("Flat prior: oracle power", "0.811", oracle(2, 3, TRUTH, "flat"))
    for report, printed in zip(TABLE, ("0.659", "0.629", "0.736", "0.811"), strict=True):
        yield number(f"Flat prior, `{report}`: model-aware", printed, _joint_power(report, "flat"))
    for report, shares in (("threshold", ("15.9%", "18.7%")), ("uniform:8", ("6.5%", "9.3%"))):
        for prior, share in zip(("point", "flat"), shares, strict=True):
            relative = 1 - _joint_power(report, prior) / oracle(2, 3, TRUTH, prior)
            yield number(f"{prior.capitalize()} prior, `{report}`: relative deficit", share, relative)
    crossed = model_aware(2, 3, TRUTH, _joint_report("threshold", "point"), "flat").power
    yield number("Flat prior, at the point prior's thresholds", "0.547", crossed)
    for prior, printed in (("point", "0.717"), ("flat", "0.659")):
        designed = model_aware(2, 3, TRUTH, "designed:2", prior).power
        yield at_least(f"{prior.capitalize()} prior, `designed:2`: model-aware", printed, designed)


def robustness() -> Iterator[Row]:
    for (report, scale, correlation), line in _ROBUSTNESS.items():
        name, printed = _case(report, scale, correlation), line.split()
        joint = _stressed(report, scale, correlation, "point")
        for field, value in zip(("fwer", "power"), printed[:2], strict=True):
            row = _rate(f"{name} model-aware", value, joint, field)
            is_exact_miss = row.status == "fails" and not correlation
            yield row.unless(_another_optimum(joint, scale, field, value)) if is_exact_miss else row
        for field, value in zip(("fwer", "power"), printed[2:], strict=True):
            yield _rate(f"{name} null-calibrated", value, _stressed(report, scale, correlation, None), field)
    highest = max(_stressed(*case, None).fwer for case in _ROBUSTNESS)
    yield at_most("Highest null-calibrated FWER above", "0.05", highest)
    for scale, printed in ((1, "0.6244"), (0.75, "0.6240"), (1.25, "0.6239")):
        name = f"In the text, {_case('threshold', scale, 0)} null-calibrated"
        yield _rate(name, printed, _stressed("threshold", scale, 0, None), "power")
    name = "Flat prior, `threshold`, 0.75 times the shifts assumed: model-aware"
    yield _rate(name, "0.0599", _stressed("threshold", 0.75, 0, "flat"), "fwer")
    yield from _correlated_under_flat_prior()


@cache
def _local_optimum(prior: str) -> tuple[float, ...]:
    """The paper's design before rounding: a Nelder-Mead search, like its own, from its printed thresholds."""
    found = minimize(
        lambda thresholds: -model_aware(2, 3, TRUTH, listed("threshold", thresholds), prior).power,
        [float(each) for each in _THRESHOLDS.split()],
        method="Nelder-Mead",
        bounds=[(0.001, 0.999)] * 3,
        options={"xatol": 1e-5, "fatol": 1e-8},
    )
    return tuple(found.x.tolist())


def _joint_report(report: str, prior: str) -> str:
    return listed("threshold", _local_optimum(prior)) if report == "threshold" else report


def _joint_power(report: str, prior: str) -> float:
    return model_aware(2, 3, TRUTH, _joint_report(report, prior), prior).power


@cache
def _stressed(report: str, scale: float, correlation: float, prior: str | None) -> fedfwer.Power:
    """The model-aware rule for a prior, or the null-calibrated rule for None, under the true shifts."""
    assumed = listed("normal", [scale * shift for shift in _SHIFTS])
    if prior is not None:
        options = {"rule": "model-aware", "report": _joint_report(report, prior), "prior": prior, "seed": 0}
        options["alternative"] = assumed
    elif report == "threshold":
        options = {"correction": "bonferroni", "report": "unanimity", "alternative": assumed}
    else:
        options = {"correction": "bonferroni", "report": report}
    protocol = fedfwer.make_protocol(["A", "B", "C"], 2, **options)
    truth = {"alternative": TRUTH, "correlation": correlation, "prior": prior or "point"}
    return fedfwer.stress(protocol, **truth, n_draws=_DRAWS)


def _case(report: str, scale: float, correlation: float) -> str:
    if correlation:
        return f"`{report}`, correlation {correlation}:"
    return f"`{report}`, correct model:" if scale == 1 else f"`{report}`, {scale} times the shifts assumed:"


def _rate(name: str, printed: str, found: fedfwer.Power, field: str) -> Row:
    quantity = f"{name} {'FWER' if field == 'fwer' else field}"
    return number(quantity, printed, getattr(found, field), getattr(found, f"{field}_standard_error"))


def _correlated_under_flat_prior() -> Iterator[Row]:
    cases = {correlation: _stressed("threshold", 1, correlation, "flat") for correlation in (0.5, 0.9)}
    worst = {
        correlation: _rate(
            f"Flat prior, `threshold`, correlation {correlation}: model-aware", "0.054", found, "fwer"
        )
        for correlation, found in cases.items()
    }
    mislabelled = Excuse(
        "The correlated error rate under the flat prior",
        "The paper calls 0.054 the rate when both hypotheses are true. We find that figure at both correlations, "
        "but with one hypothesis false; with both true the rate is lower. Checked: the rate with one false "
        "hypothesis is the worst, and agrees with 0.054.",
        all(row.status == "agrees" for row in worst.values())
        and all(found.by_n_false[1]["fwer"] == found.fwer for found in cases.values()),
    )
    for correlation, row in worst.items():
        all_null = cases[correlation].by_n_false[0]
        yield row
        name = f"{row.quantity} with both hypotheses true"
        yield number(name, "0.054", all_null["fwer"], all_null["fwer_standard_error"]).unless(mislabelled)


def _another_optimum(found: fedfwer.Power, scale: float, field: str, printed: str) -> Excuse:
    assumed = [scale * shift for shift in _SHIFTS]
    low, high = reference.optimal_policy_ranges(found.edges, assumed, _SHIFTS)[field]
    paper_is_inside = number("", printed, min(max(float(printed), low), high)).status == "agrees"
    return Excuse(
        "Optimal policies that are not unique",
        "Many policies are optimal for the wrong shifts, and they differ under the true ones. A linear program "
        "that does not use fedfwer finds the range over all policies within 1e-9 of the optimum. Checked: it "
        "holds both the paper's value and ours.",
        paper_is_inside and low - 1e-8 <= getattr(found, field) <= high + 1e-8,
        f"range {low:.5f} to {high:.5f}",
    )


def _binned_holm(ours: float) -> Excuse:
    exact = reference.holm_power_two(_POOLED_SHIFT)
    binned = power(2, 1, _POOLED, "uniform:2000", statistic="likelihood-ratio", alpha=ALPHA - 1e-9).power
    return Excuse(
        "Holm's power on full reports",
        f"The closed form gives {exact:.6f}. The paper uses 2000 bins of equal null mass, so Holm's two levels "
        f"fall exactly on edges of bins. Leaving out the bin that ends at each level gives {binned:.6f}, which "
        "is the paper's figure. Checked: ours is the closed form to 1e-6, and those bins give 0.831.",
        abs(ours - exact) <= 1e-6 and round(binned, 3) == 0.831,
    )
