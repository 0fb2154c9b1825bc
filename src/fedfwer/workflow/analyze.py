"""All three steps in one process, for anyone who holds every site's p-values."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.design.analysis_plan import NOT_STATED, Stated, plan_for
from fedfwer.design.masks import Party
from fedfwer.design.options import StudyOptions
from fedfwer.design.study import check_study
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import OneRound, TwoRounds
from fedfwer.site.enrolling import has_frequencies, typical_error
from fedfwer.site.evidence import at_upper_ends, rounding_remedy, tested_values
from fedfwer.site.reports import controlled, first_report, prepared, second_report
from fedfwer.study.enrolment import whole_rows
from fedfwer.study.family import Family, examples
from fedfwer.study.options.maps import is_masked
from fedfwer.study.options.sites import check_sites
from fedfwer.study.options.weights import weights_of
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import Report, ReportsOnDemand
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import FEWEST_MASKED
from fedfwer.support.memory import check_memory
from fedfwer.support.numbers import parse_whole
from fedfwer.support.text import counted
from fedfwer.support.threads import meanwhile, side_by_side
from fedfwer.tables.options import TableOptions
from fedfwer.workflow.combine import combine
from fedfwer.workflow.make_protocol import masked_protocol, protocol_for
from fedfwer.workflow.shortlist import request_for

if TYPE_CHECKING:
    from fedfwer.tables.gathering import Gathered


def analyze(
    pvalues: Any = None,
    *,
    sites: Sequence[str] | None = None,
    hypotheses: Iterable[object] | None = None,
    n_hypotheses: int | None = None,
    effects: Any = None,
    standard_errors: Any = None,
    sizes: Any = None,
    frequencies: Any = None,
    rounded: bool = False,
    always: Iterable[object] | PathLike[str] | None = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """Make the protocol and every site's report, and combine them.

    Parameters
    ----------
    pvalues
        A K by S array, a pandas or Polars frame, or a mapping from sites to columns. NaN or None is a gap.
        A frame's index, or its one column of text, names the hypotheses. Tables from `read_table` serve too: one
        wide or long table, or one for each site in a list or mapping.
    sites
        The names of an array's columns, or the columns to take from a frame or mapping.
    hypotheses
        The family's names. Named rows are joined to them; other rows are taken in order.
    n_hypotheses
        The size of the whole family, when the rows are only part of it.
    effects, standard_errors
        Shaped like `pvalues`. A `direction` needs the effects, signed so that 0 is none. Inverse variance
        needs both, and then no `pvalues`. With `follow_up`, the two give the estimates.
    sizes, frequencies
        Shaped likewise, for a weighted test: each row's sample size, and the frequency of its effect allele.
    rounded
        Read each p-value as the upper end of the interval that rounds to it.
    always
        With `follow_up`: the names, or a file of them, that are on every list.
    **options
        The study options of docs/commands.md, such as `alpha`, `report`, `rule` and `alternative`.

    Examples
    --------
    >>> result = analyze([[0.01, 0.02, 0.04], [0.5, 0.01, 0.9]], report="uniform:8")
    >>> result.adjusted_pvalue.round(4).tolist(), result.n_rejected
    ([0.0039, 0.3867], 1)
    """

    from fedfwer.tables.objects import Passed, gather_sites

    needs = TableOptions.of({"rounded": rounded}, options)
    size = None if n_hypotheses is None else parse_whole(n_hypotheses, "n_hypotheses")
    found = gather_sites(
        Passed(pvalues, effects, standard_errors, sizes, frequencies), needs, sites, hypotheses, size
    )
    return analyze_gathered(found, options, always, None if hypotheses is None else Stated(source=hypotheses))


def analyze_gathered(
    found: "Gathered", options: Mapping[str, Any], always: Any = None, source: Stated | None = None
) -> Result:
    """Make the protocol, and run the study on evidence that is in the family's order. `source` stated that family."""
    stated = (source or NOT_STATED)._replace(family=found.family)
    if source is None and options.get("correction") == "fixed-sequence":
        found.warnings.append(
            f"The sequence follows the rows as they came ({examples(found.family.identifiers)}). The guarantee needs "
            "an order that was fixed before the data, and is void if the rows were sorted by results; give --family."
        )
    _check_unlisted(found.family, options)
    n_held = len(found.pvalues) if isinstance(found.pvalues, dict) else 1
    check_memory("the study", found.family.n_listed, n_sites_held=n_held)
    if is_masked(options.get("report")):
        return _analyze_masked(found, _with_sizes(options, found.sizes), always, stated)
    hashed = meanwhile(lambda: found.family.listed is None or found.family.sha256, found.family.n_listed)
    protocol = protocol_for(
        list(found.pvalues), found.family, _with_sizes(options, found.sizes), always, stated
    )
    hashed()
    warnings = [*found.warnings, *_unlisted_warnings(protocol)]
    names = dict(zip(protocol.sites, found.pvalues, strict=True))

    def evidence_of(site: str) -> PValues:
        return found.pvalues[names[site]]

    def tested(site: str) -> PValues:
        return (
            evidence_of(site)
            if protocol.procedure.margins is None
            else controlled(protocol, site, evidence_of(site))[0]
        )

    # Only the decisions can show whether the rounding of results that are sent in full matters.
    procedure, cautious = protocol.procedure, None
    if any(
        procedure.sees_full_results(site) and evidence_of(site).upper is not None for site in protocol.sites
    ):
        cautious = combine(protocol, _reports(protocol, lambda site: at_upper_ends(procedure, tested(site))))
    reports = _reports(protocol, evidence_of)
    if isinstance(reports, list):
        found.pvalues.clear()
    result = combine(protocol, reports)
    warnings += [] if cautious is None else _lost_to_rounding(result, cautious)
    return replace(result, remarks=(*warnings, *result.remarks))


