"""A result in GWAS-SSF, the GWAS Catalog's format for summary statistics. docs/commands.md says what is written."""

from __future__ import annotations

import gzip
import io
import math
from contextlib import nullcontext
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.study.family import Family, examples
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted

if TYPE_CHECKING:
    import polars as pl

SUFFIXES = (".tsv", ".tsv.gz")
_NEEDED = ("chromosome", "position", "effect_allele", "other_allele")
_CHROMOSOMES = {str(number): number for number in range(1, 26)}
_CHROMOSOMES |= {"X": 23, "XY": 23, "PAR1": 23, "PAR2": 23, "Y": 24, "M": 25, "MT": 25, "26": 25}
"""The format's number for each name of a chromosome, with PLINK's names among them."""
_RATIOS = {"OR": "odds_ratio", "HR": "hazard_ratio"}
_POSITION_BITS = 40
"""A place is one integer: the chromosome's number, and then the position in so many bits."""
_FEWEST_ROWS = 100_000
"""The Catalog's validator refuses a shorter file."""
_FLOATS_END = 300
"""A p-value whose -log10 is larger than this is spelled from that logarithm."""
_EVERY_EFFECT = "GWAS-SSF needs an effect for every variant"
_REMEDY = "run the study with --statistic inverse-variance and --report full, or write the results with -o."


def check_study(family: Family | None, *, is_weighted: bool, follow_up: int | None) -> None:
    """Refuse a study that cannot give the file, whatever its data. Its family may not be known yet."""
    if not (is_weighted or follow_up):
        raise FedfwerError(f"{_EVERY_EFFECT}, and this study's reports hold none; {_REMEDY}")
    if family is None:
        return
    if follow_up and follow_up < family.n_listed:
        raise FedfwerError(
            f"{_EVERY_EFFECT}, but the second round gives at most {follow_up:,} of {family.n_listed:,}; {_REMEDY}"
        )
    if missing := [name for name in _NEEDED if name not in family.variants]:
        raise FedfwerError(
            f"GWAS-SSF needs each variant's place and alleles, and the family has no {' or '.join(missing)}; give "
            f"--family a table with the columns {', '.join(_NEEDED)}."
        )


def write_gwas_ssf(result: Result, suffix: str, stream: BinaryIO) -> list[str]:
    """Write the variants in the order of the genome, and return warnings of what the file lacks."""
    _check_result(result)
    places, is_reported = _places(result.family), result.n_reporting > 0
    rows = np.flatnonzero((places >= 0) & is_reported)
    if not len(rows):
        raise FedfwerError(
            "GWAS-SSF needs human chromosomes, whole positions and alleles of A, C, G and T, and no variant that a "
            "site reported has them; correct the family, or write the results with -o."
        )
    rows = rows[np.argsort(places[rows], kind="stable")]
    packed = gzip.GzipFile("", "wb", 4, stream, mtime=0) if suffix.endswith(".gz") else nullcontext(stream)
    n_without_frequency = 0
    with packed as target:
        for block in blocks(len(rows)):
            frame, lines = _frame(result, rows[block], places[rows[block]]), io.BytesIO()
            n_without_frequency += frame["effect_allele_frequency"].null_count()
            frame.write_csv(lines, include_header=not block.start, separator="\t", null_value="#NA")
            target.write(lines.getbuffer())
    is_unplaced = is_reported & (places < 0)
    return [
        *_left_out(result, ~is_reported, "that no site reported"),
        *_left_out(result, is_unplaced, "without a human chromosome, a position and ACGT alleles"),
        *_validator_warnings(places[rows], n_without_frequency),
        *_meaning_warnings(result),
    ]


def _check_result(result: Result) -> None:
    """Refuse a result in which some variant lacks the full results of a site that reported it."""
    follow_up = result.protocol.settings.follow_up
    check_study(result.family, is_weighted=result.in_full is not None, follow_up=follow_up)
    if result.pvalue_is_bound is None:
        return
    if n_partial := int(np.count_nonzero(result.pvalue_is_bound & (result.n_reporting > 0))):
        raise FedfwerError(
            f"{_EVERY_EFFECT}, but the second round left {counted(n_partial, 'variant')} without every "
            f"site's result; {_REMEDY}"
        )


def _places(family: Family) -> Ints:
    """Return each chromosome's number and position in one integer, or -1 for a variant that the format cannot hold."""
    import polars as pl

    name = pl.col("chromosome").str.to_uppercase().str.strip_prefix("CHR").str.strip_chars_start("0")
    number = name.replace_strict(_CHROMOSOMES, default=None, return_dtype=pl.Int64)
    position = pl.col("position").cast(pl.Float64, strict=False)
    is_whole = position.is_between(0, 2**_POSITION_BITS - 1) & (position == position.floor())
    is_sequence = pl.all_horizontal(pl.col("effect_allele", "other_allele").str.contains("^[ACGTacgt]+$"))
    place = pl.when(is_whole & is_sequence).then(
        number * 2**_POSITION_BITS + position.cast(int, strict=False)
    )
    places, is_25 = np.empty(family.n_listed, np.int64), np.empty(family.n_listed, np.bool_)
    for rows in blocks(family.n_listed):
        variants = pl.DataFrame({each: family.variants[each].take(rows).text() for each in _NEEDED})
        places[rows], is_25[rows] = variants.select(place=place.fill_null(-1), is_25=name.eq_missing("25"))
    _move_plinks_25(places, is_25)
    return places


