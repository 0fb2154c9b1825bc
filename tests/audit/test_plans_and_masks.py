"""The audit of withheld signs, masks, analysis plans and margins, alone and together."""

import dataclasses
from fractions import Fraction
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from flint import arb, ctx, fmpq
from msgspec.structs import replace
from scipy import stats

import fedfwer
from fedfwer.audit.decoding import decode
from fedfwer.audit.plans import Graph, Weighted
from fedfwer.audit.protocols import verify_protocol
from fedfwer.audit.results.check import check_results
from fedfwer.audit.results.claims import Claims
from fedfwer.audit.results.totals import Totals
from fedfwer.files.claims import claims_of
from fedfwer.study.report import UnderMasks
from fedfwer.study.settings import StoredGraph

SIZE = 8
NAMES = [str(at + 1) for at in range(SIZE)]
GRAPH = {"hypothesis": NAMES, "weight": ["2/3", "1/3", *[0] * (SIZE - 2)]} | {
    name: ["1/2" if (column - row) % SIZE in (2, SIZE - 1) else 0 for row in range(SIZE)]
    for column, name in enumerate(NAMES)
}
PLANS = {
    "alike": {},
    "holm": {"hypothesis_weights": [3, 0.1, 2, 0, 1, 1, 0.7, 5]},
    "bonferroni": {"hypothesis_weights": [3, 0.1, 2, 0, 1, 1, 0.7, 5], "correction": "bonferroni"},
    "sequence": {"correction": "fixed-sequence"},
    "graph": {"graph": GRAPH},
}
BY_ERRORS, BY_SIZES = {"statistic": "inverse-variance"}, {"statistic": "sample-size"}
MARGINS = {**BY_ERRORS, "direction": "greater", "margin_column": np.linspace(-0.2, 0.1, SIZE)}
RATIOS = {**BY_ERRORS, "direction": "less", "margin_column": np.linspace(1, 1.3, SIZE), "measure": "HR"}
SIGNED = {"follow_up": SIZE, "report": "edges:0.001,0.02,0.2,0.5,0.8,0.98,0.999"}
WITHHELD = {"follow_up": SIZE, "report": "edges:1e-60,1e-4,0.003,0.02,0.08,0.2,0.5", "withhold_signs": True}
MASKED = {"report": "masked"}
STUDIES = {
    "cells": {"report": "edges:0.001,0.02,0.2"},
    "parts": {"report": "uniform:8", "signal": "any", "direction": "either"},
    "two rounds": SIGNED | {"direction": "either", "replicability": True},
    "margins": MARGINS | {"report": "full", "replicability": True},
    "ratios in two rounds": RATIOS | SIGNED,
    "masked fisher": MASKED | {"missing": "available"},
    "masked conservative fisher": MASKED | {"missing": "conservative"},
    "masked errors": MASKED | BY_ERRORS,
    "masked sizes": MASKED | BY_SIZES | {"direction": "less"},
    "masked margins": MASKED | MARGINS,
    "masked ratios": MASKED | RATIOS,
    "withheld errors": WITHHELD | BY_ERRORS | {"replicability": True},
    "withheld sizes": WITHHELD | BY_SIZES | {"direction": "greater"},
    "withheld margins": WITHHELD | MARGINS | {"replicability": True},
    "withheld either": WITHHELD | {"direction": "either"},
    "withheld fisher": WITHHELD | {"direction": "either", "statistic": "fisher"},
    "withheld less": WITHHELD | {"direction": "less", "statistic": "fisher", "replicability": True},
    "withheld stouffer": WITHHELD | {"direction": "greater", "statistic": "stouffer"},
    "withheld discrete": WITHHELD | {"direction": "either", "discrete": True},
}
PAIRS = [(study, plan) for study in STUDIES for plan in PLANS][::2]
"""Every other pair, which still puts each plan with cells, two rounds, masks, withheld signs and margins."""


