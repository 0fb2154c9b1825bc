"""From the sites' enrolments to the sites, their sizes and the family, with what can be seen to be wrong so early."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from statistics import median_high
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedfwer.design.masks import Party
from fedfwer.study.checks import unit_warnings
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.family import Family
from fedfwer.study.options.sites import check_sites
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage
from fedfwer.support.text import counted, listing
from fedfwer.tables.options import TableOptions

if TYPE_CHECKING:
    from fedfwer.tables.joining.census import Census

_FEW = 1 / 3
"""Two lists share few hypotheses if those are less than this share of the shorter."""
_MOST_COMPARED = 2**22


class Member(NamedTuple):
    """What is kept of an enrolment. `bits` marks its hypotheses, packed eight to a byte."""

    site: str
    place: str
    checksum: str
    size: float | None
    standard_error: float | None
    n_listed: int
    n_named: int
    """How many of its names were already in the union."""
    has_positions: bool
    key: str | None
    has_frequencies: bool
    bits: Ints

    def has(self, size: int) -> Bools:
        return np.unpackbits(np.pad(self.bits, (0, -(-size // 8) - len(self.bits))), count=size).view(
            np.bool_
        )


@dataclass(frozen=True)
class Enrolled:
    """The enrolled sites, and the family of the hypotheses that at least `min_sites` of them have."""

    members: list[Member]
    family: Family
    min_sites: int
    has_coding: bool
    """Whether a stated family chose the effect alleles. If not, each is the first in the alphabet."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(each.site for each in self.members)

    def parties(self) -> Iterator[Party]:
        """Yield what a masked study fixes of each site."""
        if lacking := [each.place for each in self.members if each.key is None]:
            raise FedfwerError(
                f"--report masked needs every site's public key, and there is none in {listing(lacking)}. Have each "
                "enrol again with --key FILE."
            )
        for each in self.members:
            has = each.has(self.family.size)
            yield Party.of(
                each.site, str(each.key), has, each.standard_error, has_frequencies=each.has_frequencies
            )


def enrolled_from(
    enrolments: Iterable[Enrolment], stated: Family | None, min_sites: int, needs: TableOptions
) -> Enrolled:
    """Join the enrolments, which are gone through once. A `stated` family narrows, orders and codes them."""
    from fedfwer.tables.joining.census import open_census

    with open_census(stated, needs) as census:
        sites = _members(enrolments, census)
        if not 1 <= min_sites <= len(sites):
            raise FedfwerError(
                f"--min-sites is {min_sites}, but must lie between 1 and the {len(sites)} enrolled."
            )
        n_named = census.join([each.site for each in sites])
        sites = [each._replace(n_named=n_named[at], bits=census.bits[at]) for at, each in enumerate(sites)]
        counts = census.counts()
        warnings = _sharing_warnings(sites, counts, is_stated=stated is not None) + _unit_warnings(sites)
        warnings += _strand_warnings(sites, census) + _repeat_warnings(sites, census)
        if (family := census.narrow(min_sites)) is None:
            raise FedfwerError(
                " ".join([f"no hypothesis is at {min_sites} sites or more; lower --min-sites.", *warnings])
            )
    warnings += census.warnings
    sites = [each._replace(bits=bits) for each, bits in zip(sites, census.bits, strict=True)]
    notes = _notes(sites, family, len(counts) - family.size, min_sites, stated, needs)
    return Enrolled(sites, family, min_sites, stated is not None and stated.has_alleles, notes, warnings)


def _members(enrolments: Iterable[Enrolment], census: "Census") -> list[Member]:
    """Hand each enrolment's list to the census, and return the rest of it. Its hypotheses are marked later."""
    members: dict[str, Member] = {}
    with stage("Reading enrolments", len(enrolments) if hasattr(enrolments, "__len__") else 1) as advance:  # type: ignore[arg-type]
        for each in enrolments:
            _check_new(each, members)
            census.receive(each.family)
            members[each.site] = Member(
                each.site,
                each.place,
                each.checksum,
                each.size,
                each.standard_error,
                n_listed=each.family.size,
                n_named=0,
                has_positions="position" in each.family.variants,
                key=each.key,
                has_frequencies=each.has_frequencies,
                bits=np.zeros(0, np.uint8),
            )
            del each
            advance(1)
    check_sites(members)
    return list(members.values())


