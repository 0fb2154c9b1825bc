"""From the text of a cell to a p-value and the sign of its effect."""

import math

import numpy as np
import pytest
from tables.helpers import only, read, said

from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, TINY
from fedfwer.support.errors import FedfwerError


@pytest.fixture
def column(write):
    """Read cells as the one column of a site. Returns its p-values and the warnings."""

    def column(*cells, name="p", **options):
        text = f"id\t{name}\n" + "".join(f"h{index}\t{cell}\n" for index, cell in enumerate(cells))
        gathered = read(write(text), n_hypotheses=len(cells), **options)
        (pvalues,) = gathered.pvalues.values()
        return pvalues, gathered.warnings

    return column


@pytest.mark.parametrize(
    "cell",
    [
        *("0.02", ".02", "0,02", "0·02", "+0.02", " 0.02 ", "\u00a00.02", "'0.02", '"0.02"', "p = 0.02"),
        *("2E-2", "2,0E-02", "2D-02", "2e\u22122", "2 x 10^-2", "2\u00d710⁻²", "2·10^-2"),
        "\uff10\uff0e\uff10\uff12",
        *("0.02*", "0.02 **", "0.02†", "0.02 .", "0.02 (ns)"),
    ],
)
def test_numbers(column, cell):
    pvalues, warnings = column(cell, "0.9")
    assert (pvalues.values.tolist(), pvalues.kinds, warnings) == ([0.02, 0.9], None, [])


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(cell, 0.001) for cell in ("<0.001", "< .001", "≤0,001", "<=1e-3", "P<.001***", "<10^-3")],
        *[(cell, 1) for cell in (">0.05", "≥ .05", ">.999", "ns", "NS", "n.s.")],
        ("< 2.2e-16 ***", 2.2e-16),
        ("<1e-400", -400),
    ],
)
def test_a_bound_is_its_upper_end(column, cell, value):
    pvalues, warnings = column(cell, "0.9")
    assert (pvalues.values.tolist(), pvalues.kinds.tolist()) == ([value, 0.9], [BOUND, EXACT])
    assert said(warnings, "upper end", "row 2")


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", "n/a", "#NA", "#N/A", ".", "-", "\u2013", "NULL", "None", "NaN"]
)
def test_gaps(column, cell):
    pvalues, warnings = column(cell, "0.9")
    np.testing.assert_array_equal(pvalues.values, [np.nan, 0.9])
    assert bool(warnings) == (cell == "NaN")


@pytest.mark.parametrize(
    "cell",
    ["1.01", "-0.2", "-9", "-1e-400", "inf", "5%", "***", "0.1-0.2", "0.1.2", "1,234.5", "0x1", "<0", "TRUE"],
)
def test_anything_else_is_refused_with_its_place(column, cell):
    with pytest.raises(FedfwerError) as refusal:
        column("0.5", cell, "0.9")
    assert f"table.csv, row 3, column 'p': {cell!r} is" in str(refusal.value)


@pytest.mark.parametrize(
    ("cell", "log10"), [("3e-1500", -1500 + math.log10(3)), ("1e-320", -320), ("0." + "0" * 399 + "1", -400)]
)
def test_text_below_the_range_of_a_float_keeps_its_size(column, cell, log10):
    assert column(cell, "0.9")[0].values[0] == pytest.approx(log10, abs=1e-10)


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        (("0.000", "0.31234"), 0.0005),
        ((".000", ".312"), 0.0005),
        (("0,000", "0,312"), 0.0005),
        (("0.000***", "0.312"), 0.0005),
        (("0.00", "0.31"), 0.005),
        (("0", "0.012", "0.4"), 0.0005),
        (("0.0", "0.012", "0.4"), 0.0005),
        (("0", "0.500", "0.200"), 0.0005),
        (("0", "0.010", "0.020"), 0.0005),
        (("0", "0.000", "0.5"), 0.0005),
        (("0", "0.000"), 0.0005),
        (("0", "0.0123", "1e-04"), 0.00005),
    ],
)
def test_a_rounded_zero_is_half_a_unit(column, cells, value):
    pvalues, warnings = column(*cells)
    assert (pvalues.values[0], pvalues.kinds[0]) == (value, ROUNDED_ZERO)
    assert said(warnings, "rounded to zero", f"{value:g}")


