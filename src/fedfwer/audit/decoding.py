"""The audit's own reading of a protocol's stored settings. A name that it has no proof for is refused here."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from flint import arb, fmpq
from msgspec.structs import replace

from fedfwer.audit.corrections import CORRECTIONS, Correction
from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.statistics import STATISTICS, Formula, PooledZ, Tail
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.errors import FedfwerError

_Proof = TypeVar("_Proof")


class ThresholdCalibrator:
    """A site's e-value is 1 / (the first cell's width) at a score of 1, and otherwise 0."""


class PowerCalibrator(NamedTuple):
    """A site's e-value is (1 - a) p^-a, where a is the `exponent`. Its score is Fisher's, -log p."""

    exponent: fmpq

    def tail(self, n_sites: int) -> Tail:
        """Return the reciprocal of the product of the e-values, as a function of the sum of scores."""
        return lambda x: (-n_sites * arb(1 - self.exponent).log() - self.exponent * x).exp()


class ScoreSum(NamedTuple):
    """One sum of the sites' scores, tested at its `share` of the level. `part` is empty unless there are several."""

    part: str
    share: fmpq
    unit: float
    cutoff: int | None
    maps: tuple[SiteMap, ...]


@dataclass(frozen=True, eq=False)
class DecodedStudy:
    """What a protocol's names mean. Only numbers and switches are read from the `stored` settings.

    `sides` has 1 if positive effects are tested, or the p-values as they come, and -1 if negative effects are.
    A mirrored study's sites send their signed z, or the cell of it. With `skips_gaps`, a gap is left out of a sum.
    """

    stored: Settings
    n_hypotheses: int
    sums: tuple[ScoreSum, ...]
    sides: tuple[int, ...]
    is_directed: bool
    is_mirrored: bool
    skips_gaps: bool
    calibrator: PowerCalibrator | ThresholdCalibrator | None
    _formula: Formula | None
    _correction: Correction | None

    @property
    def formula(self) -> Formula:
        """The formula that scores full p-values. A study without one must have stored scores."""
        if self._formula is None:
            known = [name for name, formula in STATISTICS.items() if formula]
            raise _no_proof("statistic for full p-values", self.stored.statistic, known)
        return self._formula

    @property
    def correction(self) -> Correction:
        """The correction, which every study has unless it has a policy."""
        if self._correction is None:
            raise _no_proof("correction", None, CORRECTIONS)
        return self._correction

    @property
    def pooled(self) -> PooledZ | None:
        """The formula, if the study is a weighted test."""
        return self._formula if isinstance(self._formula, PooledZ) else None

    @property
    def alpha(self) -> float:
        """The level that the correction is run at. A significance is Bonferroni's level for a family of one."""
        return self.stored.alpha if self.stored.significance is None else self.stored.significance

    @property
    def n_corrected(self) -> int:
        """The size of the family that the correction is run on."""
        return self.n_hypotheses if self.stored.significance is None else 1

    @property
    def level(self) -> fmpq:
        """The level at which a hypothesis is rejected whatever the others show: alpha/K, or the significance."""
        return shortest_decimal(self.alpha) / self.n_corrected

    @property
    def has_lone_pvalue(self) -> bool:
        """Whether the full data are one site's unsigned p-values, which stand as they are."""
        stored = self.stored
        is_full = stored.maps[0].report == "full" or bool(stored.follow_up)
        is_signed = stored.discrete or self.is_mirrored
        return len(stored.sites) == 1 and is_full and not is_signed and stored.statistic is not None


def decode(settings: Settings, n_hypotheses: int) -> DecodedStudy:
    calibrator = _calibrator(settings.calibrator)
    formula = _look_up("statistic", settings.statistic, STATISTICS)
    if settings.missing not in (None, "conservative", "available"):
        raise _no_proof("treatment of gaps", settings.missing, ["conservative", "available"])
    sides = _sides(settings.direction)
    return DecodedStudy(
        settings,
        n_hypotheses,
        _sums(settings),
        sides,
        is_directed=settings.direction is not None,
        is_mirrored=(len(sides) == 2 and not settings.discrete) or isinstance(formula, PooledZ),
        skips_gaps=settings.missing == "available",
        calibrator=calibrator,
        _formula=formula if calibrator is None else STATISTICS["fisher"],
        _correction=_look_up("correction", settings.correction, CORRECTIONS),
    )


def _sides(direction: str | None) -> tuple[int, ...]:
    match direction:
        case None | "greater":
            return (1,)
        case "less":
            return (-1,)
        case "either":
            return (1, -1)
        case _:
            raise _no_proof("direction", direction, ["greater", "less", "either"])


def _calibrator(name: str | None) -> PowerCalibrator | ThresholdCalibrator | None:
    match None if name is None else name.split(":"):
        case None:
            return None
        case ["threshold"]:
            return ThresholdCalibrator()
        case ["power", exponent]:
            with suppress(ValueError):
                if 0 < float(exponent) < 1:
                    return PowerCalibrator(shortest_decimal(float(exponent)))
    raise _no_proof("calibrator", name, ["threshold", "power:A with A between 0 and 1"])


def _sums(settings: Settings) -> tuple[ScoreSum, ...]:
    sums = []
    for part in settings.parts:
        maps = tuple(replace(each, scores=own) for each, own in zip(settings.maps, part.scores, strict=True))
        sums.append(ScoreSum(part.name, shortest_decimal(part.share), part.unit, part.cutoff, maps))
    return tuple(sums) or (ScoreSum("", fmpq(1), settings.unit, settings.cutoff, settings.maps),)


def _look_up(field: str, name: str | None, proofs: Mapping[str, _Proof]) -> _Proof | None:
    if name is not None and name not in proofs:
        raise _no_proof(field, name, proofs)
    return None if name is None else proofs[name]


def _no_proof(field: str, name: str | None, known: Collection[str]) -> FedfwerError:
    return FedfwerError(
        f"the protocol's {field} is {name!r}, but verify has a proof only for {', '.join(known)}; verify with "
        "the version of fedfwer that made the protocol, or make it again with `fedfwer init`."
    )