def _strand_warnings(sites: list[Member], census: "Census") -> list[str]:
    return [
        f"{sites[at].place} has {flips.n_flipped:,} of {flips.n_shared:,} shared variants on the other strand from "
        "the family, so the signs of its A/T and C/G variants are in doubt. Have it put its table on the forward "
        "strand, and enrol again; if it is on that already, the others are not."
        for at, flips in sorted(census.odd_strands.items())
    ]


def _repeat_warnings(sites: list[Member], census: "Census") -> list[str]:
    return [
        f"{site.place} has {counted(count, 'row')} that its report will leave out: each repeats the place of another "
        "row, of which one with an rs number is preferred, or could be either of two variants."
        for site, count in zip(sites, census.n_contested, strict=True)
        if count
    ]


def _check_new(enrolment: object, members: dict[str, Member]) -> None:
    if not isinstance(enrolment, Enrolment):
        raise FedfwerError(
            f"{enrolment!r} is not an enrolment; give an enrolment for every site, or only names."
        )
    if earlier := members.get(enrolment.site):
        raise FedfwerError(
            f"site {enrolment.site} is enrolled twice: {earlier.place} and {enrolment.place}. Give its latest "
            "enrolment alone; if they are two sites, one must enrol again with another --site."
        )


def _sharing_warnings(sites: list[Member], counts: Ints, *, is_stated: bool) -> list[str]:
    """Warn of each site that shares few hypotheses with the family, or with most other sites. Refuse one with none."""
    shares, warnings = _shares(sites, len(counts)), []
    for at, site in enumerate(sites):
        has = site.has(len(counts))
        n_in_family, n_elsewhere = int(np.count_nonzero(has)), int(np.count_nonzero(has & (counts > 1)))
        if is_stated and n_in_family < _FEW * min(site.n_listed, len(counts)):
            warnings.append(_few_shared(site, n_in_family, "the family"))
            is_alone = not n_in_family and not site.n_named
        elif len(sites) > 1 and median_high(np.delete(shares[at], at).tolist()) < _FEW:
            warnings.append(_few_shared(site, n_elsewhere, "any other site"))
            is_alone = not (n_elsewhere or is_stated or site.n_named)
        else:
            continue
        if is_alone:
            raise FedfwerError(f"{warnings[-1]} Or leave its enrolment out.")
    return warnings


def _few_shared(site: Member, n_shared: int, whom: str) -> str:
    fault = f"shares only {n_shared:,} of its {site.n_listed:,} hypotheses with {whom}"
    if n_shared >= _FEW * site.n_listed:
        fault = f"shares few of its {site.n_listed:,} hypotheses with most other sites"
    cause = "It may spell the names in another way, or belong to another study; if so, have it"
    if site.has_positions:
        cause = (
            "It may be on another genome build; if so, have it lift its positions over to the others', and"
        )
    return f"{site.place} {fault}. {cause} enrol again."


def _shares(sites: list[Member], size: int) -> Floats:
    """Return what each two sites share, as a share of the shorter list, in a sample of the hypotheses."""
    step = 1 + size * len(sites) // _MOST_COMPARED
    has = np.array([each.has(size)[::step] for each in sites], np.float32)
    both = has @ has.T
    return np.asarray(both / np.maximum(np.minimum.outer(both.diagonal(), both.diagonal()), 1))


def _unit_warnings(sites: list[Member]) -> list[str]:
    known = {
        each.site: each.standard_error * each.size**0.5 for each in sites if each.standard_error and each.size
    }
    if len(known) < 2:
        return []
    usual = np.exp(np.median(np.log(list(known.values()))))
    return unit_warnings(
        {site: each / usual for site, each in known.items()}, has_sizes=True, then="enrol again"
    )


def _notes(
    sites: list[Member],
    family: Family,
    n_dropped: int,
    min_sites: int,
    stated: Family | None,
    needs: TableOptions,
) -> list[str]:
    size = counted(family.size, "hypothesis", "hypotheses")
    notes = [f"the family has the {size} that at least {counted(min_sites, 'site')} enrolled."]
    if n_dropped:
        notes[0] += f" It leaves out {n_dropped:,}{'' if stated is None else ' of --family'}."
    if family.has_alleles and (stated is None or not stated.has_alleles):
        notes.append(
            "each effect allele is the first in the alphabet; a --family with alleles chooses others."
        )
    if lacking := [each.site for each in sites if each.size is None]:
        remedy = "; give --sample-sizes"
        if needs.weighted_by == "errors":
            remedy = ". Inverse variance itself needs no sizes"
        notes.append(f"no size was enrolled by {listing(lacking)}, so no unit is checked there{remedy}.")
    return notes
