"""The audit refuses a name that it has no proof for, and never takes it for one that it knows."""

import dataclasses

import msgspec
import polars as pl
import pytest
from msgspec.structs import replace

import fedfwer
from fedfwer.audit import known
from fedfwer.audit.protocols import verify_protocol
from fedfwer.audit.results.check import check_results
from fedfwer.files.claims import claims_of
from fedfwer.study import family
from fedfwer.study.settings import Masks, Record, StoredGraph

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


def test_the_audit_knows_every_stored_field_and_column():
    """If this fails, prove what the new field or column does, and only then name it in `audit/known.py`."""
    stored = {each.__name__: set(each.__struct_fields__) for each in Record.__subclasses__()}
    assert stored == known.FIELDS
    assert set(family.COLUMNS) == known.COLUMNS


def with_new_field(record, value):
    later = msgspec.defstruct(type(record).__name__, [("shrinkage", float, 0.0)], bases=(type(record),))
    return later(**msgspec.structs.asdict(record), shrinkage=value)


def test_an_unknown_field_or_column_is_refused_once_it_is_used():
    protocol = fedfwer.make_protocol(["A", "B"], 2, **CELLS)
    settings = protocol.settings
    assert verify_protocol(dataclasses.replace(protocol, settings=with_new_field(settings, 0.0))).holds
    for change in (
        {"settings": with_new_field(settings, 0.5)},
        {"settings": replace(settings, maps=(with_new_field(settings.maps[0], 0.5),))},
        {"family": dataclasses.replace(protocol.family, stated={"shrinkage": pl.Series(["1", "2"])})},
    ):
        with pytest.raises(fedfwer.FedfwerError, match="'shrinkage', for which verify has no proof"):
            verify_protocol(dataclasses.replace(protocol, **change))


@pytest.mark.parametrize(
    ("options", "fields", "column"),
    [
        (CELLS, {"withhold_signs": True}, None),
        (CELLS, {"masks": Masks()}, None),
        (FULL, {"masks": Masks()}, None),
        (CELLS, {"graph": StoredGraph(("1", "0"), (("0", "1"), ("1", "0")))}, None),
        (CELLS, {"correction": "graph"}, None),
        (EVALUES, {"correction": "fixed-sequence"}, None),
        (CELLS, {"correction": "bh"}, "weight"),
        ({"significance": 0.01}, {}, "weight"),
        (POLICY, {}, "weight"),
        (FULL, {}, "margin"),
    ],
)
def test_an_option_is_refused_outside_the_studies_that_it_is_proved_for(options, fields, column):
    protocol = fedfwer.make_protocol(["A", "B"], 2, **options)
    stated = dataclasses.replace(protocol.family, stated={column: pl.Series(["1", "2"])} if column else {})
    misused = dataclasses.replace(protocol, settings=replace(protocol.settings, **fields), family=stated)
    with pytest.raises(fedfwer.FedfwerError, match=r"verify has a proof for .+ only"):
        verify_protocol(misused)
