"""Every honest result verifies and every false claim fails, in seeded random studies of synthetic data."""

import itertools
import json
import random

import numpy as np
import pytest
from scipy.special import ndtr

import fedfwer

CELLS = "edges:0.001,0.02,0.2,0.5,0.8,0.98,0.999"
ENCODINGS = [
    {},
    {"direction": "less"},
    {"direction": "greater", "discrete": True},
    {"direction": "either"},
    {"direction": "either", "discrete": True},
]
RULES = [
    *(
        {"statistic": statistic, **rounds}
        for statistic in ("fisher", "stouffer")
        for rounds in ({}, {"report": "full"}, {"follow_up": 3}, {"follow_up": 30})
    ),
    {"statistic": "likelihood-ratio", "alternative": "normal:2"},
    {"statistic": "likelihood-ratio", "alternative": "normal:2", "report": "full"},
    {"report": "full", "correction": "e-bh"},
    {"signal": "any"},
]
OPTIONAL = ["statistic", "part", "z", "pvalue", "adjusted_pvalue", "n_reporting"]
TURNED = {"+": "-", "-": "+"}


class Study:
    """Half of the hypotheses have effects, and one of their sites in five has a stronger one of the other sign."""

    def __init__(self, folder, seed, options, *, z=None, size=30, n_sites=3, n_silent=0, n_absent=0):
        rng, self.path = np.random.default_rng(seed), folder / "results.json"
        shifts = rng.choice([0, 0, 3.5, -3.5], size) * rng.choice([1, 1, 1, 1, -2], (n_sites, size))
        share_of_gaps = 0.05 if z is None and "rule" not in options else 0
        z = rng.standard_normal((n_sites, size)) + shifts if z is None else z
        pvalues = np.where(rng.random(z.shape) < share_of_gaps, np.nan, 2 * ndtr(-abs(z)))
        self.protocol = fedfwer.make_protocol(list("ABCDE"[:n_sites]), size, **options)

        def reports(**request):
            return [
                fedfwer.make_report(
                    self.protocol, site, p, effects=own if "direction" in options else None, **request
                )
                for site, p, own in zip(self.protocol.sites, pvalues, z, strict=True)
            ][n_absent:]

        self.reports = reports()
        if "follow_up" in options:
            request = fedfwer.shortlist(self.protocol, self.reports, allow_absent_sites=True)
            self.reports += reports(request=request)[n_silent:]
        self.result = fedfwer.combine(self.protocol, self.reports, allow_absent_sites=True)

    def verdict(self, dropped=(), rows=(), change=None, **overall):
        """Of the results as JSON, without the `dropped` columns, and with `change` made to these rows."""
        document = self.result.to_dict() | overall
        for row in rows:
            document["hypotheses"][row] |= change(document["hypotheses"][row])
        for each in document["hypotheses"]:
            for name in dropped:
                each.pop(name, None)
        document["n_rejected"] = sum(each["rejected"] for each in document["hypotheses"])
        self.path.write_text(json.dumps(document))
        return fedfwer.verify(self.protocol, self.reports, self.path, allow_absent_sites=True)


def other_decision(row):
    return {"rejected": not row["rejected"]}


def other_direction(row):
    return {"direction": TURNED[row["direction"]]}


def check_directions(study, dropped):
    """Turn all the rejections at once: the verdict counts those that it refutes."""
    rows = np.flatnonzero(study.result.rejected)
    reasons = study.verdict(dropped, rows, other_direction).reasons
    assert any(f"the direction of {len(rows)} hypothes" in each for each in reasons), reasons


SLOW_TO_DESIGN = {(2, 9), (4, 9)}
"""The likelihood ratio of discrete tests in full, which takes seconds."""
CASES = sorted(set(itertools.product(range(len(ENCODINGS)), range(len(RULES)))) - SLOW_TO_DESIGN)


