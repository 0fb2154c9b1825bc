"""On seeded tables with zeros, gaps and values on edges, the page's reports are those of `fedfwer report`."""

import math
import zlib
from decimal import Context, Decimal

import numpy as np
import pytest
from chromium import done
from scipy.stats import norm

from fedfwer import load_protocol, load_report, save
from fedfwer.study.request import Request

SIZE = 150
NAMES = [f"h{number}é" for number in range(SIZE)]
EDGES = "edges:0.001,0.05,0.5,0.95,0.999"
ERRORS = "--statistic inverse-variance"
SIZES = "--statistic sample-size"
TWO = "--follow-up 150"
HIDDEN = f"{TWO} --withhold-signs"
STUDIES = [
    # The options of init; the table's columns besides the name; and whether its effects are ratios.
    ("--report uniform:300", "p", False),
    ("--report full", "p", False),
    (f"--report {EDGES} {TWO}", "p effect se n", False),
    (f"--report {EDGES} --direction greater {TWO}", "p effect low high", False),
    ("--report full --direction less", "p effect", True),
    (f"--report uniform:10 --direction less {HIDDEN}", "p effect se", False),
    (f"--report uniform:5 --direction either {TWO}", "p effect se n", True),
    ("--report full --direction either", "p effect", False),
    (f"--report edges:0.01,0.2 --direction either {HIDDEN}", "p effect", False),
    (f"--report {EDGES} --direction either --discrete {TWO}", "p effect", True),
    (f"--report uniform:4 --direction either --discrete {HIDDEN}", "p effect se", False),
    (f"{ERRORS} {TWO}", "effect se n", False),
    (f"{ERRORS} --report full --sample-sizes 10,20", "p effect low high", True),
    (f"{ERRORS} --report edges:0.01,0.2 {HIDDEN}", "p effect se", True),
    (f"{ERRORS} --report {EDGES} {TWO} --direction less --margin-column margin", "effect se", False),
    (
        f"{ERRORS} --report uniform:8 {TWO} --direction greater --margin-column margin --measure OR",
        "p effect se",
        True,
    ),
    (f"{SIZES} --report {EDGES} {TWO} --direction less", "p effect n controls", False),
    (f"{SIZES} --report full --sample-sizes 10,20", "p effect se", False),
    (f"{SIZES} --report uniform:4 {HIDDEN}", "p effect n", True),
]
ROLES = {"se": "error", "n": "size"}


def nearest_log(number):
    return float(Decimal(number).ln(Context(prec=60)))


def with_rounded_logs(original):
    """Return NumPy's logarithm, rounded correctly. By itself its last bit depends on the processor."""

    def log(values):
        logs = original(values)
        rows = np.isfinite(logs)
        logs[rows] = [nearest_log(each) for each in values[rows].tolist()]
        return logs

    return log


def random_columns(rng, edges, *, are_ratios):
    """Return results that agree with each other, but for some that lie on an edge, beside one, or at an extreme."""
    errors = 2.0 ** rng.integers(-5, -1, SIZE) * rng.choice([1, math.sqrt(2), 1.2345678901], SIZE)
    z = rng.normal(0, 1.5, SIZE)
    edges = np.array(edges or [0.05])
    near = rng.choice([*edges, *(2 * edges[edges < 0.5]), *(2 - 2 * edges[edges > 0.5])], 60)
    near = np.nextafter(near, near * rng.choice([0, 1, 1, 2], 60))
    z[:60] = norm.isf(near / 2).round(9) * rng.choice([-1, 1], 60)
    z[60:70], z[70:76] = 0, [39, -39, 38, -38, 37.5, -37.5]
    pvalues = (2 * norm.sf(abs(z))).tolist()
    pvalues[:60], pvalues[66:70] = near.tolist(), [0.9, 0.3, 1, 1]
    pvalues[70:78] = [0, 0, "3e-320", "2.5e-1500", 1.5e-308, 1.5e-308, 1, 1]
    effects, on_scale = z * errors, np.exp if are_ratios else np.array
    columns = {
        "p": pvalues,
        "effect": on_scale(effects).tolist(),
        "se": errors.tolist(),
        "low": on_scale(effects - 1.96 * errors).tolist(),
        "high": on_scale(effects + 1.96 * errors).tolist(),
        "n": rng.choice([64, 127, 128, 1000.5], SIZE).tolist(),
        "controls": rng.choice([64, 300], SIZE).tolist(),
    }
    for name in ("p", "effect", "se", "low"):
        for row in rng.integers(60, SIZE, 5):
            columns[name][row] = rng.choice(["", "NA", "."])
    columns["se"][80] = 0
    return columns


