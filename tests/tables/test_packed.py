"""A packed column gives back what went in, however it arrived and whichever rows are taken."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedfwer.support.packed import Counts, Decimals, Growing, Letters, Packed, Packer, Words

CELLS = [
    None,
    "A",
    "C",
    "a",
    "AC",
    "\u00e9",
    "1",
    "01",
    "+1",
    "0",
    "22",
    "X",
    "chr1",
    "4294967296",
    "-3",
    "1e5",
]
CODINGS = {"counts": Counts(), "words": Words(["1", "22", "X"]), "letters": Letters("ACGT")}
RUNS = st.lists(st.tuples(st.sampled_from(CELLS), st.integers(1, 12)), min_size=1, max_size=8)


def text(cells):
    return pl.Series(cells, dtype=pl.String)


@pytest.mark.parametrize("coding", CODINGS.values(), ids=CODINGS)
@settings(max_examples=80, derandomize=True, deadline=None)
@given(runs=RUNS, n_kept=st.integers(0, 5), seed=st.integers(0, 99))
def test_text_survives_packing_in_pieces_taking_padding_and_replacing(coding, runs, n_kept, seed):
    cells, rng = [cell for cell, length in runs for _ in range(length)], np.random.default_rng(seed)
    cut, packer = int(rng.integers(len(cells) + 1)), Packer(coding, n_kept)
    packer.add(text(cells[:cut]))
    packer.add(text(cells[cut:]))
    packed = packer.packed()
    assert packed.text().to_list() == cells
    assert packed.take(slice(cut, len(cells))).text().to_list() == cells[cut:]
    assert packed.padded(len(cells) + 2).text().to_list() == [*cells, None, None]

    rows = rng.permutation(len(cells))[:cut]
    assert packed.take(rows).text().to_list() == [cells[row] for row in rows]
    others = [CELLS[at] for at in rng.integers(len(CELLS), size=cut)]
    changed = dict(zip(rows.tolist(), others, strict=True))
    replaced = packed.replaced(rows, Packed.of(coding, text(others)))
    assert replaced.text().to_list() == [changed.get(row, cell) for row, cell in enumerate(cells)]


def test_a_number_keeps_its_text_wherever_a_float_would_say_less():
    odd = ["0", "0.000", "1e-400", "3e-310", "<0.001", "0,5", "inf", "nan", "1e999", None]
    packed = Packed.of(Decimals(), text(["0.50", *odd, "0.250"]), 1)
    assert packed.text().to_list() == ["0.50", *odd, "0.25"]


@pytest.mark.parametrize("expected", [0, 7, 1000])
def test_an_array_grows_past_what_was_expected(expected):
    growing = Growing(expected)
    for piece in np.split(np.arange(100, dtype=np.int32), [0, 3, 3, 10, 60]):
        growing.append(piece)
    assert (growing.whole().dtype, growing.whole().tolist()) == (np.int32, list(range(100)))