def analyzed(options, seed=0, n_sites=4):
    """Run a study whose first two hypotheses are clearly false, and whose last is true."""
    rng, shape = np.random.default_rng(seed), (SIZE, n_sites)
    z = rng.normal(size=shape) + np.array([4, 4, 2, 1.5, 1.2, -2, 1, 0])[:, None]
    z[4, 0], z[5, 0], z[-1] = 0.0, -7.0, z[-1] / 10
    z[3:, 3:][rng.random(z[3:, 3:].shape) < 0.3] = np.nan
    z *= -1 if options.get("direction") == "less" else 1
    errors, margins = 10 ** rng.uniform(-1.3, -1, shape), options.get("margin_column", np.zeros(SIZE))
    effects = z * errors + (np.log(margins) if "measure" in options else margins)[:, None]
    if options.get("statistic") == "inverse-variance":
        return fedfwer.analyze(effects=effects, standard_errors=errors, **options)
    inputs = {"effects": effects} if "direction" in options else {}
    inputs |= {"sizes": errors**-2} if options.get("statistic") == "sample-size" else {}
    return fedfwer.analyze(2 * stats.norm.sf(abs(z)), **inputs, **options)


def reasons_against(result, reports=None, overall=None, **changes):
    """Check the result with these values, each given with its row, in place of its own."""
    claims, reports = claims_of(result), list(reports or result.reports)
    rows = claims.rows.with_columns(claims.rows[name].clone().scatter(*to) for name, to in changes.items())
    first = [each for each in reports if each.request is None]
    second = {each.site: each for each in reports if each.request is not None}
    return " ".join(check_results(result.protocol, first, second, [], Claims(rows, overall or {})).reasons)


@pytest.mark.parametrize(("study", "plan"), PAIRS)
def test_honest_results_are_proved_and_false_claims_are_not(study, plan):
    result = analyzed(STUDIES[study] | PLANS[plan], seed=len(study + plan))
    verdict = fedfwer.verify(result.protocol, result.reports, result)
    assert verdict.holds, str(verdict)
    assert result.rejected[0]
    assert ("The result is exact" in verdict.claim) == bool(result.exact)
    kept = int(np.where(result.rejected, 2, result.pvalue).argmin())
    assert f"the rejection of '{kept + 1}' does not follow" in reasons_against(result, rejected=(kept, True))
    assert "also reject 1 hypothesis ('1')" in reasons_against(result, rejected=(0, False))
    if result.direction is not None:
        other = "-" if result.direction[0] == "+" else "+"
        assert "do not give the direction" in reasons_against(result, direction=(0, other))


@pytest.mark.parametrize(
    ("study", "plan"), [(study, plan) for study, plan in PAIRS if "follow_up" in STUDIES[study]][::2]
)
def test_a_short_list_or_a_silent_site_is_proved_but_not_exact(study, plan):
    options = STUDIES[study] | PLANS[plan]
    cut, whole = analyzed(options | {"follow_up": 1}), analyzed(options)
    silent = fedfwer.combine(whole.protocol, list(whole.reports)[:-1])
    assert not cut.exact
    for result in (cut, silent):
        verdict = fedfwer.verify(result.protocol, result.reports, result)
        assert verdict.holds, str(verdict)
        assert ("claim to be exact" in reasons_against(result, overall={"exact": True})) != result.exact


@pytest.mark.parametrize("study", ["withheld errors", "withheld less", "withheld stouffer"])
def test_withheld_signs_at_one_site(study):
    result = analyzed(STUDIES[study] | {"replicability": False}, n_sites=1)
    assert reasons_against(result) == ""


def test_withheld_signs_give_no_direction_off_the_list(tmp_path):
    result = analyzed(STUDIES["withheld errors"])
    fedfwer.save(result, tmp_path / "results.csv")
    assert fedfwer.verify(result.protocol, result.reports, tmp_path / "results.csv").holds
    assert result.direction[-1] == "?"
    assert "('8')" in reasons_against(result, direction=(SIZE - 1, "+"))
    assert "('1')" in reasons_against(result, direction=(0, "?"))


@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_second_report_must_lie_in_the_cell_of_its_size(factor):
    result = analyzed(WITHHELD | BY_ERRORS)
    *others, last = result.reports
    content = dataclasses.replace(last.content, effects=last.content.effects * factor)
    assert "contradict" in reasons_against(result, [*others, dataclasses.replace(last, content=content)])


@pytest.mark.parametrize("study", ["masked ratios", "margins"])
@pytest.mark.parametrize("column", ["z", "effect", "standard_error", "n_reporting", "margin"])
def test_a_changed_figure_is_named(study, column):
    result = analyzed(STUDIES[study])
    assert f"the {column} of 1 hypothesis" in reasons_against(result, **{column: (0, 2)})


