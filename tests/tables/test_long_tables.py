"""The quick ways of reading start well into a table. Whatever comes after that is read as it is in the first rows."""

import errno
import io
import tempfile

import numpy as np
import polars as pl
import pytest
from running import run
from tables.helpers import only, read

from fedfwer.support import store
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers import delimited, streams
from fedfwer.tables.evidence import rows

HEADER = "CHR\tBP\tSNP\tA1\tA2\tTEST\tBETA\tSE\tP"
SIZE, LATE = 1500, 1200
SIGNED = {"need_effects": True, "is_either": True, "need_estimates": True}


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 6000)
    monkeypatch.setattr(rows, "N_SPELLED", 300)


def lines_of(seed, *, is_shuffled=False):
    """A site that lacks a few variants, and has the alleles of some swapped."""
    rng = np.random.default_rng(seed)
    order = np.flatnonzero(rng.random(SIZE) > 0.03)
    lines = []
    for at in rng.permutation(order) if is_shuffled else order:
        alleles = "G\tA" if rng.random() < 0.2 else "A\tG"
        numbers = f"{rng.normal():.5g}\t{rng.uniform(0.5, 1):.5g}\t{rng.random() ** (30 if at % 99 == 0 else 1):.6g}"
        lines.append(f"{1 + at // 400}\t{1000 + at}\trs{at}\t{alleles}\tADD\t{numbers}")
    return lines


def table(lines):
    return "\n".join([HEADER, *lines, ""])


def outcome(*paths):
    """All that the reading gives, or its refusal."""
    try:
        found = read(*paths, **SIGNED)
    except FedfwerError as error:
        return str(error)
    arrays = [
        {name: each.tobytes() for name, each in site.arrays().items()} for site in found.pvalues.values()
    ]
    return arrays, b"".join(found.family.lines()), found.notes, found.warnings


def row(**changes):
    cells = dict(
        zip(HEADER.split("\t"), ["4", "9999", "late", "A", "G", "ADD", "0.5", "0.25", "0.0455"], strict=True)
    )
    return "\t".join((cells | changes).values())


ODD_LINES = [
    *(
        row(P=cell)
        for cell in [
            "NA",
            "",
            ".",
            "0",
            "0.000",
            "1e-400",
            "<0.001",
            "0,5",
            "1.5",
            "-1",
            "nan",
            "inf",
            '"0.5"',
        ]
    ),
    *(row(BETA=cell) for cell in ["NA", "0", "-0", "inf", "nan", "x", " 1", "\u22121"]),
    *(row(BP=cell) for cell in ["NA", "1e+05", "007", "-1", "0", "5000000000"]),
    row(SE="-1"),
    row(CHR="chrUn", A1="at", A2=""),
    row(TEST="AGE"),
    row() + "\textra",
    row() + "\r",
    "4\t9999\tlate",
    "\t" * 8 + "NA",
    HEADER,
    "# a comment",
    "",
]


@pytest.mark.parametrize("line", ODD_LINES)
def test_a_late_line_is_read_as_it_would_be_from_its_text(write, monkeypatch, line):
    lines = lines_of(0)
    path = write(table([*lines[:LATE], line, *lines[LATE:]]), "site.tsv")
    was_typed, fits_type = [], delimited._fits_type
    monkeypatch.setattr(delimited, "_fits_type", lambda *each: was_typed.append(True) or fits_type(*each))
    quick = outcome(path)
    assert was_typed
    monkeypatch.setattr(delimited, "_MOST_MISSES", 0)
    monkeypatch.setattr(streams, "_bare", lambda *_: None)
    assert quick == outcome(path)


def test_a_late_pvalue_beyond_the_floats_keeps_its_size(write):
    path = write(table([*lines_of(0), row(P="1e-400")]), "site.tsv")
    assert only(read(path))["late"] == pytest.approx(-400)


def test_a_late_repeat_of_an_identifier_is_refused_in_any_table(write):
    repeated = [row(SNP=f"rs{at}", BP=str(1000 + at), CHR="1") for at in range(5)]
    paths = [write(table(lines_of(seed) + repeated * (seed == 4)), f"{seed}.tsv") for seed in range(5)]
    with pytest.raises(FedfwerError, match=r"4\.tsv.*'rs\d'"):
        read(*paths, id_column="SNP")


@pytest.fixture
def sites(write):
    return [write(table(lines_of(seed, is_shuffled=seed % 3 == 2)), f"site{seed}.tsv") for seed in range(6)]


def test_each_value_reaches_its_variant_with_the_sign_of_the_familys_allele(sites):
    found = read(*sites, **SIGNED)
    names, coded = found.family.identifiers, found.family.variants["effect_allele"].text()
    for path, evidence in zip(sites, found.pvalues.values(), strict=True):
        joined = pl.DataFrame({"SNP": names, "coded": coded}).join(
            pl.read_csv(path, separator="\t"), on="SNP", how="left", maintain_order="left"
        )
        turned = joined["BETA"] * (2 * (joined["A1"] == joined["coded"]).cast(int) - 1)
        np.testing.assert_array_equal(evidence.values, joined["P"])
        np.testing.assert_array_equal(evidence.effects, turned)
        np.testing.assert_array_equal(evidence.signs, turned.sign().fill_null(0))


class Disk(io.FileIO):
    """A temporary file that takes only so many bytes, a few at a time."""

    room = 0

    def write(self, data):
        if self.tell() >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data[:5000])


@pytest.mark.parametrize("room", [10**9, 60_000, 0])
def test_evidence_that_waits_on_the_disk_gives_the_same_result(sites, tmp_path, monkeypatch, room):
    def result():
        ran = run("analyze", *sites, "--direction", "either", "--follow-up", 100, "--json")
        return ran.json, ran.err

    in_memory = result()
    monkeypatch.setattr(store, "MAX_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(Disk, "room", room)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Disk(tmp_path / "store", "w+"))
    assert result() == in_memory
    assert in_memory[0]["n_rejected"] > 0
    assert ((tmp_path / "store").stat().st_size > 0) == (room > 0)
