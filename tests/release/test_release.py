"""A program written against release 0.1.0 keeps working. The two JSON files were made by it, and never change.

The files that it stored are in `tests/files/fixtures` and `tests/theory/certificates/fixtures`.
"""

import json
from importlib.metadata import version
from pathlib import Path

import pytest
from release import surface

import fedfwer
from fedfwer.study.options.study import StudyOptions

RELEASED = json.loads(Path(__file__).with_name("surface-0.1.0.json").read_text())
ANSWERS = json.loads(Path(__file__).with_name("answers-0.1.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_name_keeps_its_parameters_and_gains_only_optional_ones(name):
    before, now = RELEASED["functions"][name] or [], surface.functions()[name] or []
    positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [each for each in before if each not in now] == []
    assert [each for each in now if each not in before and each[2] == "required"] == []


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_flags_and_gains_only_optional_ones(name):
    before, now = RELEASED["commands"][name], surface.commands()[name]
    for flag, old in before.items():
        new = now[flag]
        assert (new["default"], new["switch"]) == (old["default"], old["switch"]), flag
        assert new["required"] <= old["required"], flag
        assert new["repeats"] >= old["repeats"], flag
    assert [flag for flag in now if flag not in before and now[flag]["required"]] == []


def test_the_study_options_and_the_attributes_remain():
    assert set(RELEASED["options"]) <= set(StudyOptions.__annotations__)
    study = {"n_hypotheses": 2, "n_sites": 1}
    result = fedfwer.analyze([[0.1]], report="full")
    report = fedfwer.make_report(result.protocol, result.protocol.sites[0], [0.1])
    for item in (result, result.protocol, report, fedfwer.power(**study), fedfwer.plan(**study)):
        assert [name for name in RELEASED["attributes"][type(item).__name__] if not hasattr(item, name)] == []


@pytest.mark.parametrize("call", ANSWERS["calls"], ids=lambda call: str(call["options"]))
def test_a_call_keeps_its_defaults_and_its_numbers(call, tmp_path):
    effects = ANSWERS["effects"] if "direction" in call["options"] else None
    result = fedfwer.analyze(ANSWERS["pvalues"], effects=effects, **call["options"])
    assert result.rejected.tolist() == call["rejected"]
    assert result.pvalue.tolist() == pytest.approx(call["pvalue"], rel=1e-4)
    assert result.protocol.cutoff == (call["cutoff"] and pytest.approx(call["cutoff"], rel=1e-4))
    fedfwer.save(result.protocol, tmp_path / "protocol.toml")
    assert "\nversion = 1\n" in (tmp_path / "protocol.toml").read_text()


def test_the_version_is_that_of_the_package():
    assert fedfwer.__version__ == version("fedfwer")
