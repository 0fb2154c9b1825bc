"""`power`: what a design will find, and how often it will err, before any data is seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from fedfwer.design.performance import rates_under
from fedfwer.design.resolve import resolve
from fedfwer.design.settings import alternatives_of, settings_for
from fedfwer.design.study import Study, StudyOptions, check_study
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.rates import thresholds
from fedfwer.forecast.shortlist import Forecast, forecast_of
from fedfwer.planning.by_sites import BySites, by_sites_lines, power_by_sites
from fedfwer.planning.oracle import Oracle, oracle_of
from fedfwer.procedure.guarantee import FALSE_DISCOVERY
from fedfwer.procedure.summary import design_rows
from fedfwer.study.family import Family
from fedfwer.study.options.alternatives import Alternative, Continuous, describe_alternatives
from fedfwer.study.options.maps import FULL
from fedfwer.study.options.priors import Prior
from fedfwer.study.options.sites import planned_sites
from fedfwer.study.protocol import Protocol
from fedfwer.study.rates import Rate, Rates, rate_text
from fedfwer.study.settings import Settings
from fedfwer.support.text import Printable, byte_text, fields, paragraphs, table, wrapped

_ORACLE_SIZE = 12
_MOST_ROWS = 13
_FIELDS = """alpha n_hypotheses n_sites alternative prior power power_standard_error power_upper fwer
    fwer_standard_error level cutoff edges full_report_power full_report_power_standard_error oracle_power
    oracle_power_upper deficit by_n_false by_n_sites warnings"""
_SECOND_ROUND_FIELDS = " expected_shortlist false_listed bytes_per_site"


@dataclass(frozen=True, eq=False, repr=False)
class Power(Printable):
    """The performance of a design, from `power` or `stress`. Power is the expected share of false hypotheses found.

    A standard error is None unless the value was simulated. Any other field is None where it is out of reach.

    Attributes
    ----------
    alpha, n_hypotheses, n_sites, alternative, prior, edges, cutoff, warnings
        The study, as in a protocol. `alternative` is the one under which the figures hold.
    power, power_standard_error
        The power under the prior of the rule that would be run.
    power_upper
        Under the model-aware rule: no valid rule on these reports does better.
    fwer, fwer_standard_error
        The family-wise error rate at the worst number of false hypotheses in `by_n_false`.
    by_n_false
        A list of `n_false`, `power`, `fwer` and their standard errors; above K = 100, for a spread of values.
    by_n_sites
        Under the null-calibrated rule: a list of `n_sites_with_effect`, the `power` at alpha/K, and the
        `fisher_power` and `stouffer_power` of full p-values; above 10 sites, for a spread of values. Each effect is
        sized so that the best test for it has power 0.8. Computed when first read.
    level
        Under the null-calibrated rule: the null chance that a combined p-value is at most alpha/K. Under
        `signal="any"` the parts' chances are added, so this and the FWER are upper bounds.
    expected_shortlist, false_listed, bytes_per_site
        With `follow_up`: how many true hypotheses are listed on average, the chance that a false one is, and what
        a site sends in both rounds at most. The power is then that of the full data, which needs an uncut list.
    full_report_power, full_report_power_standard_error
        The power of the same rule on full p-values. Computed when first read.
    oracle_power, oracle_power_upper, deficit
        A bracket around the best power of any valid rule on full p-values, and its lower end less `power`;
        under the null-calibrated rule, up to K = 12. Computed when first read.
    """

    protocol: Protocol
    truth: Sequence[Alternative]
    weighting: Prior
    rates: Rates
    study: Study | None = None
    """The study that was designed for `truth`; None under stress, where there is nothing to compare with."""
    correlation: float = 0.0

    @property
    def alpha(self) -> float:
        return self.protocol.alpha

    @property
    def n_hypotheses(self) -> int:
        return self.protocol.n_hypotheses

    @property
    def n_sites(self) -> int:
        return self.protocol.n_sites

    @property
    def alternative(self) -> str:
        return describe_alternatives([each.label for each in self.truth])

    @property
    def prior(self) -> str:
        return self.weighting.label

    @property
    def edges(self) -> list[list[float]]:
        return self.protocol.edges

    @property
    def cutoff(self) -> float | None:
        return self.protocol.cutoff

    @property
    def warnings(self) -> list[str]:
        return self.protocol.warnings

    @property
    def power(self) -> float:
        return self.rates.mean.value

    @property
    def power_standard_error(self) -> float | None:
        return self.rates.mean.error

    @property
    def power_upper(self) -> float | None:
        policy = self.protocol.settings.policy
        return None if policy is None or self.study is None else max(policy.power_upper, self.power)

    @property
    def fwer(self) -> float:
        return self._worst.value

    @property
    def fwer_standard_error(self) -> float | None:
        return self._worst.error

    @property
    def by_n_false(self) -> list[dict[str, Any]]:
        rows = []
        for n_false in sorted({*self.rates.power, *self.rates.fwer}):
            found, errs = (
                self.rates.power.get(n_false, (None, None)),
                self.rates.fwer.get(n_false, (0.0, None)),
            )
            names = "n_false", "power", "power_standard_error", "fwer", "fwer_standard_error"
            rows.append(dict(zip(names, (n_false, *found, *errs), strict=True)))
        return rows

    @cached_property
    def by_n_sites(self) -> BySites | None:
        return None if self.study is None else power_by_sites(self.study, {"power": self.protocol.settings})

    @cached_property
    def level(self) -> float | None:
        settings, size = self.protocol.settings, self.n_hypotheses
        if settings.policy is not None:
            return None
        null = margins_of(settings, size, self.truth).null
        return float(null(thresholds("bonferroni", self.alpha, size, np.ones(1, int)))[0])

    @property
    def expected_shortlist(self) -> float | None:
        return None if self._forecast is None else self._forecast.length(self.n_hypotheses)

    @property
    def false_listed(self) -> float | None:
        return None if self._forecast is None else self._forecast.false

    @property
    def bytes_per_site(self) -> int | None:
        settings = self.protocol.settings
        n_cells = max(each.n_cells for each in self.protocol.released.values())
        return bytes_per_site(settings, self.n_hypotheses, n_cells) if settings.follow_up else None

    @cached_property
    def _forecast(self) -> Forecast | None:
        return forecast_of(self.protocol.settings, self.truth) if self.protocol.settings.follow_up else None

    @property
    def full_report_power(self) -> float | None:
        return None if self._full is None else self._full.value

    @property
    def full_report_power_standard_error(self) -> float | None:
        return None if self._full is None else self._full.error

    @property
    def oracle_power(self) -> float | None:
        return None if self._oracle is None else self._oracle.power

    @property
    def oracle_power_upper(self) -> float | None:
        return None if self._oracle is None else self._oracle.power_upper

    @property
    def deficit(self) -> float | None:
        return None if self._oracle is None else self._oracle.power - self.power

    def to_dict(self) -> dict[str, Any]:
        """The fields of the JSON output."""
        return {
            name: getattr(self, name)
            for name in (_FIELDS + _SECOND_ROUND_FIELDS * (self._forecast is not None)).split()
        }

    def summary(self) -> str:
        """The figures, with the comparisons only if they have been computed."""
        rows = [
            ("Power", f"{rate_text(self.rates.mean)} under {self.alternative} and the {self.prior} prior")
        ]
        settings = self.protocol.settings
        other = f"; {settings.correction} controls only the false discovery rate"
        bound = ", or less where the parts overlap" * bool(settings.parts and not self.correlation)
        rows.append(
            (
                "FWER",
                f"{rate_text(self._worst)} at worst{bound}"
                + other * (settings.correction in FALSE_DISCOVERY),
            )
        )
        if self._forecast is not None:
            listed = f"{self._forecast.length(self.n_hypotheses):,.1f} true hypotheses are expected on it"
            rows.append(
                (
                    "Shortlist",
                    f"{listed}, and {self._forecast.false:.1%} of the false ones. The power assumes that all fit.",
                )
            )
            rows.append(
                ("Sent", f"at most {byte_text(self.bytes_per_site or 0)} from each site, in both rounds")
            )
        if full := vars(self).get("_full"):
            kept = f"; this report keeps {self.power / full.value:.1%}" if full.value else ""
            rows.append(
                (
                    "Full report",
                    f"{rate_text(full)} with the same {'statistic' if settings.statistic else 'rule'}{kept}",
                )
            )
        if best := vars(self).get("_oracle"):
            ends = " to ".join(dict.fromkeys(f"{end:.4f}" for end in (best.power, best.power_upper)))
            rows.append(("Oracle", f"{ends}; deficit {max(best.power - self.power, 0):.4f}"))
        counts = sorted({*self.rates.power, *self.rates.fwer})
        if len(counts) > _MOST_ROWS:
            counts = sorted({1, *np.linspace(0, counts[-1], _MOST_ROWS - 2).round().astype(int), counts[-2]})
        cells = [
            [f"{n:,}", rate_text(self.rates.power.get(n)), rate_text(self.rates.fwer.get(n))] for n in counts
        ]
        dependence = f"correlation {self.correlation:g} between" if self.correlation else "independent"
        simulated = " Brackets hold the standard errors of simulated values." * (
            self._worst.error is not None
        )
        by_sites = vars(self).get("by_n_sites")
        return paragraphs(
            fields(rows + design_rows(settings, self.n_hypotheses)),
            table(["false hypotheses", "power", "FWER"], cells, n_left=0),
            wrapped(
                f"These figures are for {dependence} hypotheses, uniform null p-values and no gaps.{simulated}"
            ),
            by_sites_lines(self.study, by_sites, {"power": "power"}) if self.study and by_sites else [],
        )

    @property
    def _worst(self) -> Rate:
        return max(self.rates.fwer.values(), key=lambda each: each.value)

    @cached_property
    def _full(self) -> Rate | None:
        if self.study is None or not all(isinstance(each, Continuous) for each in self.truth):
            return None
        if self._forecast or all(each.is_full for each in self.protocol.released.values()):
            return self.rates.mean
        return full_report_rate(self.study)

    @cached_property
    def _oracle(self) -> Oracle | None:
        study = self.study
        # The oracle knows the direction, so it is no measure of a two-sided test.
        if study is None or study.correction in FALSE_DISCOVERY or study.direction == "either":
            return None
        if study.n_hypotheses > _ORACLE_SIZE and not study.model_aware:
            return None
        if not all(isinstance(each, Continuous) for each in self.truth):
            return None
        found = oracle_of(study)
        is_attained = found.method == "bracket" and self.power_standard_error is None
        return replace(found, power=max(found.power, self.power)) if is_attained else found


def bytes_per_site(settings: Settings, n_hypotheses: int, n_cells: int) -> int:
    """The information in a site's cells and signs, and in the longest second report: four numbers and a sign."""
    listed = min(settings.follow_up or 0, n_hypotheses)
    return math.ceil(
        (
            n_hypotheses * (math.log2(n_cells) + settings.discrete)
            + listed * (256 + settings.sends_signs(True))
        )
        / 8
    )


