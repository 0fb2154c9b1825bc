"""Whether one site's evidence suits the protocol: its nulls, its inflation and its rounding.

A p-value written as 0.01 may have been 0.0149, so taking it at its word raises the error rate. `--rounded` takes
the upper end instead. Without it, the study is tried on the upper ends too, and any difference is a warning.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import ModelAware, Procedure
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import BOUND, ROUNDED, ROUNDED_ZERO, PValues, halved, two_sided, z_of
from fedfwer.study.report import Estimates
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Note, counted

NOT_MONOTONE = (
    "The model-aware rule is not monotone, so even a cautious stand-in can raise its error rate. Supply exact "
    "p-values for the whole family, or use the null-calibrated rule."
)
_MEDIAN_CHI_SQUARE = 0.4549364231195724
_FEW_FOR_A_FACTOR = 1_000
_VAGUE_SHARE = 0.001
"""So many p-values on the wrong side of the median lower the factor by half a percent."""


def with_sizes(protocol: Protocol, site: str, evidence: PValues) -> PValues:
    """Give the rows of a weighted test the site's size in the protocol, unless they have their own."""
    weighted_by, sizes = protocol.procedure.encoding.weighted_by, protocol.procedure.sample_sizes
    if weighted_by is None or evidence.sizes is not None:
        return evidence
    if sizes:
        return replace(evidence, sizes=np.broadcast_to(sizes[site], len(evidence)))
    if weighted_by == "sizes":
        raise FedfwerError(
            f"site {site}: no row has a sample size, and --statistic sample-size needs one for each. Name their "
            "column with --n-column (in Python, give sizes), or make the protocol with --sample-sizes."
        )
    return evidence


def against(evidence: PValues, margins: Floats) -> PValues:
    """Return the evidence of inverse variance with each effect tested against its margin, in place of 0."""
    assert evidence.effects is not None
    assert evidence.errors is not None
    tested = Estimates.of(evidence.effects, evidence.errors, margins)
    upper = None
    if evidence.upper is not None and evidence.lower is not None:  # Rounding can move z as far as before.
        slack = z_of(halved(evidence.lower)) - z_of(halved(evidence.values))
        upper = two_sided(np.maximum(z_of(halved(tested.pvalues)) - slack, 0.0))
    return replace(
        evidence, values=tested.pvalues, signs=tested.signs, margins=margins, lower=None, upper=upper
    )


