"""How many true hypotheses in a million inverse variance lists, beside the forecast of `power`."""

import numpy as np

import fedfwer
from benchmarks.measure import call, print_table

SIZE = 10**6
STUDY = {"statistic": "inverse-variance", "significance": 5e-8, "follow_up": SIZE}


def _listed(n_sites: int, withhold_signs: bool) -> list[str]:
    """The cohorts differ in size, allele frequency and imputation quality, and no variant has an effect."""
    rng, sites = np.random.default_rng(0), [f"site{number}" for number in range(n_sites)]
    study = {**STUDY, "withhold_signs": withhold_signs}
    common = np.maximum(rng.beta(0.4, 1.2, SIZE) / 2, 0.002)
    protocol, reports = fedfwer.make_protocol(sites, SIZE, **study), []
    for site, n in zip(sites, np.geomspace(1000, 20_000, n_sites), strict=True):
        own = np.clip(rng.beta(19 * common, 19 * (1 - common)), 0.001, 0.999)
        errors = (2 * own * (1 - own) * n * rng.uniform(0.4, 1, SIZE)) ** -0.5
        effects = rng.standard_normal(SIZE) * errors
        reports.append(fedfwer.make_report(protocol, site, effects=effects, standard_errors=errors))
    forecast = fedfwer.power(n_hypotheses=SIZE, n_sites=n_sites, **study).expected_shortlist
    return [f"{len(fedfwer.shortlist(protocol, reports).hypotheses):,}", f"{forecast:,.0f}"]


def against_forecast() -> None:
    rows = (
        [n_sites, *call(_listed, n_sites, False)[0], *call(_listed, n_sites, True)[0]]
        for n_sites in (5, 10, 25, 50)
    )
    print_table(
        [
            "Sites",
            "True hypotheses listed, in a million",
            "Forecast by `power`",
            "With signs withheld",
            "Forecast",
        ],
        rows,
    )