def full_report_rate(study: Study) -> Rate | None:
    """The power of the study's rule on full p-values, unless its scores are defined on cells only."""
    if study.calibrator == "threshold" or (study.statistic == "custom" and not callable(study.scores)):
        return None
    settings = settings_for(replace(study, lattice=None), [FULL] * len(study.sites))
    if settings.policy is not None:
        return Rate(settings.policy.power)
    return rates_under(settings, alternatives_of(study), study.prior).mean


def power(*, n_hypotheses: int, n_sites: int, **options: Unpack[StudyOptions]) -> Power:
    """The power and the error rate of a study, for independent hypotheses.

    Parameters
    ----------
    n_hypotheses, n_sites
        The size of the study.
    **options
        The study options of docs/commands.md. `alternative` and `prior` define the power under either rule.

    Examples
    --------
    >>> study = dict(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    >>> found = power(**study, report="uniform:8", rule="model-aware")
    >>> round(found.power, 6), round(found.deficit, 6)
    (0.155187, 0.001274)
    """
    study = check_study(planned_sites(n_sites, options), n_hypotheses, options, planning=True)
    settings, truth = resolve(study), alternatives_of(study)
    rates = rates_under(settings, truth, study.prior)
    return Power(Protocol(Family(study.n_hypotheses), settings), truth, study.prior, rates, study)
