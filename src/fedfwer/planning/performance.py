"""The power and the FWER of any settings, under a true alternative and independent hypotheses."""

from collections.abc import Sequence
from dataclasses import replace

from fedfwer.optimal.groups import atoms_of
from fedfwer.optimal.policy import decode, rejects_of
from fedfwer.optimal.profiles import performance
from fedfwer.planning.margins import margins_of, true_maps
from fedfwer.planning.stepwise import Rates, rates_of
from fedfwer.study.alternatives import Alternative
from fedfwer.study.options import Study
from fedfwer.study.priors import Prior
from fedfwer.study.settings import Settings


def rates_under(settings: Settings, alternatives: Sequence[Alternative], prior: Prior) -> Rates:
    size, policy = prior.n_hypotheses, settings.policy
    if policy is None:
        return rates_of(
            margins_of(settings, size, alternatives), str(settings.correction), settings.alpha, prior
        )
    masses = atoms_of(tuple(true_maps(settings, alternatives))).grouped(policy.cuts)
    return Rates.summed(*performance(*masses, rejects_of(policy.weights, decode(policy, size), size)), prior)


def with_holm(study: Study) -> Study:
    """The same study under the null-calibrated rule, with the likelihood ratio and Holm's correction."""
    return replace(
        study,
        rule="null-calibrated",
        statistic="likelihood-ratio",
        scores=None,
        weights=[1.0] * len(study.sites),
        lattice=None,
        correction="holm",
        calibrator=None,
        missing="conservative",
        seed=None,
        deterministic_core=False,
    )
