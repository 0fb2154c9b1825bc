"""Seeded synthetic studies over every option, and their answers as plain data. Only public names are used.

`python tests/release/studies.py` prints the answers of whichever release is installed.
"""

import json
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

import fedfwer

COLUMNS = """statistic pvalue neg_log10_pvalue adjusted_pvalue n_reporting rejected min_sites_with_effect
    rejection_probability deterministic_core pvalue_is_bound part direction site_directions followed_up effect
    standard_error cochran_q i_squared heterogeneity_pvalue""".split()  # noqa: SIM905
OVERALL = ["n_rejected", "n_followed_up", "exact", "n_unresolved"]
FIGURES = ["power", "fwer", "level", "cutoff", "expected_shortlist", "false_listed", "bytes_per_site"]
N_ROWS_KEPT = 8


class Study(NamedTuple):
    options: dict
    n_hypotheses: int = 8
    n_sites: int = 3
    share_of_gaps: float = 0.0
    n_silent: int = 0
    """How many sites do not answer the request."""

    @property
    def name(self):
        options = " ".join(f"{name}={value}" for name, value in self.options.items())
        return (
            f"{self.n_hypotheses}x{self.n_sites} gaps={self.share_of_gaps} silent={self.n_silent} {options}"
        )


def _studies():
    signs = [{}, {"direction": "greater"}, {"direction": "less"}, {"direction": "either"}]
    signs += [{"direction": side, "discrete": True} for side in ("greater", "less", "either")]
    mixed = ["full", "uniform:4", "edges:0.01,0.5,0.99"]
    for sign in signs:
        for report in ("uniform:8", "full", mixed):
            for statistic in ("fisher", "stouffer", "likelihood-ratio"):
                options = {**sign, "report": report, "statistic": statistic}
                yield Study({**options, "replicability": True, "missing": "conservative"}, share_of_gaps=0.1)
                yield Study({**options, "missing": "available"}, share_of_gaps=0.2)
            yield Study({**sign, "report": report, "correction": "e-bh"}, share_of_gaps=0.1)
        for statistic in ("fisher", "stouffer"):
            options = {**sign, "statistic": statistic, "report": "uniform:16", "replicability": True}
            yield Study({**options, "follow_up": 6, "missing": "available"}, share_of_gaps=0.1)
            yield Study({**options, "follow_up": 2, "missing": "conservative"}, share_of_gaps=0.1, n_silent=1)
        yield Study({**sign, "report": "designed:4"}, n_sites=2)
        yield Study({**sign, "follow_up": 30}, n_hypotheses=300)
        yield Study({**sign, "report": "full"}, n_sites=1, share_of_gaps=0.1)
        yield Study({**sign, "report": "full", "statistic": "stouffer"}, n_sites=1)
        yield Study({**sign, "follow_up": 4, "report": "uniform:8"}, n_sites=1)
    for correction in ("holm", "bonferroni", "hochberg", "hommel", "bh", "by"):
        yield Study({"report": "uniform:16", "correction": correction, "alpha": 0.1})
        yield Study({"report": "full", "correction": correction}, n_hypotheses=300)
        yield Study({"report": "uniform:16", "correction": correction, "follow_up": 50}, n_hypotheses=60)
    for missing in ("conservative", "available"):
        for report, calibrator in (
            ("unanimity", None),
            ("uniform:8", "threshold"),
            ("uniform:64", "power:0.7"),
        ):
            options = {"report": report, "correction": "e-bonferroni", "calibrator": calibrator}
            yield Study({**options, "missing": missing, "alpha": 0.2}, share_of_gaps=0.1)
    aware = {"rule": "model-aware", "alternative": "normal:2", "report": "uniform:4"}
    for options in (
        {"seed": 1},
        {"deterministic_core": True},
        {"seed": 2, "prior": "point", "direction": "less"},
        {"seed": 3, "report": "threshold:0.1,0.2", "alternative": "beta:3", "prior": "1,0,2"},
        {"seed": 4, "report": "designed:2", "replicability": True},
    ):
        yield Study(aware | options, n_hypotheses=3, n_sites=2)
    for options in (
        {},
        {"direction": "either"},
        {"report": "designed:2", "vary_cells": True},
        {"report": "designed:4", "statistic": "fisher"},
        {"report": "designed:4", "statistic": "stouffer", "weights": "1,2,2"},
        {"report": "designed:4", "correction": "e-bonferroni"},
        {"report": "designed:4", "correction": "e-bonferroni", "calibrator": "threshold"},
        {"report": "designed:4", "alternative": "beta:6", "sample_sizes": "10,20,20"},
        {"report": "threshold:0.1"},
        {"report": "unanimity", "alternative": "normal:1,2,3"},
        {"report": "uniform:8", "lattice": 0.01},
        {"report": "uniform:4", "statistic": [5, 2, 1, 0]},
        {"report": "uniform:4", "statistic": "likelihood-ratio", "alternative": "cells:0.7,0.1,0.15,0.05"},
        {"report": "full", "statistic": "likelihood-ratio", "alternative": "beta:4"},
        {"report": "full", "statistic": "likelihood-ratio", "alternative": "beta:4", "direction": "either"},
        {"report": "full", "statistic": "stouffer", "weights": "1,2,3"},
        {"report": "full", "direction": "either", "sample_sizes": "100,400,900"},
        {"report": "uniform:16", "direction": "either", "sample_sizes": "100,400,900", "follow_up": 8},
        {"signal": "any", "report": "edges:0.0001,0.01,0.1,0.5"},
        {"signal": "any", "report": "edges:0.0001,0.1,0.5,0.9,0.9999", "direction": "either"},
        {"signal": "any", "report": "edges:0.0001,0.01,0.1", "direction": "either", "discrete": True},
        {"signal": "any", "report": "designed:4", "replicability": True},
        {"signal": "any", "report": "full", "direction": "less"},
    ):
        yield Study(options, share_of_gaps=0.05)
    for options in ({"report": "full"}, {"direction": "either", "report": "uniform:16", "follow_up": 100}):
        yield Study({**options, "genomic_control": True}, n_hypotheses=400)
    # Unequal sites have a few, hundreds and thousands of patterns of gaps, which take different paths.
    for n_hypotheses, n_sites in ((200, 3), (200, 7), (3000, 14)):
        weights = list(range(1, n_sites + 1))
        stouffer = {"report": "uniform:2", "statistic": "stouffer", "missing": "available"}
        for options in ({"weights": weights}, {"sample_sizes": [each**2 for each in weights]}):
            yield Study(stouffer | options, n_hypotheses, n_sites, share_of_gaps=0.4)


