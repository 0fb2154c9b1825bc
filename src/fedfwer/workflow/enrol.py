"""The site's step before there is a protocol: say which hypotheses it can report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedfwer.site.enrolling import enrolment_of
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.options.sites import check_sites
from fedfwer.tables.options import TableOptions

if TYPE_CHECKING:
    from fedfwer.tables.gathering import Gathered

_NEEDS = TableOptions(need_estimates=True)


def enrol(
    site: str,
    pvalues: Any = None,
    *,
    effects: Any = None,
    standard_errors: Any = None,
    sizes: Any = None,
    unfiltered: bool = False,
) -> Enrolment:
    """List the hypotheses that a site can report, for `make_protocol`. The list holds none of its results.

    Parameters
    ----------
    site
        The name that the protocol will give this site.
    pvalues, effects, standard_errors, sizes
        As for `make_report`, but the rows must have names: a table from `read_table`, mappings or labelled series.
    unfiltered
        Confirm that no row was left out for its result, although nearly all the p-values are small.

    Examples
    --------
    >>> enrol("A", {"y": 0.6, "x": 0.01, "z": None}).hypotheses
    ['x', 'y']
    """
    from fedfwer.tables.objects import Passed, gather_site

    (site,) = check_sites([site])
    needs = _NEEDS if pvalues is not None else replace(_NEEDS, weighted_by="errors")
    found = gather_site(Passed(pvalues, effects, standard_errors, sizes), needs, site=site, family=None)
    return _enrolment(site, found, unfiltered=unfiltered)


def enrol_table(
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
    *,
    unfiltered: bool,
) -> Enrolment:
    """Make one site's enrolment from its file. `flags` are the table options, by their Python names."""
    from fedfwer.tables.gathering import read_site

    (site,) = check_sites([site])
    found = read_site(source, _NEEDS.with_flags(flags), site=site, family=None)
    tell_notes(found.notes)
    return _enrolment(site, found, unfiltered=unfiltered)


def _enrolment(site: str, found: "Gathered", *, unfiltered: bool) -> Enrolment:
    return enrolment_of(
        site, found.family, found.pvalues.popitem()[1], found.warnings, is_unfiltered=unfiltered
    )
