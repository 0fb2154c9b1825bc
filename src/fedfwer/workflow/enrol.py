"""The site's step before there is a protocol: say which hypotheses it can report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedfwer.files.atomic import PathLike
from fedfwer.site.enrolling import enrolment_of
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.options.sites import check_sites
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions

if TYPE_CHECKING:
    from fedfwer.files.keys import Key
    from fedfwer.tables.gathering import Gathered


def enrol(
    site: str,
    pvalues: Any = None,
    *,
    effects: Any = None,
    standard_errors: Any = None,
    sizes: Any = None,
    frequencies: Any = None,
    key: PathLike | None = None,
    unfiltered: bool = False,
) -> Enrolment:
    """List the hypotheses that a site can report, for `make_protocol`. The list holds none of its results.

    Parameters
    ----------
    site
        The name that the protocol will give this site.
    pvalues, effects, standard_errors, sizes, frequencies
        As for `make_report`, but the rows must have names: a table from `read_table`, mappings or labelled series.
    key
        For a masked study: the file in which to make the site's private key. The public one is enrolled.
    unfiltered
        Confirm that no row was left out for its result, although nearly all the p-values are small.

    Examples
    --------
    >>> enrol("A", {"y": 0.6, "x": 0.01, "z": None}).hypotheses
    ['x', 'y']
    """
    from fedfwer.tables.objects import Passed, gather_site

    (site,) = check_sites([site])
    own = _key(key, [pvalues.table.place] if isinstance(pvalues, Evidence) else [])
    needs = replace(_needs(own), weighted_by="errors" if pvalues is None else None)
    found = gather_site(
        Passed(pvalues, effects, standard_errors, sizes, frequencies), needs, site=site, family=None
    )
    return _enrolment(site, found, own, unfiltered=unfiltered)


def enrol_table(
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
    key: str | None,
    *,
    unfiltered: bool,
) -> Enrolment:
    """Make one site's enrolment from its file. `flags` are the table options, by their Python names."""
    from fedfwer.tables.gathering import read_site

    (site,), own = check_sites([site]), _key(key, [source])
    found = read_site(source, _needs(own).with_flags(flags), site=site, family=None)
    tell_notes(found.notes)
    return _enrolment(site, found, own, unfiltered=unfiltered)


def _key(path: PathLike | None, also_beside: list[str]) -> "Key | None":
    from fedfwer.files.keys import Key

    return None if path is None else Key.for_enrolment(path, also_beside)


def _needs(key: "Key | None") -> TableOptions:
    return TableOptions(need_estimates=True, is_enrolling=True, is_masked=key is not None)


def _enrolment(site: str, found: "Gathered", key: "Key | None", *, unfiltered: bool) -> Enrolment:
    """Return the enrolment. A new key is saved only once there is one."""
    evidence, public = found.pvalues.popitem()[1], None if key is None else key.public
    made = enrolment_of(site, found.family, evidence, found.warnings, is_unfiltered=unfiltered, key=public)
    if key is None:
        return made
    key.save()
    return replace(made, remarks=(*made.remarks, *key.warnings))
