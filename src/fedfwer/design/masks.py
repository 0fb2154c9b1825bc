"""What a masked protocol fixes of each site: its public key, and which hypotheses it will add to."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from fedfwer.study.enrolment import coverage_of
from fedfwer.study.options.weights import weights_of
from fedfwer.study.settings import Masks, Settings
from fedfwer.support.arrays import Bools
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import FEWEST_MASKED
from fedfwer.support.numbers import parse_whole
from fedfwer.support.text import listing


class Party(NamedTuple):
    site: str
    key: str
    n_reported: int
    coverage: str
    error: float | None
    has_frequencies: bool

    @classmethod
    def of(cls, site: str, key: str, has: Bools, error: float | None, *, has_frequencies: bool) -> Self:
        """Return the party that `has` the marked hypotheses of the family."""
        return cls(site, key, int(np.count_nonzero(has)), coverage_of(has), error, has_frequencies)


def fewest_sites(given: Any, *, is_masked: bool) -> int:
    """Return the value of --min-sites."""
    least = FEWEST_MASKED if is_masked else 1
    fewest = least if given is None else parse_whole(given, "--min-sites")
    if is_masked and fewest < least:
        raise FedfwerError(
            f"--min-sites is {fewest}, but the totals of two sites give away both; under --report masked it must be "
            f"{least} or more."
        )
    return fewest


def with_masks(settings: Settings, given: Iterable[Party]) -> Settings:
    parties, has_errors = list(given), weights_of(settings.statistic) == "errors"
    keys = [each.key for each in parties]
    if sharing := [each.site for each in parties if keys.count(each.key) > 1]:
        raise FedfwerError(
            f"sites {listing(sharing)} enrolled the same key; each must enrol with a --key of its own."
        )
    if idle := [each.site for each in parties if not each.n_reported]:
        raise FedfwerError(f"no hypothesis of the family is at {listing(idle)}; leave that site out.")
    masks = Masks(
        keys=tuple(keys),
        counts=tuple(each.n_reported for each in parties),
        coverage=tuple(each.coverage for each in parties),
        errors=tuple(each.error or 0.0 for each in parties) if has_errors else (),
        frequencies=bool(weights_of(settings.statistic)) and all(each.has_frequencies for each in parties),
    )
    return replace(settings, masks=masks)
