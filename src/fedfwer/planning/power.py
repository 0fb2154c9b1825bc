"""`power`: what a design will find, and how often it will err, before any data is seen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack, cast

import numpy as np

from fedfwer.design.analysis_plan import planned_family
from fedfwer.design.options import StudyOptions, planned_sites
from fedfwer.design.resolve import resolve
from fedfwer.design.settings import alternatives_of, power_of
from fedfwer.design.study import Study, check_study
from fedfwer.design.union.search import fisher_power, shifts_at, site_weights, spread_counts, stouffer_power
from fedfwer.forecast.confirmatory import Families
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.rates import at_level, rates_under
from fedfwer.forecast.shortlist import chance_listed, expected_shortlist
from fedfwer.forecast.weighted import weights_assumed
from fedfwer.planning.oracle import Oracle, oracle_of
from fedfwer.procedure.description import disclosure_rows
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import ModelAware, OneRound, Procedure, TwoRounds, confirmatory_of
from fedfwer.study.options.alternatives import Alternative, Continuous, Normal, describe_alternatives
from fedfwer.study.options.maps import FULL
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Rate, Rates, rate_text
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.numbers import exact
from fedfwer.support.progress import stage
from fedfwer.support.text import (
    WITHOUT_FORMATTING,
    Printable,
    byte_text,
    fields,
    inert,
    paragraphs,
    table,
    wrapped,
)

_ORACLE_SIZE = 12
_MOST_ROWS = 13
_CLASS_BITS = 5
"""These serve the classes of a site whose weights are up to 65,000 times apart."""
_FIELDS = """alpha n_hypotheses n_sites alternative prior power power_standard_error power_upper fwer
    fwer_standard_error level cutoff edges full_report_power full_report_power_standard_error oracle_power
    oracle_power_upper deficit by_n_false by_n_sites warnings"""
_SECOND_ROUND_FIELDS = " expected_shortlist false_listed bytes_per_site"
BySites = list[dict[str, float]]
COUNT = "n_sites_with_effect"

_MOST_SITE_COUNTS = 10
_MANY_SITES = 50
"""Above this, half as many counts are shown, since each takes seconds."""
_CLEARLY_LOWER = 0.1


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
    by_hypothesis
        With weights, a sequence or a graph, for up to 40 hypotheses: a list of each `hypothesis`, the `level` of its
        first test, its `power` and `power_standard_error` when all are false, and `power_alone` when no other is.
    by_n_sites
        Under the null-calibrated rule: a list of `n_sites_with_effect`, the `power` at alpha/K, and the
        `fisher_power` and `stouffer_power` of full p-values; above 10 sites, for a spread of values. Each effect is
        sized so that the best test for it has power 0.8. Computed when first read.
    level
        Under the null-calibrated rule: the null chance that a combined p-value is at most alpha/K. Under
        `signal="any"` the parts' chances are added, so this and the FWER are upper bounds.
    expected_shortlist, false_listed, bytes_per_site
        With `follow_up`: how many true hypotheses are shortlisted on average, the chance that a false one is, and
        what a site sends in both rounds at most. The power is then that of the full data, which needs an uncut list.
    information_disclosed
        The share of a site's signed z that its first report keeps, where that is largest; None without a direction.
    significance, weights_assumed
        The threshold, in a study that has one; and what the figures of a weighted test assume of its weights.
    full_report_power, full_report_power_standard_error
        The power of the same rule on full p-values. Computed when first read.
    oracle_power, oracle_power_upper, deficit
        A bracket around the best power of any valid rule on full p-values, and its lower end less `power`;
        under the null-calibrated rule, up to K = 12. Computed when first read.
    """

    alpha: float
    n_hypotheses: int
    n_sites: int
    alternative: str
    prior: str
    edges: list[list[float]]
    cutoff: float | None
    power: float
    power_standard_error: float | None
    fwer: float
    fwer_standard_error: float | None
    protocol: Protocol
    truth: Sequence[Alternative]
    weighting: Prior
    rates: Rates
    study: Study | None = None
    """The study that was designed for `truth`; None under stress, where there is nothing to compare with."""
    correlation: float = 0.0

    @classmethod
    def of(cls, protocol: Protocol, truth: Sequence[Alternative], prior: Prior, rates: Rates) -> Self:
        """Return the performance that these rates describe."""
        worst = max(rates.fwer.values(), key=lambda each: each.value)
        return cls(
            alpha=protocol.alpha,
            n_hypotheses=protocol.n_hypotheses,
            n_sites=protocol.n_sites,
            alternative=describe_alternatives([each.label for each in truth]),
            prior=prior.label,
            edges=protocol.edges,
            cutoff=protocol.cutoff,
            power=rates.mean.value,
            power_standard_error=rates.mean.error,
            fwer=worst.value,
            fwer_standard_error=worst.error,
            protocol=protocol,
            truth=truth,
            weighting=prior,
            rates=rates,
        )

    @property
    def warnings(self) -> list[str]:
        return self.protocol.warnings

    @property
    def significance(self) -> float | None:
        return self.protocol.significance

    @property
    def information_disclosed(self) -> float | None:
        return self.protocol.information_disclosed

    @property
    def power_upper(self) -> float | None:
        policy = self.protocol.settings.policy
        return None if policy is None or self.study is None else max(policy.power_upper, self.power)

    @property
    def by_n_false(self) -> list[dict[str, Any]]:
        names = "n_false", "power", "power_standard_error", "fwer", "fwer_standard_error"
        powers, fwers = self.rates.power, self.rates.fwer
        return [
            dict(zip(names, (n, *powers.get(n, (None, None)), *fwers.get(n, Rate(0.0))), strict=True))
            for n in sorted({*powers, *fwers})
        ]

    @cached_property
    def by_hypothesis(self) -> list[dict[str, Any]] | None:
        procedure, correction = self.protocol.procedure.on_full_data, confirmatory_of(self.protocol.procedure)
        if (
            correction is None
            or isinstance(procedure, ModelAware)
            or self.n_hypotheses > MAX_GRAPH_HYPOTHESES
        ):
            return None
        margins, alpha = margins_of(procedure, self.truth), exact(procedure.alpha)
        alone = [
            at_level(margins.alternative, alpha * each) if each else 0.0
            for each in correction.as_graph().weights
        ]
        rates = Families(correction, margins, procedure.alpha, self.n_hypotheses).by_hypothesis()
        levels = (procedure.alpha * correction.first_shares()).tolist()
        return [
            {
                "hypothesis": name,
                "level": level,
                "power": rate.value,
                "power_standard_error": rate.error,
                "power_alone": own,
            }
            for name, level, rate, own in zip(self.protocol.hypotheses, levels, rates, alone, strict=True)
        ]

    @cached_property
    def by_n_sites(self) -> BySites | None:
        return None if self.study is None else power_by_sites(self.study, {"power": self.protocol.procedure})

    @cached_property
    def level(self) -> float | None:
        procedure = self.protocol.procedure.on_full_data
        if isinstance(procedure, ModelAware):
            return None
        return at_level(margins_of(procedure, self.truth).null, procedure.level)

    @cached_property
    def expected_shortlist(self) -> float | None:
        procedure = self.protocol.procedure
        return expected_shortlist(procedure) if isinstance(procedure, TwoRounds) else None

    @cached_property
    def false_listed(self) -> float | None:
        procedure = self.protocol.procedure
        if not isinstance(procedure, TwoRounds):
            return None
        return chance_listed(procedure, self.truth)

    @property
    def weights_assumed(self) -> str | None:
        return weights_assumed(self.protocol.procedure)

    @property
    def bytes_per_site(self) -> int | None:
        procedure = self.protocol.procedure
        n_cells = max(cells.n_cells for cells in procedure.released.values())
        return bytes_per_site(procedure, n_cells) if isinstance(procedure, TwoRounds) else None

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
        """Return the fields of the JSON output."""
        names = _FIELDS + _SECOND_ROUND_FIELDS if isinstance(self.protocol.procedure, TwoRounds) else _FIELDS
        present = [
            name
            for name in ("significance", "weights_assumed", "information_disclosed", "by_hypothesis")
            if getattr(self, name) is not None
        ]
        return {name: getattr(self, name) for name in (*names.split(), *present)}

    def summary(self) -> str:
        """Return the figures, with the comparisons only if they have been computed."""
        counts = sorted({*self.rates.power, *self.rates.fwer})
        if len(counts) > _MOST_ROWS:
            counts = sorted({1, *np.linspace(0, counts[-1], _MOST_ROWS - 2).round().astype(int), counts[-2]})
        powers, fwers = self.rates.power, self.rates.fwer
        cells = [[f"{n:,}", rate_text(powers.get(n)), rate_text(fwers.get(n))] for n in counts]
        dependence = f"correlation {self.correlation:g} between" if self.correlation else "independent"
        note = f"These figures are for {dependence} hypotheses, uniform null p-values and no gaps."
        note = " ".join(filter(None, [note, self.weights_assumed]))
        if self.fwer_standard_error is not None:
            note += " Brackets hold the standard errors of simulated values."
        by_sites = vars(self).get("by_n_sites")
        return paragraphs(
            fields(self._figures() + self.protocol.design_rows() + disclosure_rows(self.protocol.procedure)),
            table(["false hypotheses", "power", "FWER"], cells, n_left=0),
            wrapped(note),
            self._by_hypothesis_lines(),
            by_sites_lines(self.study, by_sites, {"power": "power"}) if self.study and by_sites else [],
        )

    def _by_hypothesis_lines(self) -> list[str]:
        if self.by_hypothesis is None:
            return []
        cells = [
            [
                inert(each["hypothesis"]),
                f"{each['level']:.3g}",
                rate_text(Rate(each["power"], each["power_standard_error"])),
                f"{each['power_alone']:.4f}",
            ]
            for each in self.by_hypothesis
        ]
        lines = table(["hypothesis", "first level", "power if all are false", "if it alone is"], cells)
        return lines + wrapped(
            "The last column leaves out any level that a false rejection would pass on. In the first table, the false "
            "hypotheses are any of the family, at random."
        )

    def _figures(self) -> list[tuple[str, str]]:
        """Return the main figures as labels and values."""
        procedure = self.protocol.procedure
        worst = f"{rate_text(Rate(self.fwer, self.fwer_standard_error))} at worst"
        if procedure.has_parts and not self.correlation:
            worst += ", or less where the parts overlap"
        if not isinstance(procedure, ModelAware) and not procedure.correction.controls_fwer:
            worst += f"; {procedure.correction.name} controls only the false discovery rate"
        power = f"{rate_text(self.rates.mean)} under {self.alternative} and the {self.prior} prior"
        rows = [("Power", power), ("FWER", worst)]
        if self.bytes_per_site is not None:
            true = f"{self.expected_shortlist:,.1f} true hypotheses are expected on it"
            false = f"{self.false_listed:.1%} of the false ones"
            rows.append(("Shortlist", f"{true}, and {false}. The power assumes that all fit."))
            values = f"{byte_text(self.bytes_per_site)} of values"
            rows.append(("Sent", f"at most {values} from each site in both rounds, {WITHOUT_FORMATTING}"))
        if full := vars(self).get("_full"):
            same = "statistic" if self.protocol.settings.statistic else "rule"
            kept = f"; this report keeps {self.power / full.value:.1%}" if full.value else ""
            rows.append(("Full report", f"{rate_text(full)} with the same {same}{kept}"))
        if best := vars(self).get("_oracle"):
            ends = " to ".join(dict.fromkeys(f"{end:.4f}" for end in (best.power, best.power_upper)))
            rows.append(("Oracle", f"{ends}; deficit {max(best.power - self.power, 0):.4f}"))
        return rows

    @cached_property
    def _full(self) -> Rate | None:
        if self.study is None or not all(isinstance(each, Continuous) for each in self.truth):
            return None
        if all(map(self.protocol.procedure.sees_full_results, self.protocol.sites)):
            return self.rates.mean
        return full_report_rate(self.study)

    @cached_property
    def _oracle(self) -> Oracle | None:
        study = self.study
        # The oracle knows the direction, so it is no measure of a two-sided test. Nor does it take a threshold.
        if (
            study is None
            or study.encoding.is_two_sided
            or study.has_threshold
            or confirmatory_of(self.protocol.procedure)
        ):
            return None
        if study.correction and (study.n_hypotheses > _ORACLE_SIZE or not study.correction.controls_fwer):
            return None
        if not all(isinstance(each, Continuous) for each in self.truth):
            return None
        found = oracle_of(study)
        is_attained = found.method == "bracket" and self.power_standard_error is None
        return replace(found, power=max(found.power, self.power)) if is_attained else found


