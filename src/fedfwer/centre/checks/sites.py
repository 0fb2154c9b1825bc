"""All the checks on the sites, from their reports alone."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from fedfwer.centre.checks.agreement import Agreement
from fedfwer.centre.checks.inflation import Inflation, inflation_of, median_in_full
from fedfwer.centre.checks.scores import Scores
from fedfwer.centre.checks.signs import packed, signs_of
from fedfwer.centre.checks.units import log_errors, relative_errors
from fedfwer.procedure.rules import Procedure, Weighted
from fedfwer.study.checks import Review, SiteCheck, in_other_units, unit_warnings
from fedfwer.study.report import Content, InFull, Report
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import listing

_MOST_ROWS, _MOST_ERRORS = 2**15, 2**11
_MOST_SIGNS = 2**23
"""The check of signs needs the few strong effects, so it keeps as many z scores as this, over all the sites."""
_THEN = "have the site report again"


class SiteChecks:
    """Reads an evenly spaced sample of each report as it arrives, so that no report need be kept."""

    def __init__(self, procedure: Procedure) -> None:
        self._procedure = procedure
        self._n_gaps: dict[str, int] = {}
        self._inflation: dict[str, Inflation] = {}
        self._scores: dict[str, Scores] = {}
        self._signs: dict[str, Ints] = {}
        self._errors: dict[str, Floats] = {}

    def add(self, report: Report, answer: Report | None = None) -> None:
        """Take a site's first report. Its `answer` to the request has its errors and signs, if that does not."""
        site, encoding, cells = report.site, self._procedure.encoding, self._procedure.released[report.site]
        content = _sample(report.unmasked, _MOST_ROWS)
        scores = self._scores[site] = Scores.of(encoding, cells, content)
        median = (
            median_in_full(content.pvalues) if isinstance(content, InFull) and not scores.is_folded else None
        )
        self._inflation[site] = inflation_of(scores.cells, scores.counts, median, is_folded=scores.is_folded)
        self._n_gaps[site] = report.n_gaps
        with_signs = report if scores.has_signs else answer if encoding.withholds_signs else None
        if with_signs is not None and len(self._procedure.sites) > 1:
            most = _MOST_SIGNS // len(self._procedure.sites)
            self._signs[site] = packed(Scores.of(encoding, cells, _sample(with_signs.unmasked, most)))
        with_errors = report if encoding.weighted_by == "errors" or isinstance(content, InFull) else answer
        if (
            with_errors is not None
            and (logs := log_errors(_sample(with_errors.unmasked, _MOST_ERRORS))) is not None
        ):
            self._errors[site] = logs

    @cached_property
    def review(self) -> Review:
        """What the checks found. It is read once every report has been added."""
        procedure, sites = self._procedure, self._procedure.sites
        signs = signs_of({site: self._signs[site] for site in sites if site in self._signs})
        errors = {site: self._errors[site] for site in sites if site in self._errors}
        ratios, has_sizes = relative_errors(errors, procedure.sample_sizes), bool(procedure.sample_sizes)
        agreement = Agreement(
            {site: self._scores[site] for site in sites},
            self._weights(ratios),
            is_deflated=procedure.genomic_control,
        )
        faults = {
            "signs": signs.opposed,
            "unit": list(in_other_units(ratios, has_sizes=has_sizes)),
            "same table": [site for pair in agreement.twins for site in pair],
            "overlap": [site for pair in agreement.overlapping for site in pair],
        }
        doubts = defaultdict(list)
        for site in sites:
            for fault in (fault for fault, at_fault in faults.items() if site in at_fault):
                doubts[site].append(fault)
        warnings = [
            *signs.warnings(_THEN),
            *unit_warnings(ratios, has_sizes=has_sizes, then="report again"),
            *agreement.warnings(_THEN),
            *self._inflation_warnings(),
        ]

        def figures(site: str) -> SiteCheck:
            inflation = self._inflation[site]
            own = self._n_gaps[site], inflation.factor, inflation.is_bound
            return SiteCheck(site, *own, signs.z.get(site), ratios.get(site), *agreement.figures(site))

        return Review(tuple(map(figures, sites)), dict(doubts), tuple(warnings), agreement.correlations)

    def _weights(self, ratios: Mapping[str, float]) -> Floats:
        """Return about how much each site's z weighs in the pooled test."""
        procedure = self._procedure
        sizes = np.array([procedure.sample_sizes.get(site, 1.0) for site in procedure.sites])
        if procedure.encoding.weighted_by == "errors":
            return np.asarray(np.sqrt(sizes) / [ratios.get(site, 1.0) for site in procedure.sites])
        groups = [procedure.sums[0].by_site[site] for site in procedure.sites]
        weights = [each.weight for each in groups if isinstance(each, Weighted)]
        return np.array(weights) if len(weights) == len(groups) else np.sqrt(sizes)

    def _inflation_warnings(self) -> list[str]:
        if not (inflated := [site for site in self._procedure.sites if self._inflation[site].is_sure]):
            return []
        sites = listing([f"{site}: {self._inflation[site]}" for site in inflated])
        remedy = " --genomic-control corrects the first, but removes signal in the second."
        return [
            f"The reports show inflation ({sites}): more small p-values than the null gives. The cause may be "
            "confounding, which voids the guarantee, or widespread true effects."
            f"{'' if self._procedure.genomic_control else remedy}"
        ]


def review_of(procedure: Procedure, first: Iterable[Report], answers: Mapping[str, Report]) -> Review:
    """Return the checks on a first report of every site, and on any second reports."""
    checks = SiteChecks(procedure)
    for report in first:
        checks.add(report, answers.get(report.site))
    return checks.review


def _sample(content: Content, most: int) -> Content:
    """Return at most so many evenly spaced rows, in arrays of their own."""
    size = len(next(iter(content.stored.values())))
    return content if size <= most else content.take(np.arange(0, size, math.ceil(size / most)))
