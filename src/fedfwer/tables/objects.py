"""Python's way to the three stages: arrays, frames, mappings, and the `Evidence` that `read_table` returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

from fedfwer.study.family import Family
from fedfwer.study.options.sites import check_sites
from fedfwer.study.pvalues import PValues
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.objects import labels_of
from fedfwer.tables.evidence.sites import evidence_of
from fedfwer.tables.families import family_of
from fedfwer.tables.gathering import Gathered, Reading, by_name_or_position, joined
from fedfwer.tables.joining.join import Join
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log
from fedfwer.tables.roles.objects import Given, listing_of, sites_of


class Passed(NamedTuple):
    """What a caller passed: for one site, or in the same shape for all."""

    pvalues: Any
    effects: Any = None
    standard_errors: Any = None


def gather_site(passed: Passed, options: TableOptions, *, site: str, family: Family) -> Gathered:
    """One site's evidence, in the family's order."""
    if isinstance(passed.pvalues, Evidence):
        _check_nothing_beside(passed)
        reading = passed.pvalues.reading(options, family, site)
    else:
        _check_effects(passed, options)
        given = [None if each is None else Given(each, labels_of(each)) for each in passed]
        reading = _reading(site, given, options, family)
    return joined([reading], Join(family, options, has_all_sites=False))


def gather_unnamed(passed: Passed, options: TableOptions, name: str) -> PValues:
    """Evidence that belongs to no family, such as a pilot's."""
    _check_effects(passed, options)
    given = [None if each is None else Given(each, labels_of(each)) for each in passed]
    return _reading(name, given, options, None).sites[0].pvalues[name]


def gather_sites(
    passed: Passed,
    options: TableOptions,
    sites: Sequence[str] | None,
    hypotheses: Any,
    n_hypotheses: int | None,
) -> Gathered:
    """Every site's evidence, in the order of `hypotheses`, or else of the rows or the union of their labels."""
    sites = None if sites is None else check_sites(sites)
    if (tables := _tables_in(passed.pvalues, sites)) is not None:
        _check_nothing_beside(passed)
        family, size = _stated(hypotheses, n_hypotheses, options, are_labelled=True)

        def attempt(options: TableOptions) -> Gathered:
            readings = (each.reading(options, family, site) for site, each in tables)
            return joined(readings, Join(family, options), size)

        return attempt(options) if family else by_name_or_position(attempt, options)

    _check_effects(passed, options)
    columns = sites_of(passed.pvalues, sites, hypotheses, "pvalues")
    beside = [
        {} if each is None else sites_of(each, list(columns), (), name)
        for name, each in zip(passed._fields[1:], passed[1:], strict=True)
    ]
    plain = [site for site, given in columns.items() if given.labels is None]
    family, size = _stated(hypotheses, n_hypotheses, options, are_labelled=len(plain) < len(columns))
    is_stated = hypotheses is not None or n_hypotheses is not None
    if family is None and len(plain) == len(columns):
        family = _sized(Family(max(_length(given.values) for given in columns.values())), size)
    elif family is None and plain:
        raise FedfwerError(
            f"site {plain[0]}: its rows have no labels, but another site's have. Label them all, or give "
            "the family's names as `hypotheses`."
        )
    is_named = hasattr(type(passed.pvalues), "columns") or isinstance(passed.pvalues, Mapping)
    shape = "wide" if sites is None and is_named else ""
    readings = (
        _reading(site, [given, *(each.get(site) for each in beside)], options, family, shape)
        for site, given in columns.items()
    )
    return joined(readings, Join(family, options), size, is_stated=is_stated)


def _reading(
    site: str, given: Sequence[Given | None], options: TableOptions, family: Family | None, shape: str = ""
) -> Reading:
    log = Log()
    site_table = replace(listing_of(site, given, family, log), shape=shape)
    return Reading([evidence_of(site_table, options, log)], log)


def _tables_in(pvalues: Any, sites: Sequence[str] | None) -> list[tuple[str | None, Evidence]] | None:
    """The tables from `read_table` that were passed, each with its site's name unless it gives its own."""
    if isinstance(pvalues, Evidence):
        return [(site, pvalues) for site in sites] if sites else [(None, pvalues)]
    values = (
        pvalues.values()
        if isinstance(pvalues, Mapping)
        else pvalues
        if isinstance(pvalues, list | tuple)
        else ()
    )
    if not any(isinstance(each, Evidence) for each in values):
        return None
    if not all(isinstance(each, Evidence) for each in values):
        raise FedfwerError(
            "pvalues: some sites come from read_table and some do not; give them all in one way."
        )
    if isinstance(pvalues, Mapping):
        named = dict(zip(check_sites(pvalues), values, strict=True))
        if unknown := [site for site in sites or () if site not in named]:
            raise FedfwerError(
                f"pvalues: there is no site {unknown[0]!r}; `sites` picks among {list(named)}."
            )
        return [(site, named[site]) for site in sites or named]
    if sites is not None and len(sites) != len(pvalues):
        raise FedfwerError(f"there are {len(pvalues):,} tables for {len(sites):,} sites; give one for each.")
    return [(sites[at] if sites else None, each) for at, each in enumerate(pvalues)]


def _stated(
    hypotheses: Any, size: int | None, options: TableOptions, *, are_labelled: bool
) -> tuple[Family | None, int | None]:
    """The family, or else its size, as far as the caller gave them. A count does not stop a join by name."""
    if hypotheses is None:
        return None, size
    if are_labelled and isinstance(hypotheses, Integral):
        return None, int(hypotheses) if size is None else size
    return _sized(family_of(hypotheses, options), size), None


def _sized(family: Family, size: int | None) -> Family:
    return family if size in (None, family.size) else Family(size or 0, family.identifiers, family.variants)


def _length(values: Any) -> int:
    return len(values) if isinstance(values, Iterable) and getattr(values, "ndim", 1) else 1  # type: ignore[arg-type]


def _check_effects(passed: Passed, options: TableOptions) -> None:
    if options.need_effects and passed.effects is None:
        raise FedfwerError("a direction needs the sign of each effect; give effects.")
    if passed.effects is not None and not options.uses_effects:
        raise FedfwerError(
            "effects are used only when the study has a direction or a second round; leave them out."
        )
    if passed.standard_errors is not None and (passed.effects is None or not options.need_estimates):
        raise FedfwerError(
            "standard_errors are used only with effects, in a study with follow_up; leave them out."
        )


def _check_nothing_beside(passed: Passed) -> None:
    if passed.effects is not None or passed.standard_errors is not None:
        raise FedfwerError(
            "a table from read_table brings its own effects; pick them there with effect_column."
        )