def bytes_per_site(procedure: Procedure, n_cells: int) -> int:
    """Return the information in a site's cells, signs and classes, and in the longest second report."""
    encoding, size = procedure.encoding, procedure.n_hypotheses
    n_bits = size * (math.log2(n_cells) + int(encoding.sends_signs(is_full=False)))
    n_bits += size * _CLASS_BITS if encoding.weighted_by else 0
    if isinstance(procedure, TwoRounds):
        n_bits += min(procedure.longest_list, size) * bits_in_full(encoding)
    return math.ceil(n_bits / 8)


def bits_in_full(encoding: Encoding) -> int:
    """Return the most information on one hypothesis in a second report, or in a weighted test's full one."""
    if encoding.weighted_by == "errors":
        return 4 * 64
    return (5 if encoding.weighted_by else 4) * 64 + int(encoding.sends_signs(is_full=True))


def full_report_rate(study: Study) -> Rate | None:
    """Return the power of the study's rule on full p-values, unless its scores are defined on cells only."""
    if not study.statistic.scores_any_cells:
        return None
    return power_of(replace(study, lattice=None), [FULL] * len(study.sites))


def power(
    *, n_hypotheses: int | None = None, n_sites: int, hypotheses: Any = None, **options: Unpack[StudyOptions]
) -> Power:
    """Return the power and the error rate of a study, for independent hypotheses.

    Parameters
    ----------
    n_hypotheses, n_sites
        The size of the study.
    hypotheses
        In place of `n_hypotheses`: the family as for `make_protocol`, with any weights. A `graph` serves too.
    **options
        The study options of docs/commands.md. `alternative` and `prior` define the power under either rule.

    Examples
    --------
    >>> study = dict(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    >>> found = power(**study, report="uniform:8", rule="model-aware")
    >>> round(found.power, 6), round(found.deficit, 6)
    (0.155187, 0.001274)
    """
    family, plan = planned_family(n_hypotheses, hypotheses, options)
    study = check_study(planned_sites(n_sites, options), family.size, options, plan, planning=True)
    protocol, truth = Protocol(plan.stated_in(family), resolve(study)), alternatives_of(study)
    rates = rates_under(protocol.procedure, truth, study.prior)
    return replace(Power.of(protocol, truth, study.prior, rates), study=study)


