"""What the page says of single findings: their pooled estimates, and the table of loci."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.result import Result
from fedfwer.centre.totals import Totals
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import interval_text, pvalue_text


def estimates_at(results: SiteResults | Totals | None, rows: Ints) -> dict[str, Floats]:
    """Return the pooled columns of these rows alone, with NaN where nothing was sent in full."""
    if results is None:
        return {}
    sent = results.take(rows)
    found = {name: np.full(len(rows), np.nan) for name in sent.columns}
    for name, values in found.items():
        values[slice(None) if sent.positions is None else sent.positions] = sent.columns[name]
    return found


def silent_sites(result: Result) -> list[str]:
    """Return the sites that sent a first report, and then no second."""
    if not isinstance(result.in_full, SiteResults):
        return []
    return [
        site
        for site in result.protocol.sites
        if site not in result.in_full.by_site and site not in result.absent
    ]


def heterogeneity_text(pvalue: float) -> str:
    """Return the p-value of Cochran's test, which has no logarithm to fall back on."""
    return f"{pvalue:.2g}" if pvalue > 1e-300 else "<1e-300"


def lead_variants(result: Result) -> tuple[Ints, Ints]:
    """Return the rows of the lead variants, strongest first, and how many rejected variants each one's locus has."""
    if result.loci is None:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    leads, counts = np.unique(result.loci.leads, return_counts=True)
    order = np.argsort(-result.evidence_at(leads), kind="stable")
    return leads[order], counts[order]


def loci_table(result: Result, leads: Ints, counts: Ints) -> dict[str, list[str]]:
    """Return the text of each column that these loci have, by its heading."""
    if not len(leads):
        return {}
    pooled, measure = estimates_at(result.in_full, leads), result.protocol.procedure.measure

    def texts(text_of: Callable[..., str], *names: str) -> list[str]:
        """Return a text for each locus from these pooled columns, or none if the study lacks them."""
        rows = zip(*(pooled.get(name, ()) for name in names), strict=True)
        return ["" if math.isnan(values[0]) else text_of(*values) for values in rows]

    effects = texts(
        lambda *values: interval_text(*values, is_ratio=bool(measure)), "effect", "effect_low", "effect_high"
    )
    effects_show_signs = bool(effects) and all(effects)
    directions = [] if result.direction is None or effects_show_signs else list(result.direction[leads])
    columns = {
        "lead variant": result.family.identifiers.gather(leads).to_list(),
        "place": _joined(result, leads, ":", ["chromosome", "position"]),
        "alleles": _joined(result, leads, "/", ["effect_allele", "other_allele"]),
        "frequency": texts("{:#.3g}".format, "frequency"),
        "direction": directions,
        f"{measure or 'effect'} (95% interval)": effects,
        "p-value": _pvalues(result, leads),
        "n": texts("{:,.0f}".format, "n"),
        "I\N{SUPERSCRIPT TWO}": texts("{:.0%}".format, "i_squared"),
        "Cochran's p": texts(heterogeneity_text, "heterogeneity_pvalue"),
        "variants": [f"{count:,}" for count in counts],
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def _joined(result: Result, rows: Ints, separator: str, names: Iterable[str]) -> list[str]:
    """Return these columns of the family as one text for each row."""
    variants = result.family.variants
    columns = [variants[name].take(rows).text() for name in names if name in variants]
    return [separator.join(filter(None, cells)) for cells in zip(*columns, strict=True)]


def _pvalues(result: Result, rows: Ints) -> list[str]:
    """Return the p-values of these rows as text, with a mark on those that are only upper bounds."""
    if result.pvalue is None or result.neg_log10_pvalue is None:
        return []
    texts = map(pvalue_text, result.pvalue[rows], result.neg_log10_pvalue[rows])
    is_bound = result.pvalue_is_bound
    return [
        f"<={text}" if is_bound is not None and is_bound[row] else text
        for row, text in zip(rows, texts, strict=True)
    ]