@pytest.mark.parametrize(("encoding", "rule"), CASES)
def test_an_honest_result_verifies_and_a_changed_one_fails(tmp_path, encoding, rule):
    seed = 100 * encoding + rule
    pick = random.Random(seed)
    options = {
        "report": CELLS,
        "missing": pick.choice(["available", "conservative"]),
        "correction": pick.choice(["holm", "bonferroni", "hochberg", "hommel", "bh", "by"]),
    }
    study = Study(
        tmp_path, seed, options | ENCODINGS[encoding] | RULES[rule], n_silent=pick.choice([0, 0, 1])
    )
    result, dropped = study.result, pick.choice([OPTIONAL, pick.sample(OPTIONAL, 3)])
    assert (verdict := study.verdict()).holds, str(verdict)
    assert (verdict := study.verdict(dropped)).holds, str(verdict)
    by_strength = result.strongest(30)
    for row in by_strength[max(result.n_rejected - 1, 0) : result.n_rejected + 1]:
        assert not study.verdict(dropped, [row], other_decision).holds
    if result.direction is not None and result.n_rejected:
        check_directions(study, OPTIONAL)
    if not result.exact:
        assert not study.verdict(dropped, exact=True).holds
    if result.z is not None and len(rows := np.flatnonzero(abs(result.z) < 4)):
        (reason,) = study.verdict((), rows, lambda row: {"z": row["z"] + 4}).reasons
        assert f"the z of {len(rows)} hypothes" in reason


def test_a_rejection_that_the_worst_ends_prove_need_not_lead_at_the_middle_of_its_cells(tmp_path):
    """In the second row the sums for + and - are 15.2 and 14.9 at the worst ends, but 16.6 and 16.8 at the middles."""
    options = {"direction": "either", "discrete": True, "follow_up": 1, "report": "edges:0.0005,0.007"}
    study = Study(
        tmp_path, 0, options, z=np.array([[5, 5, 5, 5, 5], [4, 4, -3, -3, -3]]).T, size=2, n_sites=5
    )
    assert study.result.direction[study.result.rejected].tolist() == ["+", "+"]
    assert study.result.n_open_directions
    assert study.verdict().holds
    assert "claim fewer open directions" in study.verdict(n_open_directions=0).reasons[0]
    check_directions(study, OPTIONAL)


def test_a_policys_direction_is_checked(tmp_path):
    options = {"rule": "model-aware", "alternative": "normal:2", "report": "threshold:0.05", "seed": 2**50}
    study = Study(tmp_path, 0, options | {"direction": "less"}, size=3, n_sites=2)
    study.reports = [fedfwer.make_report(study.protocol, site, [1e-4] * 3, effects=[-1] * 3) for site in "AB"]
    study.result = fedfwer.combine(study.protocol, study.reports)
    assert study.verdict().holds
    assert not study.verdict((), [0], other_decision).holds
    check_directions(study, OPTIONAL)


@pytest.mark.parametrize("encoding", [{}, {"direction": "either"}], ids=str)
def test_without_a_site_the_verdict_says_whose_data_it_has(tmp_path, encoding):
    study = Study(tmp_path, 0, {"report": CELLS, "follow_up": 30} | encoding, n_absent=1)
    claim = study.verdict().claim
    assert "the reports of 2 of 3 sites (B, C)" in claim
    assert "not exact: it has no data from A" in claim
    assert "they have no data from A" in study.verdict(exact=True, n_unresolved=0).reasons[0]
    assert not study.verdict(n_unresolved=study.result.n_unresolved - 1).holds
    assert not study.verdict(absent_sites=[]).holds


def test_results_without_the_newer_fields_still_verify(tmp_path):
    study = Study(tmp_path, 0, {"report": CELLS, "follow_up": 3, "direction": "either", "discrete": True})
    assert study.result.n_unresolved
    assert study.verdict(["z"], n_open_directions=None).holds


def test_results_with_their_alleles_exchanged_fail(tmp_path):
    (tmp_path / "A.csv").write_text("SNP,EA,NEA,beta,p\nrs1,A,G,0.5,1.234e-9\nrs2,C,T,-0.1,0.5123\n")
    table, path = fedfwer.read_table(tmp_path / "A.csv"), tmp_path / "results.csv"
    protocol = fedfwer.make_protocol(["A"], table, report="full", direction="either")
    reports = [fedfwer.make_report(protocol, "A", table)]
    frame = fedfwer.combine(protocol, reports).to_frame()
    frame.write_csv(path)
    assert fedfwer.verify(protocol, reports, path).holds
    frame.rename({"effect_allele": "other_allele", "other_allele": "effect_allele"}).write_csv(path)
    assert "effect_allele of 2 hypotheses" in fedfwer.verify(protocol, reports, path).reasons[0]