@pytest.mark.parametrize(("options", "headings", "are_ratios"), STUDIES, ids=[each[0] for each in STUDIES])
def test_both_rounds_have_the_commands_checksums(page, tmp_path, monkeypatch, options, headings, are_ratios):
    rng, headings = np.random.default_rng(zlib.crc32(options.encode())), headings.split()
    margins = rng.choice([1, 1, 0.5, 1.25] if are_ratios else [0, 0, 0.125, -0.3], SIZE)
    family = ["id,margin", *(f"{name},{margin}" for name, margin in zip(NAMES, margins, strict=True))]
    (tmp_path / "family.csv").write_text("\n".join(family), "utf-8")
    done("init", "--sites", "A,Bö", "--family", "family.csv", *options.split(), "-o", "study.toml")
    protocol = load_protocol("study.toml")
    columns = random_columns(rng, protocol.edges[1], are_ratios=are_ratios)
    names = [*NAMES[:-3], "other", "another", "a third"]
    lines = [",".join([names[row], *(str(columns[each][row]) for each in headings)]) for row in range(SIZE)]
    (tmp_path / "table.csv").write_text(
        "\n".join([",".join(["id", *headings]), *rng.permutation(lines)]), "utf-8"
    )

    page.open(tmp_path / "study.toml", "Bö")
    page.give_table(tmp_path / "table.csv")
    answers, flags = {ROLES.get(each, each): each for each in headings}, []
    if "effect" in headings:
        answers["scale"] = "ratio" if are_ratios else "difference"
        flags += ["--effect-column", "effect", "--effect-scale", "ratio" if are_ratios else "linear"]
    if are_ratios and "se" in headings:
        answers["error_scale"] = "log"
    if "controls" in headings:
        flags += ["--n-column", "n,controls"]
    page.choose(**answers)
    if page.is_shown("zeros"):
        page.choose(zeros="underflow")

    def check_round(*request):
        with monkeypatch.context() as patch:
            patch.setattr(np, "log", with_rounded_logs(np.log) if are_ratios else np.log)
            done("report", "study.toml", "table.csv", "--site", "Bö", *flags, *request, "-o", "command.json")
        ours, theirs = page.save("page.json"), load_report("command.json")
        np.testing.assert_equal(ours.content.stored, theirs.content.stored)
        assert ours.checksum == theirs.checksum

    check_round()
    if TWO in options:
        places = np.sort(rng.choice(SIZE, 140, replace=False))
        save(Request(protocol.fingerprint, places, tuple(NAMES[each] for each in places)), "request.json")
        page.give_request(tmp_path / "request.json")
        check_round("--request", "request.json")


def test_the_logarithm_is_the_nearest_double_and_numpys_is_at_most_one_away(page, tmp_path):
    done("init", "--sites", "A", "--n-hypotheses", 2, "--report", "full", "-o", "study.toml")
    page.open(tmp_path / "study.toml")
    rng = np.random.default_rng(1)
    ratios = np.concatenate(
        [np.arange(1, 2000) / 500, np.exp(rng.normal(0, 50, 500)), 1 + np.arange(-9, 9) * 2.0**-52]
    )
    logs = np.array(page.script("return arguments[0].map(logarithm)", ratios.tolist()))
    assert logs.tolist() == [nearest_log(each) for each in ratios.tolist()]
    np.testing.assert_array_max_ulp(logs, np.log(ratios), 1)
