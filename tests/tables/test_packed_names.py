"""Names that the family lacks are packed without losing their spelling."""

import numpy as np
import polars as pl

from fedfwer.study.family import VARIANT_COLUMNS
from fedfwer.support.packed import Packer
from fedfwer.tables.evidence.identifiers import Index, PositionOrPlaceCoding
from fedfwer.tables.evidence.variant_columns import CODINGS

KNOWN = ["rs1", "2:5:A:C"]
PLACES = ["1:1:A:A", "chr22:123456:T:G", "chrMT:4294967295:T:T"]
OTHERS = ["rs2", "1:05:A:G", "1:+5:A:G", "1:5:AT:G", "1:5:a:G", "1:5:A", "1:5:A:G:C", " 1:5:A:G", ":::", None]


def test_places_are_packed_and_every_name_keeps_its_spelling_and_position():
    index = Index(pl.Series(KNOWN))
    packer = Packer(PositionOrPlaceCoding(index, [CODINGS[name] for name in VARIANT_COLUMNS[:4]]))
    pieces = KNOWN, PLACES + OTHERS, KNOWN[:1]  # The codes widen at the second piece, and stay wide.
    for piece in pieces:
        packer.add(pl.Series(piece))
    packed = packer.packed()

    assert packed.odd_cells.to_list() == OTHERS
    assert packed.text().to_list() == [name for piece in pieces for name in piece]
    assert packed.take(np.array([3, 0])).text().to_list() == [PLACES[1], KNOWN[0]]
    assert index.locate(packed).tolist() == [0, 1, *[-1] * len(PLACES + OTHERS), 0]
    index.extend(pl.Series([PLACES[0], OTHERS[0]]))
    assert index.locate(packed)[2:6].tolist() == [2, -1, -1, 3]
