"""One real federation on loopback, with TLS and node keys, in which the hospitals report at the third attempt."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from running import run

import fedfwer

pytest.importorskip("flwr")

demo = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flower_demo.py")))
SECRET_VALUE = "7.654321"
SECRET_NAME = "ward-nine"


def working_in(folder):
    """The live processes whose working directory is `folder`, as it is for all that the federation starts."""
    return [each.name for each in Path("/proc").glob("[0-9]*") if _works_in(each, folder)]


def _works_in(process, folder):
    try:
        return (process / "cwd").readlink() == folder.resolve()
    except OSError:
        return False


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Run the whole study once, and keep what each attempt showed."""
    centre, servers, east = (tmp_path_factory.mktemp(name) for name in ("centre", "servers", SECRET_NAME))
    protocol = demo.write_protocol(centre / "protocol.toml")
    other = fedfwer.make_protocol(sites=demo.SITES, hypotheses=12, report="uniform:4")
    configs = {site: demo.node_config(site, protocol) for site in demo.SITES}
    table = east / "east.csv"
    configs["east"]["table"] = str(table)
    sound = (demo.HOSPITALS / "east.csv").read_text()

    with pytest.MonkeyPatch.context() as patch, demo.Federation(servers) as federation:
        patch.setenv("no_proxy", demo.HOST)

        def collect():
            ran = run(
                *("collect", centre / "protocol.toml", "--reports", centre / "reports", "--json"),
                *("--superlink", federation.address, "--root-certificates", federation.authority),
                *("-o", centre / "results.csv"),
            )
            return SimpleNamespace(
                ran=ran,
                kept={path.name: path.read_bytes() for path in (centre / "reports").iterdir()},
                has_results=(centre / "results.csv").exists(),
                logs={name: federation.log(name) for name in (*demo.SITES, "superlink", "superexec")},
            )

        federation.start_superlink(demo.SITES)
        federation.start_nodes({**configs, "west": demo.node_config("west", other)})
        federation.stop("east")
        first = collect()  # East is stopped, and west has approved another protocol.

        table.write_text(f"{sound.rstrip().rpartition(',')[0]},{SECRET_VALUE}\n")
        federation.stop("west")
        federation.start_nodes({site: configs[site] for site in ("east", "west")})
        second = collect()  # East's table has a p-value above 1.

        table.write_text(sound)
        third = collect()
        running = working_in(servers)
    offline = collect()
    return SimpleNamespace(
        centre=centre,
        servers=servers,
        running=running,
        first=first,
        second=second,
        third=third,
        offline=offline,
    )


def test_a_stopped_node_is_named_and_the_other_reports_are_kept(study):
    ran = study.first.ran
    assert (ran.status, ran.out, study.first.has_results) == (2, "", False)
    assert "error: site east is down: no node of that name is connected to the SuperLink.\n" in ran.err
    assert "has 1 of 3 reports" in ran.err
    assert list(study.first.kept) == ["1-north.json"]


def test_a_site_refuses_a_protocol_that_it_has_not_approved(study):
    assert "error: site west refused: it has not approved this protocol.\n" in study.first.ran.err
    assert "refused protocol" in study.first.logs["west"]
    assert "sending this report" not in study.first.logs["west"]


def test_a_later_run_asks_only_for_the_rest(study):
    assert "note: asking east, west.\n" in study.second.ran.err
    assert "note: asking east.\n" in study.third.ran.err
    assert study.first.kept.items() < study.second.kept.items() < study.third.kept.items()
    n_asked = {site: study.third.logs[site].count("Receiving: query") for site in demo.SITES}
    assert n_asked == {"north": 1, "east": 2, "west": 1}  # West's log begins at its restart.


def test_a_failure_at_a_site_reaches_the_centre_as_a_fixed_phrase(study):
    ran, logs = study.second.ran, study.second.logs
    assert (ran.status, ran.out, study.second.has_results) == (2, "", False)
    phrase = "error: site east failed: it could not make a report from its table; its log has the details.\n"
    assert phrase in ran.err
    for secret in (SECRET_VALUE, SECRET_NAME):
        assert secret in logs["east"]
        assert secret not in ran.err + logs["superlink"] + logs["superexec"]


def test_reports_and_decisions_equal_those_of_the_file_route(study, tmp_path):
    protocol = study.centre / "protocol.toml"
    reports = [tmp_path / f"{number}-{site}.json" for number, site in enumerate(demo.SITES, 1)]
    for site, report in zip(demo.SITES, reports, strict=True):
        assert (
            run("report", protocol, demo.HOSPITALS / f"{site}.csv", "--site", site, "-o", report).status == 0
        )
    by_files = run("combine", protocol, *reports, "--json", "-o", tmp_path / "results.csv").json
    assert by_files["n_rejected"] > 0
    assert study.third.ran.json == by_files
    assert study.third.kept == {report.name: report.read_bytes() for report in reports}
    assert (study.centre / "results.csv").read_bytes() == (tmp_path / "results.csv").read_bytes()
    assert "warning" not in study.third.ran.err


def test_a_full_folder_needs_no_superlink(study):
    assert study.offline.ran.json == study.third.ran.json
    assert "asking" not in study.offline.ran.err


def test_a_site_receives_the_same_code_in_every_run(study):
    [app] = (study.servers / "east" / "apps").iterdir()
    [code] = app.rglob("*.py")
    assert code.read_bytes() == (Path(fedfwer.__file__).parent / "flower" / "app.py").read_bytes()


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="lists processes through /proc")
def test_no_process_is_left(study):
    assert len(study.running) >= 4
    assert working_in(study.servers) == []