def deflated(evidence: PValues, site: str) -> tuple[PValues, list[str]]:
    """Return the evidence under genomic control, and a remark.

    That divides the chi-squares by their median over the null's, if that is above 1.
    """
    least = evidence.values if evidence.lower is None else evidence.lower  # Rounding must not hide inflation.
    known = least[~np.isnan(evidence.values)]
    if not len(known):
        return evidence, []
    places = [(len(known) - 1) // 2, len(known) // 2]
    middle = np.partition(known, places)[places]
    n_vague = int(np.count_nonzero(evidence.is_kind(BOUND) & (evidence.values >= middle[0])))
    if n_vague > _VAGUE_SHARE * len(known):
        raise FedfwerError(
            f"site {site}: --genomic-control needs the median p-value, but {n_vague:,} of the weaker ones are only "
            "bounds, such as ns or >0.05. Give them as numbers."
        )
    factor = float(np.mean(z_of(halved(middle)) ** 2)) / _MEDIAN_CHI_SQUARE
    if factor <= 1:
        return evidence, []

    def scaled(pvalues: Floats | None) -> Floats | None:
        with np.errstate(divide="ignore"):
            return None if pvalues is None else two_sided(z_of(halved(pvalues)) / math.sqrt(factor))

    arrays = {name: scaled(getattr(evidence, name)) for name in ("values", "lower", "upper")}
    errors = None if evidence.errors is None else evidence.errors * math.sqrt(factor)
    noisy = f", which {len(known):,} p-values estimate poorly" if len(known) < _FEW_FOR_A_FACTOR else ""
    remark = f"site {site}: genomic control divided the chi-squares by {factor:.3f}{noisy}."
    return replace(evidence, **arrays, errors=errors, decimals=None), [remark if noisy else Note(remark)]  # type: ignore[arg-type]


def check_usable(protocol: Protocol, site: str, evidence: PValues) -> None:
    """Refuse values that only bound a p-value, where a bound does not keep the guarantee."""
    procedure = protocol.procedure
    if isinstance(procedure, ModelAware):
        faults, remedy = (
            _inexact(procedure.released[site], procedure.encoding.as_sent(evidence)),
            NOT_MONOTONE,
        )
    elif procedure.encoding.is_mirrored and evidence.kinds is not None:
        faults = {"known only to lie in an interval": _in_no_one_cell(procedure, site, evidence)}
        remedy = (
            "Under --direction either, its cautious end for one direction is the bold end for the other. Give more "
            "digits or z scores, or make the protocol with --discrete, under which bounds and --rounded are valid."
        )
        if procedure.encoding.weighted_by:
            remedy = (
                "A weighted test needs each z itself. Give more digits or z scores, and leave out --rounded."
            )
    else:
        return
    for fault, found in faults.items():
        if found.any():
            name = protocol.family.identifiers[int(np.argmax(found))]
            raise FedfwerError(f"site {site}: the p-value of {name!r} is {fault}. {remedy}")


def _inexact(cells: ReportMap, tested: PValues) -> dict[str, Bools]:
    """Return each way in which a p-value can fail to be exact, with the rows where it does."""
    first_edge = 0.0 if cells.is_full else cells.edges[0]
    return {
        "a gap": np.isnan(tested.values),
        "a bound, or has no sign of its effect": tested.is_kind(BOUND),
        "the upper end of an interval, under --rounded": tested.is_kind(ROUNDED),
        "rounded to zero, which hides its cell": tested.is_kind(ROUNDED_ZERO) & (tested.values >= first_edge),
    }


def _in_no_one_cell(procedure: Procedure, site: str, evidence: PValues) -> Bools:
    """Return where a bound matters. One such as <1e-16 does not, if the outermost cell is all that is disclosed."""
    cells, is_loose = procedure.released[site], evidence.is_kind(BOUND, ROUNDED_ZERO, ROUNDED)
    if procedure.sees_full_results(site):
        return is_loose
    return is_loose & np.not_equal(cells.cells(evidence.least() / 2), cells.cells(halved(evidence.values)))


def null_warnings(procedure: Procedure, site: str, evidence: PValues) -> list[str]:
    """Warn if the null p-values seem less uniform or symmetric than this procedure needs."""
    encoding, is_model_aware, warnings = procedure.encoding, isinstance(procedure, ModelAware), []
    if (encoding.needs_uniform_null or is_model_aware) and evidence.looks_discrete():
        remedy = "make the protocol with --discrete"
        if is_model_aware:
            remedy = "use the null-calibrated rule" + (", with --discrete" if encoding.has_direction else "")
        elif encoding.weighted_by:
            remedy += ", and another statistic"
        warnings.append(
            f"site {site}: many p-values are equal, as from a discrete test. If so, the guarantee does not hold, "
            f"since this protocol needs exactly uniform null p-values; {remedy}."
        )
    if encoding.is_two_sided or encoding.is_mirrored:
        warnings += _sign_warnings(procedure, site, evidence.take(evidence.unsigned_rows()))
    return warnings


def _sign_warnings(procedure: Procedure, site: str, unsigned: PValues) -> list[str]:
    """Say what a two-sided study does with these p-values, which have no sign."""
    cells, is_mirrored, warnings = procedure.released[site], procedure.encoding.is_mirrored, []
    is_missing, middle = unsigned.lacks_effect(), 0.5
    if isinstance(procedure.encoding, Mirrored) and not cells.is_full:
        middle = 2 * max((0, *procedure.encoding.outer_edges(cells)))
    if n_missing := int(np.count_nonzero(is_missing)):
        reading = "were made gaps" if is_mirrored else "count in neither direction"
        warnings.append(f"site {site}: {counted(n_missing, 'p-value')} without an effect {reading}.")
    if n_zero := int(np.count_nonzero(~is_missing & (unsigned.values < middle))):
        harm = ", and makes the guarantee approximate" if is_mirrored else ""
        warnings.append(
            f"site {site}: {counted(n_zero, 'effect')} of 0 with a p-value below {middle:.2g} had no sign, which "
            f"loses their evidence{harm}; export more digits."
        )
    return warnings


_MATERIAL = 1.01
"""A site cannot see the decisions on full reports. It warns when a small p-value may be this many times larger."""


def at_upper_ends(procedure: Procedure, evidence: PValues) -> PValues:
    """Return the p-values rounded up. Where the study takes no bounds, they pass for exact, so that it can try them."""
    larger = evidence.rounded_up()
    if procedure.encoding.weighted_by == "errors" and evidence.upper is not None:
        assert evidence.signs is not None
        assert evidence.errors is not None
        beyond = evidence.signs * z_of(halved(larger.values)) * evidence.errors
        larger = replace(larger, effects=beyond if evidence.margins is None else beyond + evidence.margins)
    if isinstance(procedure, ModelAware) or procedure.encoding.is_mirrored:
        return replace(larger, kinds=evidence.kinds)
    return larger


def rounding_warnings(
    procedure: Procedure, site: str, evidence: PValues, n_moved: Callable[[PValues], int]
) -> list[str]:
    """Return a warning if one site alone can see harm. `n_moved` counts the cells that other evidence would change."""
    if evidence.kinds is not None and ROUNDED in evidence.kinds:
        return []
    cells, decimals = procedure.released[site], evidence.decimals
    if decimals and not cells.is_full and cells.edges[0] < 10.0 ** (1 - decimals):
        harm = f"which is coarse beside the first cell (up to {cells.edges[0]:.3g}), and can move one across an edge"
    elif evidence.upper is None:
        return []
    elif procedure.sees_full_results(site):
        is_small = evidence.values <= 0.1
        if not (evidence.upper[is_small] > _MATERIAL * np.abs(evidence.values[is_small])).any():
            return []
        harm = "which could change a decision"
    elif count := n_moved(at_upper_ends(procedure, evidence)):
        harm = f"which could have moved {count:,} across the edge of a cell"
    else:
        return []
    rounded = "rounded" if decimals is None else f"rounded to {counted(decimals, 'place')}"
    return [
        f"site {site}: the {tested_values(procedure)} look {rounded}, {harm}. {rounding_remedy(procedure)}"
    ]


def tested_values(procedure: Procedure) -> str:
    return "estimates" if procedure.encoding.weighted_by == "errors" else "p-values"


def rounding_remedy(procedure: Procedure) -> str:
    if procedure.encoding.weighted_by:
        return "Export more digits."
    remedy = (
        "Export more digits, or give --rounded, which reads each p-value as the largest that rounds to it"
    )
    if procedure.encoding.is_mirrored:
        return f"{remedy}, under a protocol with --discrete."
    return f"{remedy}, under the null-calibrated rule." if isinstance(procedure, ModelAware) else f"{remedy}."