STUDIES = {study.name: study for study in _studies()}
PLANS = [
    {"n_hypotheses": 50, "n_sites": 2, "correction": "bonferroni"},
    {"n_hypotheses": 1000, "n_sites": 3, "direction": "either", "follow_up": 100},
]


def data_of(study):
    """Each site's two-sided p-values, effects and standard errors. The first four hypotheses are false."""
    rng, shape = np.random.default_rng(study.n_hypotheses), (study.n_hypotheses, study.n_sites)
    shifts = np.resize([3.2, -2.8, 2.0, -1.5, *[0.0] * study.n_hypotheses], study.n_hypotheses)
    z = 1.05 * rng.standard_normal(shape) + shifts[:, None]
    errors = rng.uniform(0.05, 0.2, shape)
    pvalues = 2 * np.vectorize(NormalDist().cdf)(-np.abs(z))
    pvalues[rng.random(shape) < study.share_of_gaps] = np.nan
    return pvalues.T, (z * errors).T, errors.T


def run(study):
    """The study's protocol, its reports of both rounds, and its result."""
    sites = [f"site{number + 1}" for number in range(study.n_sites)]
    protocol = fedfwer.make_protocol(sites, study.n_hypotheses, **study.options)
    has_second_round = "follow_up" in study.options

    def reports(request=None):
        for site, pvalues, effects, errors in zip(sites, *data_of(study), strict=True):
            beside = {"effects": effects} if has_second_round or "direction" in study.options else {}
            beside |= {"standard_errors": errors} if has_second_round else {}
            yield fedfwer.make_report(protocol, site, pvalues, request=request, **beside)

    sent = list(reports())
    if has_second_round:
        sent += list(reports(fedfwer.shortlist(protocol, sent)))[study.n_silent :]
    return protocol, sent, fedfwer.combine(protocol, sent)


def plain(value):
    """A value as JSON holds it, with ten digits. Long arrays keep their first rows."""
    if isinstance(value, np.ndarray | list):
        return [plain(each) for each in np.asarray(value, object)[:N_ROWS_KEPT].tolist()]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else None
    return value


def answers_of(study):
    protocol, reports, result = run(study)
    found = {name: getattr(result, name) for name in COLUMNS + OVERALL}
    found |= {"cutoff": protocol.cutoff, "edges": protocol.edges[-1], "cells": reports[0].cells}
    found |= {"signs": reports[0].signs, "columns": " ".join(result.to_frame().columns)}
    found["n_bounds"] = None if result.pvalue_is_bound is None else int(result.pvalue_is_bound.sum())
    if study.options.get("missing") != "available":
        power = fedfwer.power(n_hypotheses=study.n_hypotheses, n_sites=study.n_sites, **study.options)
        found |= {f"power.{name}": getattr(power, name) for name in FIGURES}
    return {name: plain(value) for name, value in found.items() if value is not None}


def plan_of(options):
    plan = fedfwer.plan(**options)
    return {"command": plan.command, "powers": plain([row["power"] for row in plan.rows])}


if __name__ == "__main__":
    answers = {name: answers_of(study) for name, study in STUDIES.items()}
    answers |= {str(options): plan_of(options) for options in PLANS}
    lines = (f"{json.dumps(name)}:{json.dumps(each, separators=',:')}" for name, each in answers.items())
    print("{\n" + ",\n".join(lines) + "\n}")
