"""All three steps in one process, for anyone who holds every site's p-values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

from fedfwer.study.family import Family
from fedfwer.study.options.study import StudyOptions, check_sites
from fedfwer.study.pvalues import PValues
from fedfwer.study.result import Result
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_whole
from fedfwer.tables.evidence.selection import copy_warnings, selection_warnings
from fedfwer.tables.inputs import columns_of, family_of, pvalues_of
from fedfwer.tables.labels import aligned, check_same_rows, labels_by_site
from fedfwer.workflow.combine import combine
from fedfwer.workflow.make_protocol import protocol_for
from fedfwer.workflow.make_report import check_effects, report_of


def analyze(
    pvalues: Any,
    *,
    sites: Sequence[str] | None = None,
    hypotheses: Iterable[object] | None = None,
    n_hypotheses: int | None = None,
    effects: Any = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """Make the protocol and every site's report, and combine them.

    Parameters
    ----------
    pvalues
        A K by S array, a pandas or Polars frame, or a mapping from sites to columns. NaN or None is a gap.
        A frame's index, or its one column of text, names the hypotheses.
    sites
        The names of an array's columns, or the columns to take from a frame or mapping.
    hypotheses
        The family's names. Named rows are joined to them; other rows are taken in order.
    n_hypotheses
        The size of the whole family, when the rows are only part of it.
    effects
        With `direction`: the effects, shaped like `pvalues` and signed so that 0 is none.
    **options
        The study options of docs/commands.md, such as `alpha`, `report`, `rule` and `alternative`.

    Examples
    --------
    >>> result = analyze([[0.01, 0.02, 0.04], [0.5, 0.01, 0.9]], report="uniform:8")
    >>> result.adjusted_pvalue.round(4).tolist(), result.n_rejected
    ([0.0039, 0.3867], 1)
    """
    check_effects(
        None if options.get("direction") == "none" else options.get("direction"), effects is not None
    )
    columns, labels = columns_of(pvalues, None if sites is None else check_sites(sites), "pvalues")
    signs, signed = ({}, None) if effects is None else columns_of(effects, list(columns), "effects")
    names, signed = labels_by_site(columns, labels, hypotheses), labels_by_site(signs, signed, ())
    found, warnings = {}, []
    for site, column in columns.items():
        if site in signs:
            check_same_rows((column, names[site]), (signs[site], signed[site]), f"site {site}")
        found[site], remarks = pvalues_of(column, signs.get(site), f"site {site}")
        warnings += remarks
    n_rows = {site: len(each) for site, each in found.items()}
    family = _family(hypotheses, n_hypotheses, names, max(n_rows.values()))
    for site, each in found.items():
        found[site], remarks = aligned(family, names[site], each, f"site {site}")
        warnings += remarks
    warnings += copy_warnings(found)
    if hypotheses is None and n_hypotheses is None:
        warnings += selection_warnings(found, n_rows, family.n_listed)
    return analyze_family(family, found, options, warnings)


def _family(hypotheses: Any, n_hypotheses: int | None, labels: dict[str, Any], n_rows: int) -> Family:
    size = None if n_hypotheses is None else parse_whole(n_hypotheses, "n_hypotheses")
    named = [each for each in labels.values() if each is not None]
    if named and isinstance(hypotheses, Integral):
        hypotheses, size = None, int(hypotheses) if size is None else size
    if hypotheses is not None:
        family = family_of(hypotheses)
    elif named:
        if plain := [site for site, each in labels.items() if each is None]:
            raise FedfwerError(
                f"site {plain[0]}: its rows have no labels, but another site's have. Label them all, or give "
                "the family's names as `hypotheses`."
            )
        is_shared = all(each is named[0] or list(each) == list(named[0]) for each in named)
        family = Family.named(
            named[0] if is_shared else dict.fromkeys(name for each in named for name in each)
        )
    else:
        family = Family(n_rows)
    return family if size in (None, family.size) else Family(size or 0, family.identifiers)


def analyze_family(
    family: Family, pvalues: dict[str, PValues], options: Mapping[str, Any], warnings: Sequence[str]
) -> Result:
    """Analyze p-values that are in the family's order. The dictionary is emptied, to free their memory."""
    unlisted = family.size - family.n_listed
    if unlisted and options.get("rule") == "model-aware":
        raise FedfwerError(
            f"{unlisted:,} hypotheses of the family have no p-values, and the model-aware rule refuses gaps; "
            "list them all, or use the null-calibrated rule."
        )
    if unlisted and options.get("missing") == "available":
        warnings = [
            *warnings,
            "The tables list only part of the family. If a site chose its rows by their results, --missing "
            "available is not valid; use --missing conservative.",
        ]
    protocol = protocol_for(list(pvalues), family, options)
    pairs = zip(protocol.sites, list(pvalues), strict=True)
    result = combine(protocol, [report_of(protocol, site, pvalues.pop(key), []) for site, key in pairs])
    return replace(result, remarks=(*warnings, *result.remarks))