@pytest.mark.parametrize("term", ["count", "score", "squared_z", "weight", "weighted_z"])
def test_a_mask_that_is_left_over_in_any_term_is_found(term):
    result = analyzed(MASKED if term == "score" else MASKED | BY_ERRORS)
    *others, last = result.reports
    words = dict(last.content.words)
    words[term] = words[term] + np.random.default_rng(0).integers(
        2**64, size=words[term].shape, dtype=np.uint64
    )
    changed = dataclasses.replace(last, content=UnderMasks(words))
    for reports in ([*others, changed], others):
        assert "the masks do not cancel" in reasons_against(result, reports)


@pytest.mark.parametrize("n_sites", [3, 4, 17])
def test_the_totals_enclose_the_unmasked_z_however_small_the_weights(n_sites):
    rng, shape = np.random.default_rng(n_sites), (300, n_sites)
    errors = 10 ** rng.uniform(-0.5, 0.5, shape)
    errors[:100] *= 10 ** rng.uniform(6, 25, (100, 1))
    effects = errors * (rng.normal(size=shape) + rng.choice([0, 2.5, -2.5, 900], (300, 1)))
    result = fedfwer.analyze(effects=effects, standard_errors=errors, **MASKED, **BY_ERRORS)
    verdict = fedfwer.verify(result.protocol, result.reports, result)
    assert verdict.holds, str(verdict)
    assert "whose totals have too few digits" in verdict.claim
    totals = Totals.of(decode(result.protocol.settings, result.protocol.family), result.reports)
    with np.errstate(all="ignore"), ctx.workprec(200):
        low, high = totals.sums(1, np.arange(300))
        for row in range(300):
            weights = [arb(each) ** -2 for each in errors[row]]
            z = (
                sum(w * float(each) for w, each in zip(weights, effects[row], strict=True))
                / sum(weights).sqrt()
            )
            assert low[row] <= float(z) <= high[row]
    assert (high - low)[100:] == pytest.approx(0, abs=1e-5)


def test_weighted_holm_and_its_graph_are_the_closure_of_weighted_bonferroni():
    rng, everyone = np.random.default_rng(0), range(4)
    subsets = [each for count in everyone for each in combinations(everyone, count + 1)]
    for _ in range(200):
        weights, pvalues = (
            rng.integers(1, 5, 4).tolist(),
            rng.choice([0.005, 0.01, 0.0125, 0.025, 0.05, 0.3], 4),
        )
        total, given = sum(weights), [Fraction(str(each)) for each in pvalues]
        kept = [
            subset
            for subset in subsets
            if all(20 * given[at] * sum(weights[each] for each in subset) > weights[at] for at in subset)
        ]
        expected = [not any(at in subset for subset in kept) for at in everyone]
        rows = [[fmpq(weights[to] * (to != at), total - weights[at]) for to in everyone] for at in everyone]
        for correction in (
            Weighted(np.array(weights) / 10),
            Graph([fmpq(each, total) for each in weights], rows),
        ):
            assert correction.rejected(pvalues, 0.05, 4).tolist() == expected


@pytest.mark.parametrize(
    ("weights", "transitions"),
    [
        (("2/3", "1/2"), (("0", "1"), ("1", "0"))),
        (("3/2", "-1/2"), (("0", "1"), ("1", "0"))),
        (("1", "0"), (("0", "1.01"), ("1", "0"))),
        (("1", "0"), (("1/2", "1/2"), ("1", "0"))),
        (("1", "0"), (("0", "1"),)),
    ],
)
def test_a_graph_that_could_spend_more_than_alpha_fails(weights, transitions):
    protocol = fedfwer.make_protocol(["A", "B"], 2, correction="fixed-sequence")
    assert "the stored cutoffs, which serve only forecasts" in verify_protocol(protocol).claim
    settings = replace(protocol.settings, correction="graph", graph=StoredGraph(weights, transitions))
    (reason,) = verify_protocol(dataclasses.replace(protocol, settings=settings)).reasons
    assert "graph" in reason


def test_a_negative_weight_fails():
    protocol = fedfwer.make_protocol(["A", "B"], 2, hypothesis_weights=[2, 1])
    family = dataclasses.replace(protocol.family, stated={"weight": pl.Series(["2", "-1"])})
    assert not verify_protocol(dataclasses.replace(protocol, family=family)).holds
