"""Format version 3: a second writer that follows docs/formats.md, and what a damaged report is told.

The writer uses only the standard library, and none of the product's code.
"""

import csv
import hashlib
import json
import math
import shutil
import struct
import tomllib
from fractions import Fraction
from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl
import pytest
from running import run

import fedfwer

FIXTURES = Path(__file__).parent / "fixtures" / "v3"
WEIGHTED = ["inverse_variance", "inverse_variance_full", "sample_size", "sample_size_full"]
OTHERS = ["signs", "classes", "effects", "standard_errors", "sizes", "frequencies"]
ARRAYS = ["cells", "pvalues", *OTHERS]
COLUMNS = {"effects": "beta", "standard_errors": "se", "sizes": "n", "frequencies": "effect_allele_frequency"}


def version_of(report):
    has_estimates = report.keys() & {"effects", "standard_errors", "sizes"}
    if report.keys() & {"classes", "frequencies"} or not report.keys() & {"cells", "pvalues"}:
        return 3
    if has_estimates and "request" not in report:
        return 3
    return 2 if report.keys() & {"request", *OTHERS} else 1


def sealed(report):
    """Return the report with the version and the checksum that its other fields give."""
    version, n_cells = version_of(report), report["n_cells"] or 0
    lines = ["fedfwer-report", version, report["fingerprint"], report["site"], n_cells]
    if version > 1:
        lines += [report.get("request", ""), ",".join(name for name in OTHERS if name in report)]
    content = "".join(f"{line}\n" for line in lines).encode()
    codes = {"cells": "B" if n_cells < 256 else "H", "signs": "b", "classes": "h"}
    for name in ARRAYS:
        content += b"".join(
            struct.pack("<" + codes.get(name, "d"), each or 0) for each in report.get(name, [])
        )
    return report | {"version": version, "checksum": hashlib.sha256(content).hexdigest()}


def cuts_of(cells):
    return [round(-NormalDist().inv_cdf(edge), 9) for edge in cells["edges"] if edge < 0.5]


