"""The best one-bit reports: one and two hypotheses, more sites, and unequal sites."""

from collections.abc import Iterator

from fedfwer import theory
from validation.rows import Excuse, Row, at_most, number, numbers, same
from validation.studies import bonferroni, listed, model_aware, oracle, thresholds_of

# Oracle power, deficit, relative deficit and threshold.
_ONE_HYPOTHESIS = {
    "beta:2": "0.1595 0.0018 1.1% 0.224",
    "beta:3": "0.2885 0.0055 1.9% 0.224",
    "normal:2": "0.8817 0.0852 9.7% 0.224",
}
# Oracle power; then the deficit and the relative deficit, model-aware and null-calibrated.
_TWO_HYPOTHESES = {
    "beta:2": "0.1565 0.0133 8.5% 0.0716 45.8%",
    "beta:3": "0.2870 0.0178 6.2% 0.1243 43.3%",
}
# Oracle power; the deficit and the relative deficit of the best count test and of unanimity; the cutoff.
_SITES = {
    2: "0.1595 0.0018 1.1% 0.0018 1.1% 2",
    3: "0.2258 0.0087 3.8% 0.0087 3.8% 3",
    4: "0.2931 0.0212 7.2% 0.0212 7.2% 4",
    5: "0.3595 0.0382 10.6% 0.0382 10.6% 5",
    6: "0.4236 0.0583 13.8% 0.0583 13.8% 6",
    7: "0.4846 0.0798 16.5% 0.0798 16.5% 7",
    8: "0.5417 0.0998 18.4% 0.1018 18.8% 7",
    9: "0.5946 0.1091 18.4% 0.1232 20.7% 8",
    10: "0.6431 0.1184 18.4% 0.1433 22.3% 9",
}


def one_hypothesis() -> Iterator[Row]:
    for alternative, line in _ONE_HYPOTHESIS.items():
        power, deficit, share, threshold = line.split()
        best, found = oracle(1, 2, alternative), model_aware(1, 2, alternative, "designed:2", vary_cells=True)
        yield number(f"`{alternative}`: oracle power", power, best)
        yield from _deficits(f"`{alternative}`:", deficit, share, best, found.power)
        yield from numbers(f"`{alternative}`: threshold", f"{threshold} {threshold}", thresholds_of(found))
    yield number("`beta:2`: oracle power, in the text", "0.15954", oracle(1, 2, "beta:2"))
    found = model_aware(1, 2, "beta:2", "designed:2", vary_cells=True)
    yield number("`beta:2`: power, in the text", "0.15778", found.power)
    yield number("`beta:2`: deficit, in the text", "0.00176", oracle(1, 2, "beta:2") - found.power)
    yield number("`normal:2`: oracle power, in the text", "0.8817090", oracle(1, 2, "normal:2"))


def two_hypotheses() -> Iterator[Row]:
    for (alternative, line), recovered in zip(_TWO_HYPOTHESES.items(), ("81%", "86%"), strict=True):
        power, *losses = line.split()
        best, name = oracle(2, 2, alternative), f"`{alternative}`:"
        joint = model_aware(2, 2, alternative, "designed:2", vary_cells=True).power
        marginal = bonferroni(2, 2, alternative, "designed:2", vary_cells=True).power
        yield number(f"{name} oracle power", power, best)
        yield from _deficits(f"{name} model-aware", *losses[:2], best, joint)
        yield from _deficits(f"{name} null-calibrated", *losses[2:], best, marginal)
        share = (joint - marginal) / (best - marginal)
        yield number(f"{name} share of the null-calibrated deficit recovered", recovered, share)
    yield from _two_hypotheses_in_text()
    for alternative, share in (("beta:2", "9.6%"), ("beta:3", "9.3%")):
        found = model_aware(2, 2, alternative, "designed:2", "flat", vary_cells=True)
        relative = 1 - found.power / oracle(2, 2, alternative, "flat")
        yield number(f"`{alternative}`, flat prior: model-aware relative deficit", share, relative)