def _analyze_masked(found: "Gathered", options: Mapping[str, Any], always: Any, stated: Stated) -> Result:
    """Run the study as its sites would, with keys that are thrown away. Its family is that of their enrolments."""
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    from fedfwer.site.masks import public_key

    sites, whole = check_sites(found.pvalues), found.family
    check_study(sites, whole.size, options, plan_for(whole, stated, options))
    names, keys = (
        dict(zip(sites, found.pvalues, strict=True)),
        {site: X25519PrivateKey.generate() for site in sites},
    )
    counts = sum(whole_rows(each).astype(np.int16) for each in found.pvalues.values())
    rows = np.flatnonzero(counts >= FEWEST_MASKED)
    if not len(rows):
        raise FedfwerError(
            f"no hypothesis has results at {FEWEST_MASKED} sites, which masks need; use --report full."
        )
    n_dropped, kept = whole.n_listed - len(rows), rows if len(rows) < whole.n_listed else slice(None)
    family = replace(whole.picked(rows), size=whole.size - n_dropped) if n_dropped else whole

    def party(site: str) -> Party:
        evidence = found.pvalues[names[site]].take(kept)
        own = np.flatnonzero(has := whole_rows(evidence))
        error = typical_error(family, evidence, own)
        return Party.of(
            site, public_key(keys[site]), has, error, has_frequencies=has_frequencies(evidence, own)
        )

    protocol = masked_protocol(list(map(party, sites)), family, options, always, stated)

    def report_of(site: str) -> Report:
        return first_report(
            protocol, site, *prepared(protocol, site, found.pvalues[names[site]].take(kept)), keys[site]
        )

    result = combine(protocol, ReportsOnDemand(report_of, sites))
    dropped = (
        f"The family leaves out {counted(n_dropped, 'hypothesis', 'hypotheses')} that fewer than "
        f"{FEWEST_MASKED} sites have, as a masked study does."
    )
    warnings = [*found.warnings, *_unlisted_warnings(protocol), *([dropped] if n_dropped else [])]
    return replace(result, remarks=(*warnings, *result.remarks))


def _with_sizes(options: Mapping[str, Any], sizes: dict[str, float]) -> Mapping[str, Any]:
    if sizes and options.get("sample_sizes") is not None:
        if weights_of(options.get("statistic")):  # Each table's own sizes weight its rows all the same.
            return options
        raise FedfwerError("--n-column and --sample-sizes both give the sizes; leave one out.")
    return {**options, "sample_sizes": list(sizes.values())} if sizes else options


def _reports(protocol: Protocol, evidence_of: Callable[[str], PValues]) -> Collection[Report]:
    """Return every site's reports, of both rounds. A site's evidence is fetched for each, and not held in between."""

    def first_of(site: str) -> Report:
        evidence, warnings = prepared(protocol, site, evidence_of(site))
        only_cells = not protocol.procedure.sees_full_results(site)
        return first_report(protocol, site, evidence, warnings, checks_rounding=only_cells)

    if isinstance(protocol.procedure, OneRound) and protocol.procedure.encoding.weighted_by:
        return ReportsOnDemand(first_of, protocol.sites)  # Together they would be as large as the tables.
    reports = side_by_side(first_of, protocol.sites, protocol.family.n_listed)
    if not isinstance(protocol.procedure, TwoRounds):
        return reports
    request = request_for(protocol, reports)
    return reports + [
        second_report(protocol, site, controlled(protocol, site, evidence_of(site))[0], request)
        for site in protocol.sites
    ]


def _lost_to_rounding(result: Result, cautious: Result) -> list[str]:
    """Warn of the rejections that the same study loses on the upper ends of its rounded p-values."""
    lost = result.family.identifiers.filter(result.rejected & ~cautious.rejected)
    procedure = result.protocol.procedure
    if lost.is_empty():
        return []
    return [
        f"The {tested_values(procedure)} look rounded, and that could change {counted(len(lost), 'rejection')}: "
        f"{examples(lost)}. {rounding_remedy(procedure)}"
    ]


def _check_unlisted(family: Family, options: Mapping[str, Any]) -> None:
    """Refuse hypotheses that no site lists, where gaps are not allowed."""
    unlisted = family.size - family.n_listed
    if unlisted and options.get("rule") == "model-aware":
        raise FedfwerError(
            f"{unlisted:,} hypotheses of the family have no p-values, and the model-aware rule refuses gaps; "
            "list them all, or use the null-calibrated rule."
        )


def _unlisted_warnings(protocol: Protocol) -> list[str]:
    if protocol.family.n_listed < protocol.n_hypotheses and protocol.procedure.leaves_gaps_out:
        harm = "--missing available is not valid; use --missing conservative"
        if protocol.procedure.encoding.weighted_by:
            harm = "the weighted test is not valid; give every row"
        return [
            f"The tables list only part of the family. If a site chose its rows by their results, {harm}."
        ]
    return []
