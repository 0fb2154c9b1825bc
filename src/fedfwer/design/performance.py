"""The power and the FWER of any settings, under a true alternative and independent hypotheses."""

from collections.abc import Sequence
from dataclasses import replace

from fedfwer.design.study import Study
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.policies import policy_rates
from fedfwer.forecast.rates import rates_of
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.priors import Prior
from fedfwer.study.rates import Rates
from fedfwer.study.settings import Settings


def rates_under(settings: Settings, alternatives: Sequence[Alternative], prior: Prior) -> Rates:
    size, policy = prior.n_hypotheses, settings.policy
    if policy is None:
        return rates_of(
            margins_of(settings, size, alternatives), str(settings.correction), settings.alpha, prior
        )
    return policy_rates(settings, alternatives, prior)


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
        missing_assumed=False,
        follow_up=None,
        signal="shared",
        discrete=False,
        seed=None,
        deterministic_core=False,
    )
