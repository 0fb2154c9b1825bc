"""A result as a headline and a short table, for the terminal and the page."""

import math

import numpy as np

from fedfwer.centre.findings import Drawn, Findings
from fedfwer.centre.loci import REACH
from fedfwer.procedure.rules import TwoRounds, confirmatory_of
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.numbers import show
from fedfwer.support.text import (
    WITHOUT_FORMATTING,
    byte_text,
    counted,
    fields,
    inert,
    interval_text,
    listing,
    paragraphs,
    pvalue_text,
    table,
    wrapped,
)

MOST_SHOWN = 20
_FEWEST_SHOWN = 3
_MOST_MARKS = 30


def headline(result: Findings) -> str:
    size = counted(result.n_hypotheses, "hypothesis", "hypotheses")
    level = (
        f"alpha = {show(result.alpha)}"
        if result.significance is None
        else f"p <= {show(result.significance)}"
    )
    return f"Rejected {result.n_rejected:,} of {size} at {level}"


def basis_line(result: Findings) -> str:
    """Return whose data the decisions rest on and, after two rounds, whether they are exact and what left the sites."""
    if result.second is None:
        return f"The decisions rest on {_whose_data(result)}." if result.absent else ""
    shortlist = counted(len(result.second.positions), "hypothesis", "hypotheses")
    return (
        f"{_exactness(result)} The sites sent full results for {shortlist}, and {byte_text(result.second.n_bytes)} of "
        f"values in all, {WITHOUT_FORMATTING}."
    )


def _whose_data(result: Findings) -> str:
    present = [site for site in result.protocol.sites if site not in result.absent]
    return inert(f"the data of {listing(present)} alone, with no report from {listing(result.absent)}")


def _exactness(result: Findings) -> str:
    if result.exact:
        return "Exact: these are the decisions of the full data."
    if result.absent:
        return f"Not exact: the decisions rest on {_whose_data(result)}."
    changes = []
    if result.n_unresolved:
        changes.append(f"reject up to {result.n_unresolved:,} more")
    if result.n_open_directions:
        changes.append(f"give up to {counted(result.n_open_directions, 'rejection')} the other direction")
    return f"Not exact: the full data could {', and '.join(changes)}."


def result_summary(result: Findings) -> str:
    count = min(result.n_rejected + _FEWEST_SHOWN, MOST_SHOWN)
    rows = result.strongest(MOST_SHOWN if isinstance(result.decisions, Drawn) else count)
    procedure = result.protocol.procedure
    if confirmatory_of(procedure) and result.n_hypotheses <= MOST_SHOWN:
        rows = np.arange(result.n_hypotheses)  # A plan's own order says more than a ranking.
    elif isinstance(procedure, TwoRounds):
        always = np.setdiff1d(np.array(procedure.always, rows.dtype), rows)
        rows = np.append(rows, always[:MOST_SHOWN])
    lines = table(*shown(result, rows))
    if rest := result.protocol.family.n_listed - len(rows):
        rejected = result.n_rejected - int(result.rejected[rows].sum())
        lines.append(f"... and {rest:,} more, {f'{rejected:,}' if rejected else 'none'} of them rejected")
    if isinstance(result.decisions, Drawn) and result.protocol.seed is not None:
        chances = enumerate(result.decisions.count_probabilities)
        text = ", ".join(f"{number}: {chance:.3g}" for number, chance in chances if chance)
        lines += wrapped(f"Chance of each number of rejections: {text}. The core is rejected in every draw.")
    if result.in_full is not None and result.in_full.has_effects:
        decides = result.protocol.procedure.encoding.weighted_by == "errors"
        lines += wrapped(
            "Selection inflates the effects of the strongest findings."
            if decides
            else "The effects describe, and do not decide. Selection inflates those of the strongest findings."
        )
    if result.loci is not None and result.n_rejected:
        n_loci = counted(len(np.unique(result.loci.leads)), "locus", "loci")
        lines += wrapped(
            f"The rejected variants lie in {n_loci}, each within {REACH // 1000} kb of its lead variant."
        )
    heading = [headline(result), *wrapped(basis_line(result)), *wrapped(result.review.doubts_line())]
    return paragraphs(
        heading,
        lines,
        fields(result.protocol.design_rows()),
        wrapped(f"Guarantee: {result.protocol.guarantee}"),
    )


