"""`fedfwer verify` on protocol files: its exit status, and what the checker loads."""

import base64
import json
import subprocess
import sys
import tomllib
import zlib

import msgspec
import pytest
import tomli_w
from running import run

import fedfwer
from fedfwer.theory import verify_protocol

POLICY = {"rule": "model-aware", "report": "edges:0.05,0.2,0.5", "alternative": "beta:3", "seed": 1}
CUTOFF = {"report": "edges:0.05,0.2,0.5"}
EVALUES = {"report": "uniform:4", "correction": "e-bonferroni"}


def verified(folder, options, path=(), change=None):
    """Verify a protocol file, after changing the value at this path."""
    file = folder / "protocol.toml"
    fedfwer.save(fedfwer.make_protocol(["A", "B"], 2, **options), file)
    if path:
        holder = document = tomllib.loads(file.read_text())
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = change(holder[path[-1]])
        file.write_text(tomli_w.dumps(document))
    return run("verify", file)


def rejecting_all(text):
    return base64.b64encode(zlib.compress(b"\2" * len(zlib.decompress(base64.b64decode(text))))).decode()


@pytest.mark.parametrize("options", [POLICY, CUTOFF, EVALUES])
def test_an_untouched_file_is_verified(tmp_path, options):
    ran = verified(tmp_path, options)
    assert (ran.status, ran.out[:9], ran.err) == (0, "Verified.", "")


@pytest.mark.parametrize(
    ("options", "path", "change"),
    [
        (POLICY, ("policy", "weights", 0), lambda weight: weight + 1e-9),
        (POLICY, ("policy", "actions", 0), rejecting_all),
        (POLICY, ("policy", "cuts"), lambda cuts: [cut - 10**15 for cut in cuts]),
        (POLICY, ("maps", 0, "edges", 0), lambda edge: 0.06),
        (POLICY, ("maps", 0, "scores"), lambda scores: scores[::-1]),
        (POLICY, ("alpha",), lambda alpha: 0.049),
        (CUTOFF, ("cutoff",), lambda cutoff: cutoff - 1),
        (CUTOFF, ("family", "n_hypotheses"), lambda size: 3),
        (CUTOFF, ("maps", 0, "edges", 0), lambda edge: 0.1),
        (CUTOFF, ("maps", 0, "scores", 0), lambda score: 2 * score),
        (CUTOFF, ("maps", 0, "scores"), lambda scores: scores[::-1]),
        (EVALUES, ("maps", 0, "scores", 0), lambda score: 4 * score),
        (EVALUES, ("maps", 0, "edges", 0), lambda edge: 0.4),
    ],
)
def test_an_edit_that_breaks_the_level_exits_with_1(tmp_path, options, path, change):
    ran = verified(tmp_path, options, path, change)
    assert (ran.status, ran.out[:13], ran.err) == (1, "Not verified.", "")


@pytest.mark.parametrize(
    ("options", "path", "change", "message"),
    [
        (POLICY, ("maps", 0, "alternative"), lambda _: "gamma:2", "must be beta:THETA"),
        (POLICY, ("family", "n_hypotheses"), lambda _: 101, "the limit of 100"),
        (CUTOFF, ("version",), lambda _: 4, "version"),
        (CUTOFF, ("cutoff",), lambda _: "high", "Expected `int"),
    ],
)
def test_a_file_out_of_scope_exits_with_2(tmp_path, options, path, change, message):
    ran = verified(tmp_path, options, path, change)
    assert (ran.status, ran.out) == (2, "")
    assert message in " ".join(ran.err.split())


def test_too_many_sums_exit_with_2_and_name_the_limit(tmp_path):
    sites = {"sites": ["A", "B"], "report": "uniform", "edges": [cell / 1024 for cell in range(1, 1024)]}
    file = tmp_path / "protocol.toml"
    fedfwer.save(fedfwer.make_protocol(["A", "B"], 2, **CUTOFF), file)
    document = tomllib.loads(file.read_text())
    document["sites"] = sites["sites"] = ["A", "B", "C"]
    document["maps"] = [{**sites, "scores": [-(cell**3) for cell in range(1024)]}]
    file.write_text(tomli_w.dumps(document))
    ran = run("verify", file)
    assert ran.status == 2
    assert "33,554,432" in ran.err


def test_a_path_is_not_a_protocol():
    with pytest.raises(fedfwer.FedfwerError, match="load_protocol"):
        verify_protocol("protocol.toml")


def test_the_checker_loads_neither_rule_and_no_solver():
    """The package's own __init__ is left out, so that what loads is what the checker asks for."""
    studies = [POLICY, CUTOFF, EVALUES, {"report": ["full", "uniform:2"]}]
    settings = [
        msgspec.to_builtins(fedfwer.make_protocol(["A", "B"], 2, **each).settings) for each in studies
    ]
    script = f"""
import json, sys, types, msgspec
sys.modules["fedfwer"] = package = types.ModuleType("fedfwer")
package.__path__ = {list(fedfwer.__path__)!r}
from fedfwer.audit.protocols import verify_protocol
from fedfwer.study import family, protocol, settings
class Protocol(protocol.StoredProtocol):
    version, guarantee, summary = 1, "", None
for each in {settings!r}:
    assert verify_protocol(Protocol(family.Family(2), msgspec.convert(each, settings.Settings)))
print(json.dumps(list(sys.modules)))
"""
    loaded = set(
        json.loads(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout)
    )
    assert "flint" in loaded
    assert not loaded & {
        "scipy",
        "highspy",
        "fedfwer.design",
        "fedfwer.planning",
        "fedfwer.optimal",
        "fedfwer.calibrated",
    }