def _move_plinks_25(places: Ints, is_25: Bools) -> None:
    """Put chromosome 25 on X if the mitochondrion has another name. It is then PLINK's pseudo-autosomal region."""
    is_last = places >> _POSITION_BITS == _CHROMOSOMES["MT"]
    if (is_last & ~is_25).any():
        places[is_last & is_25] -= (_CHROMOSOMES["MT"] - _CHROMOSOMES["X"]) << _POSITION_BITS


def _frame(result: Result, rows: Ints, places: Ints) -> pl.DataFrame:
    """Return the lines of these rows. The format fixes the order of the first eight columns."""
    import polars as pl

    names, variants = result.family.identifiers.gather(rows), result.family.variants
    pooled, ratio = _estimates(result, rows), _RATIOS.get(result.protocol.procedure.measure or "")
    with np.errstate(over="ignore"):
        effect, low, high = (
            np.exp(pooled[name]) if ratio else pooled[name]
            for name in ("effect", "effect_low", "effect_high")
        )
    unknown = np.full(len(rows), np.nan)
    columns = {
        "chromosome": places >> _POSITION_BITS,
        "base_pair_location": places & (2**_POSITION_BITS - 1),
        **{name: variants[name].take(rows).text().str.to_uppercase() for name in _NEEDED[2:]},
        ratio or "beta": effect,
        "standard_error": pooled["standard_error"],
        "effect_allele_frequency": pooled.get("frequency", unknown),
        "p_value": _pvalue_texts(result, rows),
        **({"ci_upper": high, "ci_lower": low} if ratio else {}),
        "rsid": names.str.extract("^(rs[0-9]+)$"),
        "n": pl.Series(pooled.get("n", unknown).round()).cast(pl.Int64, strict=False),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _estimates(result: Result, rows: Ints) -> dict[str, Floats]:
    """Return the pooled columns of these rows, or refuse if one has no effect."""
    assert result.in_full is not None
    pooled = result.in_full.take(rows).columns
    lacking = rows[np.isnan(pooled["effect"])] if "effect" in pooled else rows
    if len(lacking):
        raise FedfwerError(
            f"{_EVERY_EFFECT}, but no site sent one with its standard error for "
            f"{examples(result.family.identifiers.gather(lacking))}; add those columns to the sites' tables, or write "
            "the results with -o."
        )
    return pooled


def _pvalue_texts(result: Result, rows: Ints) -> pl.Series:
    """Return the p-values as text, in which one that is too small for a float keeps its exponent."""
    import polars as pl

    assert result.pvalue is not None
    assert result.neg_log10_pvalue is not None
    texts, powers = pl.Series(result.pvalue[rows]).cast(pl.String), result.neg_log10_pvalue[rows]
    tiny = np.flatnonzero(powers > _FLOATS_END)
    spelled = [f"{10 ** (math.ceil(power) - power):.6g}e-{math.ceil(power)}" for power in powers[tiny]]
    return texts.scatter(tiny, spelled) if spelled else texts


def _left_out(result: Result, marked: Bools, why: str) -> list[str]:
    """Warn that the marked variants are not in the file, if there are any."""
    if not marked.any():
        return []
    names = examples(result.family.identifiers.filter(marked))
    return [
        f"The GWAS-SSF file leaves out {counted(int(marked.sum()), 'variant')} {why}, "
        f"{int(result.rejected[marked].sum()):,} of them rejected: {names}."
    ]


def _validator_warnings(places: Ints, n_without_frequency: int) -> list[str]:
    """Warn of what gwas-sumstats-tools demands by default, and this file lacks."""
    chromosomes, faults = set(np.flatnonzero(np.bincount(places >> _POSITION_BITS)).tolist()), []
    if n_without_frequency:
        faults.append(f"no site sent a frequency for {counted(n_without_frequency, 'variant')}")
    if len(places) < _FEWEST_ROWS:
        faults.append(f"it has fewer than {_FEWEST_ROWS:,} variants")
    if chromosomes != {_CHROMOSOMES["X"]} and not chromosomes >= set(range(1, 23)):
        faults.append("it lacks some of the chromosomes 1 to 22")
    return [f"The Catalog's validator will refuse the GWAS-SSF file: {'; '.join(faults)}."] if faults else []


def _meaning_warnings(result: Result) -> list[str]:
    """Warn where a reader would take a column for something else."""
    procedure, warnings = result.protocol.procedure, []
    if procedure.encoding.weighted_by != "errors" or not procedure.encoding.is_two_sided:
        warnings.append(
            "In the GWAS-SSF file, p_value is that of this study's test, and not the two-sided one of the effect "
            "over its standard error."
        )
    if procedure.measure and procedure.measure not in _RATIOS:
        warnings.append("GWAS-SSF has no column for a risk ratio, so beta is its natural logarithm.")
    return warnings
