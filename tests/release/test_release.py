"""A program written against a release keeps working. Each JSON file was made by its release, and never changes.

The files that the releases stored are in `tests/files/fixtures` and `tests/theory/certificates/fixtures`.
"""

import json
from importlib.metadata import version
from pathlib import Path

import pytest
from release import studies, surface

import fedfwer


def stored(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text())


def nearly(value, tolerance):
    if isinstance(value, list):
        return [nearly(each, tolerance) for each in value]
    return pytest.approx(value, rel=tolerance, abs=1e-15) if isinstance(value, float) else value


def released(kind):
    return [(release, name) for release, found in SURFACES.items() for name in found[kind]]


SURFACES = {release: stored(f"surface-{release}") for release in ("0.1.0", "0.2.0")}
ANSWERS, STUDY_ANSWERS = stored("answers-0.1.0"), stored("answers-0.2.0")


@pytest.mark.parametrize(("release", "name"), released("functions"))
def test_a_name_keeps_its_parameters_and_gains_only_optional_ones(release, name):
    before, now = SURFACES[release]["functions"][name] or [], surface.functions()[name] or []
    were_required = {each[0] for each in before if each[2] == "required"}  # Any of these may gain a default.
    now = [[*each[:2], "required"] if each[0] in were_required else each for each in now]
    positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [each for each in before if each not in now] == []
    assert [each for each in now if each not in before and each[2] == "required"] == []


@pytest.mark.parametrize(("release", "name"), released("commands"))
def test_a_command_keeps_its_flags_and_gains_only_optional_ones(release, name):
    before, now = SURFACES[release]["commands"][name], surface.commands()[name]
    for flag, old in before.items():
        new = now[flag]
        assert (new["default"], new["switch"]) == (old["default"], old["switch"]), flag
        assert new["required"] <= old["required"], flag
        assert new["repeats"] >= old["repeats"], flag
    assert [flag for flag in now if flag not in before and now[flag]["required"]] == []


@pytest.fixture
def table(tmp_path):
    (tmp_path / "site.csv").write_text("id,p\nx,0.1\n")
    return tmp_path / "site.csv"


@pytest.mark.parametrize(("release", "name"), released("options"))
def test_a_study_option_is_still_a_keyword(release, name):
    assert fedfwer.make_protocol(["A"], 1, **{"report": "full", name: None}).n_sites == 1


@pytest.mark.parametrize("name", SURFACES["0.2.0"]["table_options"])
def test_a_table_option_is_still_a_keyword(name, table):
    assert fedfwer.read_table(table, **{name: None}).hypotheses == ["x"]


@pytest.mark.parametrize("release", SURFACES)
def test_the_attributes_remain(release, table):
    study = {"n_hypotheses": 2, "n_sites": 1}
    protocol = fedfwer.make_protocol(["A"], 1, report="uniform:4", follow_up=1)
    report = fedfwer.make_report(protocol, "A", [0.1])
    items = [protocol, report, fedfwer.shortlist(protocol, [report]), fedfwer.read_table(table)]
    items += [fedfwer.analyze([[0.1]], report="full"), fedfwer.power(**study), fedfwer.plan(**study)]
    by_type = {type(item).__name__: item for item in items}
    for kind, names in SURFACES[release]["attributes"].items():
        assert [name for name in names if not hasattr(by_type[kind], name)] == []


@pytest.mark.parametrize("call", ANSWERS["calls"], ids=lambda call: str(call["options"]))
def test_a_call_keeps_its_defaults_and_its_numbers(call, tmp_path):
    effects = ANSWERS["effects"] if "direction" in call["options"] else None
    result = fedfwer.analyze(ANSWERS["pvalues"], effects=effects, **call["options"])
    assert result.rejected.tolist() == call["rejected"]
    assert result.pvalue.tolist() == pytest.approx(call["pvalue"], rel=1e-4)
    assert result.protocol.cutoff == (call["cutoff"] and pytest.approx(call["cutoff"], rel=1e-4))
    fedfwer.save(result.protocol, tmp_path / "protocol.toml")
    assert "\nversion = 1\n" in (tmp_path / "protocol.toml").read_text()


@pytest.mark.parametrize("name", studies.STUDIES)
def test_a_seeded_study_keeps_its_answers(name):
    """A search can end a little elsewhere on another processor. A result may gain columns."""
    study, before = studies.STUDIES[name], dict(STUDY_ANSWERS[name])
    now = studies.answers_of(study)
    is_searched = "designed" in study.options.get("report", "designed") or "signal" in study.options
    columns = before.pop("columns").split()
    assert [each for each in now["columns"].split() if each in columns] == columns
    for field, value in before.items():
        assert now[field] == nearly(value, 1e-4 if is_searched else 1e-8), field


@pytest.mark.parametrize("options", studies.PLANS, ids=str)
def test_a_plan_keeps_its_advice(options):
    before, now = STUDY_ANSWERS[str(options)], studies.plan_of(options)
    assert now["command"] == before["command"]
    assert now["powers"] == pytest.approx(before["powers"], rel=1e-4)


def test_the_version_is_that_of_the_package():
    assert fedfwer.__version__ == version("fedfwer")