def shown(result: Findings, rows: Ints) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the header and the text of a table of these hypotheses."""

    def marks(flags: Bools) -> list[str]:
        return ["yes" if flag else "no" for flag in flags[rows]]

    names = map(inert, result.protocol.family.identifiers.gather(rows))
    columns = {
        "hypothesis": [name if len(name) <= 44 else name[:41] + "..." for name in names],
        **_strength_column(result, rows),
    }
    found = result.decisions
    if isinstance(found, Drawn):
        columns["rejection probability"] = [f"{value:.3g}" for value in found.probabilities[rows]]
        columns["deterministic core"] = marks(found.core)
    else:
        at = rows if found.rows is None else found.rows[rows]
        texts = map(pvalue_text, found.pvalues[at], -found.logs[at] / math.log(10))
        are_bounds = np.zeros(len(rows), np.bool_) if found.is_bound is None else found.is_bound[rows]
        columns["p-value"] = [
            f"<={text}" if is_bound else text for is_bound, text in zip(are_bounds, texts, strict=True)
        ]
        if result.significance is None:
            columns["adjusted"] = [_adjusted_text(p, result.alpha) for p in found.adjusted[at].tolist()]
    if result.part is not None:
        columns["part"] = result.part[rows].tolist()
    columns |= _site_columns(result, rows)
    columns |= _effect_column(result, rows)
    columns["rejected"] = marks(result.rejected)
    return list(columns), list(zip(*columns.values(), strict=True))


def _effect_column(result: Findings, rows: Ints) -> dict[str, list[str]]:
    """Return the pooled effects with their errors or, in a study of ratios, those with their intervals."""
    if result.in_full is None or not result.in_full.has_effects:
        return {}
    sent, texts, measure = result.in_full.take(rows), [""] * len(rows), result.protocol.procedure.measure
    places = range(len(rows)) if sent.positions is None else sent.positions.tolist()
    names = "effect", "standard_error", "effect_low", "effect_high"
    for at, (effect, error, low, high) in zip(
        places, np.array([sent.columns[each] for each in names]).T, strict=True
    ):
        if math.isnan(effect):
            continue
        texts[at] = f"{effect:.3g} ({error:.2g})"
        if measure:
            texts[at] = interval_text(effect, low, high, is_ratio=True)
    return {f"{measure} (95% interval)" if measure else "effect (se)": texts}


def _strength_column(result: Findings, rows: Ints) -> dict[str, list[str]]:
    """Return the column z if any of these hypotheses has one, and otherwise the statistic."""
    if result.z is None or np.isnan(result.z[rows]).all():
        return {"statistic": [f"{value:.3f}" for value in result.statistic[rows]]}
    return {"z": ["" if math.isnan(value) else f"{value:.3f}" for value in result.z[rows]]}


def _site_columns(result: Findings, rows: Ints) -> dict[str, list[str]]:
    procedure = result.protocol.procedure
    columns = {
        "sites": [str(result.n_sites - (0 if result.gaps is None else result.gaps[row])) for row in rows]
    }
    if procedure.encoding.is_two_sided and result.direction is not None and result.sign_marks is not None:
        columns["direction"] = result.direction[rows].tolist()
        if result.n_sites <= _MOST_MARKS:
            columns["by site"] = [result.sign_marks[:, row].tobytes().decode() for row in rows]
    if result.fewest_sites is not None and procedure.can_replicate():
        columns["with effect"] = [f">= {bound}" for bound in result.fewest_sites[rows]]
    return columns


def _adjusted_text(adjusted: float, alpha: float) -> str:
    """Return three digits, or as many as show on which side of alpha it lies."""
    if adjusted <= 1e-300:
        return "<1e-300"
    texts = (f"{adjusted:.{digits}g}" for digits in range(3, 18))
    return next(text for text in texts if (float(text) <= alpha) == (adjusted <= alpha))
