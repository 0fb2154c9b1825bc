"""What the model-aware rule gains over marginal rules as the family grows."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache

from scipy.special import betaincinv

from validation.rows import Row, at_most, number
from validation.studies import ALPHA, bonferroni, model_aware, power

# For each S and K: the marginal power, the model-aware power, and the gain.
TABLE = {
    2: {
        1: "0.158 0.158 0%",
        2: "0.085 0.143 69%",
        4: "0.045 0.132 197%",
        6: "0.030 0.125 313%",
        8: "0.023 0.120 419%",
    },
    3: {
        1: "0.217 0.217 0%",
        2: "0.125 0.202 62%",
        4: "0.069 0.183 164%",
        6: "0.048 0.170 251%",
        8: "0.037 0.161 330%",
    },
}
_FLAT_GAINS = {(2, 2): "34%", (2, 8): "157%", (3, 2): "25%", (3, 8): "102%"}
_JUST_BELOW = 1 - 1e-10


def gain(n_hypotheses: int, n_sites: int, prior: str = "point") -> float:
    study = n_hypotheses, n_sites, "beta:2", "designed:2", prior
    return model_aware(*study).power / bonferroni(*study).power - 1


def gains() -> Iterator[Row]:
    for n_sites, lines in TABLE.items():
        for size, line in lines.items():
            marginal, optimal, printed = line.split()
            name, study = f"S = {n_sites}, K = {size}:", (size, n_sites, "beta:2", "designed:2", "point")
            yield number(f"{name} marginal power", marginal, bonferroni(*study).power)
            yield number(f"{name} model-aware power", optimal, model_aware(*study).power)
            yield number(f"{name} gain", printed, gain(size, n_sites))
    for (n_sites, size), printed in _FLAT_GAINS.items():
        yield number(f"S = {n_sites}, K = {size}, flat prior: gain", printed, gain(size, n_sites, "flat"))
    for prior in ("point", "flat"):
        spread = max(_spread(size, n_sites, prior) for n_sites, lines in TABLE.items() for size in lines)
        name = f"Largest gap among Bonferroni, Holm, Hommel and unanimity, {prior} prior"
        yield at_most(name, "0.001", spread)
    unanimity = bonferroni(2, 2, "beta:10", "unanimity").power
    hommel, hochberg = (_best_power(2, 2, "beta:10", "point", each) for each in ("hommel", "hochberg"))
    yield number("`beta:10`, K = S = 2: Hommel's power", "0.7177", hommel)
    yield number("`beta:10`, K = S = 2: Hochberg's power", "0.7177", hochberg)
    yield number("`beta:10`, K = S = 2: unanimity's power", "0.6743", unanimity)
    yield number("`beta:10`, K = S = 2: Hommel's lead", "0.0434", hommel - unanimity)


def _spread(size: int, n_sites: int, prior: str) -> float:
    powers = [_best_power(size, n_sites, "beta:2", prior, each) for each in ("holm", "hommel")]
    powers += [bonferroni(size, n_sites, "beta:2", each, prior).power for each in ("designed:2", "unanimity")]
    return max(powers) - min(powers)


@cache
def _best_power(size: int, n_sites: int, alternative: str, prior: str, correction: str) -> float:
    """The most power at any common threshold.

    These corrections compare p-values with multiples i/j of alpha, for i <= j <= K. Between the thresholds at
    which a count's null tail meets such a level, the rule is fixed and its power rises. So the best threshold
    is one of them.
    """
    shares = {Fraction(i, j) for j in range(1, size + 1) for i in range(1, j + 1)}
    thresholds = [
        float(betaincinv(count, n_sites - count + 1, ALPHA * share)) * _JUST_BELOW
        for count in range(1, n_sites + 1)
        for share in shares
    ]
    return max(
        power(size, n_sites, alternative, f"threshold:{each}", prior, correction=correction).power
        for each in thresholds
    )