def cell_and_class(statistic, cells, row, coin):
    n_cells = len(cells["edges"]) + 1
    if statistic == "inverse-variance":
        sign, square = row["beta"], 1 / (row["se"] * row["se"])
        cell = 1 + sum(cut > abs(row["beta"] / row["se"]) for cut in cuts_of(cells))
    else:
        (pvalue, sign), square = signed(row), row["n"]
        is_uniform = cells["report"] == "uniform"
        below = sum(edge < pvalue / 2 or (is_uniform and edge == pvalue / 2) for edge in cells["edges"])
        cell = min(1 + below, (n_cells + 1) // 2)
    is_negative = sign < 0 or (sign == 0 and coin)
    return n_cells + 1 - cell if is_negative else cell, math.frexp(square)[1] - 1


def signed(row):
    return (1.0, 0) if row["beta"] == 0 or row["p"] == 1 else (row["p"], 1 if row["beta"] > 0 else -1)


def specified(protocol, fingerprint, site, rows, request=None):
    """Return the site's report. `rows` follow the family, with None for a gap."""
    (cells,) = (each for each in protocol["maps"] if site in each["sites"])
    report = {"format": "fedfwer-report", "fingerprint": fingerprint, "site": site, "n_cells": None}
    if "sample_sizes" in protocol:
        size = protocol["sample_sizes"][protocol["sites"].index(site)]
        rows = [row and {"n": size} | row for row in rows]
    if request is None and cells["report"] != "full":
        coins = hashlib.shake_128(f"fedfwer-zero\n{fingerprint}\n{site}\n".encode()).digest(len(rows))
        pairs = [
            cell_and_class(protocol["statistic"], cells, row, coins[at // 8] >> 7 - at % 8 & 1)
            if row
            else (None, 0)
            for at, row in enumerate(rows)
        ]
        report["n_cells"] = len(cells["edges"]) + 1
        report["cells"], report["classes"] = map(list, zip(*pairs, strict=True))
        return sealed(report)
    known = next(filter(None, rows))
    if request is not None:
        report["request"], rows = request["checksum"], [rows[at - 1] for at in request["positions"]]
    if protocol["statistic"] == "sample-size":
        pairs = [signed(row) if row else (None, 0) for row in rows]
        report["pvalues"], report["signs"] = map(list, zip(*pairs, strict=True))
    arrays = {
        name: [row and row[column] for row in rows] for name, column in COLUMNS.items() if column in known
    }
    return sealed(report | arrays)


def read(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    fields = json.loads(pl.read_parquet_metadata(path)["fedfwer"])
    return fields | pl.read_parquet(path).to_dict(as_series=False)


def write(report, path):
    if path.suffix == ".json":
        path.write_text(json.dumps(report))
        return
    fields = {name: each for name, each in report.items() if name not in ARRAYS}
    frame = pl.DataFrame({name: report[name] for name in ARRAYS if name in report}, strict=False)
    frame.write_parquet(path, metadata={"fedfwer": json.dumps(fields)})


@pytest.mark.parametrize("kind", WEIGHTED)
def test_the_stored_reports_are_those_that_the_manual_specifies(kind):
    folder = FIXTURES / kind
    protocol, result = tomllib.loads((folder / "protocol.toml").read_text()), read(folder / "result.json")
    paths = sorted(folder.glob("[AB].*"))
    assert len(paths) == (2 if "full" in kind else 4)
    for path in paths:
        site, request = path.name[0], read(folder / "request.json") if ".2." in path.name else None
        table = csv.DictReader((folder / f"table-{site}.csv").read_text().splitlines())
        by_name = {
            row["id"]: {name: float(row[name]) for name in row.keys() & {"p", *COLUMNS.values()}}
            for row in table
        }
        rows = [by_name.get(name) for name in protocol["family"]["hypotheses"]]
        assert specified(protocol, result["fingerprint"], site, rows, request) == read(path)


@pytest.mark.parametrize("suffix", [".json", ".parquet"])
@pytest.mark.parametrize("cells", ["designed:32", "uniform:5", "uniform:8", "uniform:300", "full"])
@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_the_two_writers_agree_on_the_edges_of_cells_and_classes(tmp_path, statistic, cells, suffix):
    rng, size, options = np.random.default_rng(0), 600, {} if cells == "full" else {"follow_up": 5}
    protocol = fedfwer.make_protocol(["A"], size, statistic=statistic, report=cells, **options)
    fedfwer.save(protocol, tmp_path / "protocol.toml")
    stored = tomllib.loads((tmp_path / "protocol.toml").read_text())
    (own,) = stored["maps"]

    def near(values):
        return np.nextafter(values, values * rng.choice([0, 1, 1, 2], size))

    z = near(rng.choice([0, 0.3, 9, *(cuts_of(own) if options else [])], size)) * rng.choice([-1, 1], size)
    errors = near(2 ** (rng.integers(-390, 390, size) / 2))
    table = {"beta": z * errors, "se": errors, "n": near(2.0 ** rng.integers(-5, 30, size))}
    if statistic == "sample-size":
        halves = [edge for edge in own.get("edges", []) if edge < 0.5 and own["report"] != "uniform"]
        table["p"] = np.minimum(near(2 * rng.choice([0.5, 0.125, 0.25, 0.0123, 1e-30, *halves], size)), 1)
    is_gap = rng.random(size) < 0.05
    rows = [
        None if is_gap[at] else {name: float(each[at]) for name, each in table.items()} for at in range(size)
    ]
    write(specified(stored, protocol.fingerprint, "A", rows), tmp_path / f"A{suffix}")

    keywords = {column: name for name, column in COLUMNS.items()} | {"p": "pvalues"}
    given = {keywords[name]: np.where(is_gap, np.nan, each) for name, each in table.items()}
    assert fedfwer.load_report(tmp_path / f"A{suffix}") == fedfwer.make_report(protocol, "A", **given)


@pytest.mark.parametrize("kind", ["inverse_variance", "significance"])
def test_alpha_follows_from_the_significance(kind, tmp_path):
    text = (FIXTURES / kind / "protocol.toml").read_text()
    protocol = tomllib.loads(text)
    bound = Fraction(repr(protocol["significance"])) * protocol["family"]["n_hypotheses"]
    assert Fraction(repr(math.nextafter(protocol["alpha"], 0))) < bound <= Fraction(repr(protocol["alpha"]))
    (tmp_path / "p.toml").write_text(text.replace(f"alpha = {protocol['alpha']}", "alpha = 0.05"))
    assert "which the significance gives" in run("inspect", tmp_path / "p.toml").err


def first(name, value):
    return lambda report: report | {name: [value, *report[name][1:]]}


def without(*names):
    return lambda report: {name: each for name, each in report.items() if name not in names}


def adding(name, value):
    return lambda report: report | {name: [value] * len(report.get("cells") or report["effects"])}


def resealed(change):
    """A writer's mistake, which the checksum does not show."""
    return lambda report: sealed(change(report))


IV, IV_FULL, SIZES, SIZES_FULL = WEIGHTED
BAD_CLASSES = "its classes are not one possible value for each hypothesis"
DAMAGE = {
    "a class too large": (IV, "A", first("classes", 401), BAD_CLASSES),
    "a class that would wrap round": (IV, "A", first("classes", 2**16 + 6), BAD_CLASSES),
    "a class that is not whole": (IV, "A", first("classes", 6.5), "classes"),
    "a null class": (IV, "A", first("classes", None), "classes"),
    "another class": (IV, "A", first("classes", 7), "checksum does not match"),
    "no classes": (IV, "A", resealed(without("classes")), "unlike what the protocol asks"),
    "signs beside classes": (SIZES, "A", resealed(adding("signs", 1)), "other values than cells and classes"),
    "effects beside cells": (IV, "A", resealed(adding("effects", 0.5)), "must hold cells"),
    "classes in another study": ("significance", "A", resealed(adding("classes", 1)), "has classes, unlike"),
    "an effect without an error": (
        IV_FULL,
        "A",
        resealed(first("standard_errors", None)),
        "entry 1: the effect",
    ),
    "an error without an effect": (IV, "A.2", resealed(first("effects", None)), "entry 1: the effect"),
    "an error too small": (IV_FULL, "A", resealed(first("standard_errors", 1e-70)), "is no estimate"),
    "a negative error": (
        IV_FULL,
        "A",
        resealed(first("standard_errors", -1.0)),
        "its standard_errors are not",
    ),
    "no errors": (
        IV_FULL,
        "A",
        resealed(without("standard_errors")),
        "must hold effects and standard_errors",
    ),
    "no arrays": (IV_FULL, "A", resealed(without(*ARRAYS)), "must hold"),
    "p-values beside estimates": (IV_FULL, "A", resealed(adding("pvalues", 0.5)), "has p-values, unlike"),
    "classes beside estimates": (
        IV,
        "A.2",
        resealed(adding("classes", 1)),
        "must hold effects and standard_errors",
    ),
    "a frequency above 1": (IV, "A.2", resealed(first("frequencies", 1.5)), "its frequencies are not"),
    "no sizes": (SIZES_FULL, "A", resealed(without("sizes")), "has p-values without a size"),
    "a null size": (SIZES, "A.2", resealed(first("sizes", None)), "has p-values without a size"),
    "no signs": (SIZES_FULL, "A", resealed(without("signs")), "has no p-values with signs"),
    "no p-values": (SIZES_FULL, "A", resealed(without("pvalues", "signs")), "has no p-values with signs"),
}


def refusal(kind, stem, change, path):
    """Return what `combine` says when this report of the stored study is changed, and written to `path`."""
    folder = shutil.copytree(FIXTURES / kind, path.parent / "study")
    write(change(read(folder / f"{stem}.json")), path)
    (folder / f"{stem}.json").unlink()
    ran = run("combine", folder / "protocol.toml", path, *folder.glob("[AB].*"))
    assert (ran.status, ran.out) == (2, "")
    assert str(path) in ran.err
    return ran.err


@pytest.mark.parametrize("suffix", [".json", ".parquet"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_report_is_refused_by_name(tmp_path, damage, suffix):
    kind, stem, change, words = DAMAGE[damage]
    said = refusal(kind, stem, change, tmp_path / f"damaged{suffix}")
    assert words in said


def test_arrays_of_different_lengths_are_refused(tmp_path):
    said = refusal(IV, "A", resealed(lambda report: report | {"classes": [0]}), tmp_path / "short.json")
    assert BAD_CLASSES in said