def power_by_sites(study: Study, designs: Mapping[str, Procedure]) -> BySites | None:
    """Return a row for each number of sites with the effect: each design's power, beside the usual tests'.

    The model-aware rule has none, since it promises nothing about an effect at some of the sites.
    """
    if study.model_aware or len(study.sites) == 1:
        return None
    weights, is_signed = site_weights(study), study.encoding.is_two_sided
    counts = spread_counts(
        len(weights), _MOST_SITE_COUNTS if len(weights) <= _MANY_SITES else _MOST_SITE_COUNTS // 2
    )
    rows = []
    with stage("Varying the sites with the effect", len(counts)) as advance:
        for count in counts:
            shifts = shifts_at(count, weights, study.level)
            truth, row = list(map(Normal, shifts.tolist())), dict[str, float]({COUNT: count})
            for name, procedure in designs.items():
                margins = margins_of(cast("OneRound", procedure.on_full_data), truth, is_rough=True)
                row[name] = at_level(margins.alternative, procedure.level)
            row["fisher_power"] = fisher_power(shifts, study.level, is_signed=is_signed)
            row["stouffer_power"] = stouffer_power(shifts, weights, study.level, is_signed=is_signed)
            rows.append(row)
            advance(1)
    return rows


def by_sites_lines(study: Study, rows: BySites, labels: Mapping[str, str]) -> list[str]:
    """Return the table, with these labels for the designs' columns, and what it means."""
    labels = {**labels, "fisher_power": "Fisher", "stouffer_power": "Stouffer"}
    cells = [[f"{row[COUNT]:,}", *(f"{row[name]:.3f}" for name in labels)] for row in rows]
    lines = table(["sites with the effect", *labels.values()], cells, n_left=0)
    return lines + wrapped(f"{method_text(study)} {weakness_text(study, rows)}".strip())


def method_text(study: Study) -> str:
    which = ", and is at the largest sites" if len(set(site_weights(study))) > 1 else ""
    both = ", and Fisher's ignores their signs" if study.encoding.is_two_sided else ""
    return (
        f"These powers are at {study.level_name}. Each effect is sized so that the best test for it has power "
        f"0.8{which}. Fisher's and Stouffer's tests read full p-values{both}."
    )


def weakness_text(study: Study, rows: Sequence[Mapping[str, float]]) -> str:
    """Point to a remedy, if the design clearly misses an effect at one site that Fisher's test would find."""
    own, fisher = rows[0]["power"], rows[0]["fisher_power"]
    if study.signal == "any" or own > max(fisher - _CLEARLY_LOWER, fisher / 2):
        return ""
    remedy = "--statistic fisher" if study.follow_up or study.encoding.weighted_by else "--signal any"
    return f"This design has power {own:.3f} for an effect at a single site. If that may occur, use {remedy}."