def more_sites() -> Iterator[Row]:
    gaps = []
    for n_sites, line in _SITES.items():
        power, *losses, cutoff = line.split()
        best, name = oracle(1, n_sites, "beta:2"), f"S = {n_sites}:"
        count = theory.best_count_test(n_hypotheses=1, n_sites=n_sites, alternative="beta:2")
        unanimity = bonferroni(1, n_sites, "beta:2", "unanimity").power
        yield number(f"{name} oracle power", power, best)
        yield from _deficits(f"{name} best count test's", *losses[:2], best, count.power)
        yield from _deficits(f"{name} unanimity's", *losses[2:], best, unanimity)
        yield same(f"{name} count cutoff", int(cutoff), count.cutoff)
        gaps.append(abs(model_aware(1, n_sites, "beta:2", "designed:2").power - count.power))
    yield at_most("Largest gap between the model-aware rule and the count test", "0.000001", max(gaps))
    yield same("First S at which unanimity falls behind", 8, theory.unanimity_onset(alternative="beta:2"))
    yield number("S = 10: best count test's power", "0.525", count.power)
    yield number("S = 10: unanimity's power", "0.500", unanimity)


def unequal_sites() -> Iterator[Row]:
    found = bonferroni(1, 2, "beta:2,4", "unanimity")
    equal = bonferroni(
        1, 2, "beta:2,4", listed("threshold", thresholds_of(bonferroni(1, 2, "beta:2", "unanimity")))
    )
    yield from numbers("Threshold", "0.354 0.141", thresholds_of(found))
    yield number("Power", "0.266", found.power)
    yield number("Power at equal thresholds", "0.253", equal.power)
    yield number("Gain", "5%", found.power / equal.power - 1)


def _deficits(name: str, deficit: str, share: str, best: float, power: float) -> Iterator[Row]:
    yield number(f"{name} deficit", deficit, best - power)
    yield number(f"{name} relative deficit", share, 1 - power / best)


def _two_hypotheses_in_text() -> Iterator[Row]:
    found, strong = (model_aware(2, 2, each, "designed:2", vary_cells=True) for each in _TWO_HYPOTHESES)
    searches = {"first search": "0.290 0.326", "second search": "0.297 0.320"}
    theirs = [
        model_aware(2, 2, "beta:2", listed("threshold", each.split())).power for each in searches.values()
    ]
    better = Excuse(
        "Better thresholds for two hypotheses",
        "Power is nearly flat along a ridge of thresholds, and the paper's two searches stop at different points "
        f"of it. Its thresholds, as printed, give {theirs[0]:.6f} and {theirs[1]:.6f}; ours give "
        f"{found.power:.6f}, as does the paper's certificate. Checked: our power is at least both, and "
        "our relative deficit is at most the paper's.",
        found.power >= max(theirs) and found.power >= (1 - 0.0855) * oracle(2, 2, "beta:2"),
    )
    yield number("`beta:2`: oracle power, in the text", "0.1564610031", oracle(2, 2, "beta:2"))
    yield number("`beta:3`: oracle power, in the text", "0.2869773539", oracle(2, 2, "beta:3"))
    yield number("`beta:2`: model-aware power", "0.1432", found.power)
    for search, printed in searches.items():
        rows = numbers(f"`beta:2`, {search}: threshold", printed, sorted(thresholds_of(found)))
        yield from (row.unless(better) for row in rows)
    share = 1 - found.power / oracle(2, 2, "beta:2")
    yield number("`beta:2`, second search: relative deficit", "8.55%", share).unless(better)
    common = thresholds_of(model_aware(2, 2, "beta:2", "designed:2"))[0]
    yield number("`beta:2`: best common threshold", "0.309", common)
    yield from numbers("`beta:3`: threshold", "0.247 0.247", thresholds_of(strong))
    yield number(
        "`beta:3`, second search: relative deficit", "6.21%", 1 - strong.power / oracle(2, 2, "beta:3")
    )
