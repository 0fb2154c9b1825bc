"""The planner's step: fix the analysis before any data is seen."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from os import PathLike
from typing import Any, Unpack, cast

from msgspec.structs import replace

from fedfwer.design.analysis_plan import NOT_STATED, Stated, plan_for
from fedfwer.design.enrolled import Enrolled, enrolled_from
from fedfwer.design.masks import Party, fewest_sites, with_masks
from fedfwer.design.options import StudyOptions
from fedfwer.design.resolve import resolve
from fedfwer.design.study import check_study
from fedfwer.files.checks import check_family, check_form
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.family import Family, clean_identifiers, examples
from fedfwer.study.options.maps import is_masked
from fedfwer.study.options.sites import check_sites
from fedfwer.study.options.weights import weights_of
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import FEWEST_MASKED
from fedfwer.support.text import listing
from fedfwer.tables.options import TableOptions


def make_protocol(
    sites: Sequence[str] | Iterable[Enrolment],
    hypotheses: int | Iterable[object] | PathLike[str] | None = None,
    *,
    min_sites: int | None = None,
    always: Iterable[object] | PathLike[str] | None = None,
    **options: Unpack[StudyOptions],
) -> Protocol:
    """Fix a study: its sites, its family, each site's cells, and the rule that will decide it.

    Parameters
    ----------
    sites
        The sites' names; or their enrolments, which also give their sizes and the family.
    hypotheses
        The hypotheses' names, or their number, in which case they are named 1 to K. A file as for `--family`, a
        frame, or a table from `read_table` also gives their alleles and positions. Beside enrolments it is optional,
        and narrows, orders and codes their hypotheses.
    min_sites
        With enrolments: keep the hypotheses that at least so many sites have. The default is 1, or 3 under masks.
    always
        With `follow_up`: the names, or a file of them, that are on every list.
    **options
        The study options of docs/commands.md, such as `alpha`, `report`, `rule` and `alternative`.

    Examples
    --------
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=5, report="unanimity")
    >>> [round(edges[0], 6) for edges in protocol.edges]
    [0.1, 0.1]
    """
    given, are_enrolments = _peeked(sites)
    family = (
        Family(hypotheses) if type(hypotheses) is int else None
    )  # It does without Polars, which loads slowly.
    if family is None and (hypotheses is not None or not are_enrolments):
        from fedfwer.tables.objects import family_of

        family = family_of(hypotheses, TableOptions.of({}, {**options, "enrolments": are_enrolments}))
    stated = Stated(family, hypotheses)
    if are_enrolments:
        return protocol_of_enrolled(
            join_enrolments(given, family, min_sites, options), options, always, stated
        )
    return protocol_for(given, cast("Family", family), options, always, stated, min_sites)


def _peeked(sites: Any) -> tuple[Any, bool]:
    """Return the sites, of which a generator has lost none, and whether the first is an enrolment."""
    if isinstance(sites, Enrolment):
        return [sites], True
    if isinstance(sites, str) or not isinstance(sites, Iterable):
        return sites, False
    rest = iter(sites.values() if isinstance(sites, Mapping) else sites)
    first = [each for each in (next(rest, None),) if each is not None]
    are_enrolments = bool(first) and isinstance(first[0], Enrolment)
    return chain(first, rest) if are_enrolments or rest is sites else sites, are_enrolments


def join_enrolments(
    enrolments: Iterable[Enrolment], stated: Family | None, min_sites: Any, options: Mapping[str, Any]
) -> Enrolled:
    needs = TableOptions.of({}, options)
    return enrolled_from(enrolments, stated, fewest_sites(min_sites, is_masked=needs.is_masked), needs)


def protocol_for(
    sites: Sequence[str] | str,
    family: Family,
    options: Mapping[str, Any],
    always: Any = None,
    stated: Stated = NOT_STATED,
    min_sites: Any = None,
) -> Protocol:
    if min_sites is not None:
        raise FedfwerError("--min-sites has no effect without enrolments; leave it out.")
    if is_masked(options.get("report")):
        raise FedfwerError(
            "--report masked needs each site's public key. Have each run `fedfwer enrol TABLE --key FILE`, and give "
            "the enrolments in place of the sites' names."
        )
    return _checked(*_resolved(sites, family, options, always, stated))


def masked_protocol(
    parties: Sequence[Party], family: Family, options: Mapping[str, Any], always: Any, stated: Stated
) -> Protocol:
    family, settings = _resolved([each.site for each in parties], family, options, always, stated)
    return _checked(family, replace(with_masks(settings, parties), min_sites=FEWEST_MASKED))


def protocol_of_enrolled(
    enrolled: Enrolled, options: Mapping[str, Any], always: Any, stated: Stated
) -> Protocol:
    """Return the protocol of the enrolled sites. Their sizes serve, unless the options give others, or weights."""
    members, family = enrolled.members, enrolled.family
    if family.has_alleles and not enrolled.has_coding and options.get("direction") in ("greater", "less"):
        raise FedfwerError(
            f"--direction {options['direction']} needs to know which allele's effect is meant, and enrolments do not "
            "say; give a --family with the effect alleles, or use --direction either."
        )
    if weights_of(options.get("statistic")) == "errors" and (
        lacking := [each.place for each in members if each.standard_error is None]
    ):
        raise FedfwerError(
            f"--statistic inverse-variance needs standard errors, and the table of {listing(lacking)} had none. "
            "Have it enrol again with --se-column, or use --statistic sample-size."
        )
    if (
        is_masked(options.get("report"))
        and options.get("sample_sizes") is not None
        and all(each.size for each in members)
    ):
        raise FedfwerError(
            "under masks the enrolled sizes say how much each site discloses; leave --sample-sizes out."
        )
    if options.get("sample_sizes") is None and options.get("weights") is None:
        lacking = [each.site for each in members if each.size is None]
        if lacking and weights_of(options.get("statistic")) == "sizes":
            raise FedfwerError(
                f"--statistic sample-size needs every site's size, and none was enrolled by {listing(lacking)}; give "
                "--sample-sizes, or have them enrol again with --n-column."
            )
        options = options if lacking else {**options, "sample_sizes": [each.size for each in members]}
    if options.get("correction") == "fixed-sequence" and stated.family is None:
        raise FedfwerError(
            "--correction fixed-sequence needs the plan's order, and enrolments have none; give --family."
        )
    family, settings = _resolved(enrolled.sites, family, options, always, stated)
    if settings.masks is not None:
        settings = with_masks(settings, enrolled.parties())
    warnings = (*enrolled.warnings, *settings.warnings)
    checksums = tuple(each.checksum for each in members)
    return _checked(
        family, replace(settings, enrolments=checksums, min_sites=enrolled.min_sites, warnings=warnings)
    )


def _resolved(
    sites: Sequence[str] | str, family: Family, options: Mapping[str, Any], always: Any, stated: Stated
) -> tuple[Family, Settings]:
    """Return the family with what its plan states, and the settings."""
    plan = plan_for(family, stated, options)
    study = check_study(check_sites(sites), family.size, options, plan)
    places = () if always is None else _places_of(always, family, study.follow_up)
    return plan.stated_in(family), replace(resolve(study), always=places)


def _checked(family: Family, settings: Settings) -> Protocol:
    """Return the protocol. Nothing is run that a reader of its file would refuse."""
    check_form(settings, family.size)
    check_family(protocol := Protocol(family, settings))
    return protocol


def _places_of(always: Any, family: Family, follow_up: int | None) -> tuple[int, ...]:
    """Return the places in the family, from 1, of the names that are on every list."""
    if follow_up is None:
        raise FedfwerError(
            "--always has no effect in a study of one round; leave it out, or add --follow-up N."
        )
    place = "always"
    if isinstance(always, str | PathLike):
        from fedfwer.tables.families import read_names

        place, always = os.fspath(always), read_names(os.fspath(always), family)
    names = clean_identifiers(always if isinstance(always, Iterable) else [always]).unique(
        maintain_order=True
    )
    is_named = family.identifiers.is_in(names.implode())
    if len(
        outside := names.filter(~names.is_in(family.identifiers.filter(is_named).implode()).fill_null(False))
    ):
        raise FedfwerError(
            f"{place}: {examples(outside)} is not in the family, which has {examples(family.identifiers)}. --always "
            "names hypotheses of the family; correct the name, or leave it out."
        )
    if len(names) > follow_up:
        raise FedfwerError(
            f"{place} has {len(names):,} names, and they count towards --follow-up, which is {follow_up:,}; raise that."
        )
    return tuple((is_named.arg_true() + 1).to_list())
