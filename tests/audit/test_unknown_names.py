"""The audit refuses a name that it has no proof for, and never takes it for one that it knows."""

import dataclasses

import pytest
from msgspec.structs import replace

import fedfwer
from fedfwer.audit.protocols import verify_protocol
from fedfwer.audit.results.check import check_results
from fedfwer.files.claims import claims_of

FULL = {"report": "full", "statistic": "stouffer"}
CELLS = {"report": "uniform:4"}
EVALUES = {"report": "full", "correction": "e-bh"}
POLICY = {"report": "threshold:0.2", "rule": "model-aware", "alternative": "beta:3", "seed": 1}


@pytest.mark.parametrize(
    ("options", "field", "name"),
    [
        (FULL, "statistic", "edgington"),
        (FULL, "statistic", "custom"),
        (FULL, "statistic", None),
        (CELLS, "statistic", "edgington"),
        (EVALUES, "statistic", "edgington"),
        (POLICY, "statistic", "edgington"),
        (CELLS, "correction", "sidak"),
        (CELLS, "correction", None),
        (EVALUES, "correction", "e-holm"),
        (POLICY, "correction", "sidak"),
        (EVALUES, "calibrator", "mixture:0.5"),
        (EVALUES, "calibrator", "power:1.5"),
        (EVALUES, "calibrator", "power:half"),
        (EVALUES, "calibrator", "threshold:0.1"),
        (FULL, "direction", "both"),
        (POLICY, "direction", "both"),
    ],
)
def test_a_name_without_a_proof_is_refused(options, field, name):
    protocol = fedfwer.make_protocol(["A", "B"], 2, **options)
    reports = [fedfwer.make_report(protocol, site, [0.001, 0.6]) for site in "AB"]
    claims = claims_of(fedfwer.combine(protocol, reports))
    assert check_results(protocol, reports, {}, [], claims).holds

    unknown = dataclasses.replace(protocol, settings=replace(protocol.settings, **{field: name}))
    refusal = f"the protocol's {field}.* is {name!r}, but verify has a proof only for .+; verify with"
    with pytest.raises(fedfwer.FedfwerError, match=refusal):
        verify_protocol(unknown)
    with pytest.raises(fedfwer.FedfwerError, match=refusal):
        check_results(unknown, reports, {}, [], claims)