@pytest.mark.parametrize(
    "cells", [("0", "0.2", "3.1e-12"), ("0.0", "0.1234567890123"), ("0.0E+00", "2.1E-30")]
)
def test_any_other_zero_is_an_underflow(column, cells):
    pvalues, warnings = column(*cells)
    assert (pvalues.values[0], pvalues.decimals) == (TINY, None)
    assert said(warnings, "underflow", "row 2")


@pytest.mark.parametrize(
    ("spec", "decimals"), [(".2f", 2), (".3f", 3), (".6f", 6), (".4g", None), ("", None)]
)
def test_decimals_tell_rounding_from_significant_digits(column, spec, decimals):
    values = np.random.default_rng(0).uniform(0.01, 1, 100)
    assert column(*(format(value, spec) for value in values))[0].decimals == decimals


@pytest.mark.parametrize(
    ("name", "scale", "cells"),
    [
        *[
            (name, None, ("3", "0", "400"))
            for name in ("LOG10P", "neg_log_10_p_value", "-log10(p)", "mlog10p")
        ],
        ("A", "neg-log10", ("3", "0", "400")),
        ("logp", "ln", (math.log(0.001), "0", -400 * math.log(10))),
    ],
)
def test_scales(column, name, scale, cells):
    assert column(*cells, name=name, scale=scale)[0].values == pytest.approx([0.001, 1, -400])


def test_bounds_turn_round_on_the_negative_logarithm(column):
    assert column(">3", "<1.3", "ns", name="LOG10P")[0].values.tolist() == [0.001, 1, 1]


@pytest.mark.parametrize(
    ("name", "scale", "cell", "message"),
    [
        ("logp", None, "0.5", "unknown base .* --scale"),
        ("LOG10P", None, "-3", "'-3' stands for a p-value above 1"),
        ("p", "ln", "0.5", "'0.5' stands for a p-value above 1"),
        ("p", "log2", "0.5", "must be one of p, neg-log10, ln"),
    ],
)
def test_a_doubtful_scale_is_refused(column, name, scale, cell, message):
    with pytest.raises(FedfwerError, match=message):
        column(cell, name=name, scale=scale)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("beta", ("0.5", "\u22120,5", "0", "NA")),
        ("log(OR)", ("0.5", "-0.5", "0", "")),
        ("Direction", ("+", "-", "0", "?")),
        *[(name, ("1.5", "0.5", "1", ".")) for name in ("OR", "HR", "RR", "odds_ratio", "Hazard ratio")],
    ],
)
def test_signs(write, name, cells):
    text = f"id;p;{name}\n" + "".join(f"h{index};0.01;{cell}\n" for index, cell in enumerate(cells))
    gathered = read(write(text), effect_column=(name,), need_effects=True)
    assert gathered.pvalues["table"].signs.tolist() == [1, -1, 0, 0]
    assert said(gathered.warnings, "2 p-value(s)", "without a sign")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,p,effect\n" + "".join(f"h{n},0.5,0.{n + 1}\n" for n in range(20)), "signs cannot be trusted"),
        ("id,p,OR\nh1,0.5,-0.2\n", "'-0.2' is negative, but the effects were taken for ratios"),
        ("id,p,beta\nh1,0.5,0.1\nh2,0.5,up\n", "row 3, column 'beta': 'up'"),
        ("id,p\nh1,0.5\n", "pick it with --effect-column"),
        ("id,A,B\nh1,0.5,0.5\n", "which a wide table lacks"),
    ],
    ids=range(5),
)
def test_doubtful_effects_are_refused(write, text, message):
    with pytest.raises(FedfwerError, match=message):
        read(write(text), need_effects=True)


def test_round_off_above_one_is_one(write):
    assert only(read(write("id,p\nh1,1.0000000000000002\n"))) == {"h1": 1}
