"""The audit's own reading of a protocol's stored settings. A name that it has no proof for is refused here."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from flint import arb, ctx, fmpq
from msgspec.structs import replace

from fedfwer.audit.corrections import CORRECTIONS, Correction
from fedfwer.audit.exact import parse_number, shortest_decimal
from fedfwer.audit.known import refuse_unknown
from fedfwer.audit.plans import FixedSequence, Graph, Weighted
from fedfwer.audit.statistics import STATISTICS, Fisher, Formula, InverseVariance, PooledZ, Tail
from fedfwer.study.family import Family
from fedfwer.study.settings import Settings, SiteMap, StoredGraph
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError

_Proof = TypeVar("_Proof")
CORRECTION_NAMES = (*CORRECTIONS, "fixed-sequence", "graph")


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
class Margins:
    """Each hypothesis's null value on the scale of the effects, as a float. That of a ratio is its logarithm."""

    values: Floats
    are_logarithms: bool

    def errors(self, rows: Ints) -> Floats:
        """Return how far these floats, or a site's, may be from the margins that the protocol states.

        An error of d in a margin moves each z by d times its weight, and so the pooled z by d |w|.
        """
        return np.asarray(2.0**-50 * (np.abs(self.values[rows]) + self.are_logarithms))


@dataclass(frozen=True, eq=False)
class DecodedStudy:
    """What a protocol's names mean. Only numbers and switches are read from the `stored` settings.

    `sides` has 1 if positive effects are tested, or the p-values as they come, and -1 if negative effects are.
    A mirrored study's sites send their signed z, or the cell of it unless signs are withheld. With `skips_gaps`, a gap
    is left out of a sum.
    """

    stored: Settings
    n_hypotheses: int
    sums: tuple[ScoreSum, ...]
    sides: tuple[int, ...]
    is_directed: bool
    is_mirrored: bool
    skips_gaps: bool
    calibrator: PowerCalibrator | ThresholdCalibrator | None
    margins: Margins | None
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
            raise _no_proof("correction", None, CORRECTION_NAMES)
        return self._correction

    @property
    def has_mirrored_cells(self) -> bool:
        """Whether the cells are those of the signed z, which the negative side reads backwards."""
        return self.is_mirrored and not self.stored.withhold_signs

    @property
    def halves_pvalues(self) -> bool:
        """Whether a full result has a two-sided p-value, of which the side with its sign tests one half."""
        return self.is_mirrored or (self.stored.withhold_signs and not self.stored.discrete)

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
        """Alpha/K, or the significance. Unless a plan shares out alpha, it rejects whatever the others show."""
        return shortest_decimal(self.alpha) / self.n_corrected

    @property
    def has_lone_pvalue(self) -> bool:
        """Whether the full data are one site's unsigned p-values, which stand as they are."""
        stored = self.stored
        is_full = (stored.maps[0].report == "full" and stored.masks is None) or bool(stored.follow_up)
        is_signed = stored.discrete or self.halves_pvalues
        return len(stored.sites) == 1 and is_full and not is_signed and stored.statistic is not None


def decode(settings: Settings, family: Family) -> DecodedStudy:
    """Return what a protocol means, or refuse it if the audit has no proof for some part of it."""
    refuse_unknown(settings, family)
    calibrator = _calibrator(settings.calibrator)
    formula = _look_up("statistic", settings.statistic, STATISTICS)
    if settings.missing not in (None, "conservative", "available"):
        raise _no_proof("treatment of gaps", settings.missing, ["conservative", "available"])
    sides = _sides(settings.direction)
    study = DecodedStudy(
        settings,
        family.size,
        _sums(settings),
        sides,
        is_directed=settings.direction is not None,
        is_mirrored=(len(sides) == 2 and not settings.discrete) or isinstance(formula, PooledZ),
        skips_gaps=settings.missing == "available",
        calibrator=calibrator,
        margins=_margins(settings, family),
        _formula=formula if calibrator is None else STATISTICS["fisher"],
        _correction=_correction(settings, family),
    )
    _refuse_other_uses(study, family)
    return study


def _refuse_other_uses(study: DecodedStudy, family: Family) -> None:
    """Refuse an option in any study but those for which its proof was written."""
    stored = study.stored
    is_calibrated = stored.policy is None and study.calibrator is None
    if "weight" in family.stated or stored.graph or stored.correction == "fixed-sequence":
        is_planned = is_calibrated and stored.significance is None and family.n_listed == family.size
        _require(is_planned, "weights, an order or a graph", "on the p-values of a whole family, at alpha")
    if study.margins:
        is_one_sided = is_calibrated and isinstance(study.pooled, InverseVariance) and len(study.sides) == 1
        _require(is_one_sided, "margins", "under inverse variance in one direction")
    if stored.withhold_signs:
        is_followed_up = is_calibrated and study.is_directed and bool(stored.follow_up)
        _require(is_followed_up, "withheld signs", "with a direction and a second round")
    if stored.masks is not None:
        is_full = all(each.report == "full" and each.weight and not each.scores for each in stored.maps)
        is_one_sum = (
            is_calibrated and is_full and not (stored.follow_up or stored.parts or stored.replicability)
        )
        _require(is_one_sum, "masks", "on one round of full results, without replicability")
        is_unsigned_fisher = isinstance(study.formula, Fisher) and not study.is_directed
        _require(
            is_unsigned_fisher or bool(study.pooled), "masks", "under a weighted test or unsigned fisher"
        )


def _require(holds: bool, option: str, use: str) -> None:
    if not holds:
        raise FedfwerError(
            f"verify has a proof for {option} only {use}; make the protocol again with `fedfwer init`."
        )


def _correction(settings: Settings, family: Family) -> Correction | None:
    name = settings.correction
    if name is not None and name not in CORRECTION_NAMES:
        raise _no_proof("correction", name, CORRECTION_NAMES)
    _require((name == "graph") == (settings.graph is not None), "a graph", "with the correction of that name")
    if "weight" in family.stated:
        _require(name in ("bonferroni", "holm"), "weights", "under bonferroni or holm")
        return Weighted(family.numbers["weight"], is_single_step=name == "bonferroni")
    if settings.graph is not None:
        return _graph(settings.graph)
    return FixedSequence() if name == "fixed-sequence" else _look_up("correction", name, CORRECTIONS)


def _graph(stored: StoredGraph) -> Graph:
    def share(text: str) -> fmpq:
        if (value := parse_number(text)) is None:
            raise _no_proof("share in the graph", text, ["a decimal or a fraction"])
        return value

    weights, *transitions = ([share(text) for text in row] for row in (stored.weights, *stored.transitions))
    return Graph(weights, transitions)


def _margins(settings: Settings, family: Family) -> Margins | None:
    if "margin" not in family.stated:
        return None
    values, are_ratios = family.numbers["margin"], settings.measure is not None
    if are_ratios:
        distinct, places = np.unique(values, return_inverse=True)
        with ctx.workprec(64):
            values = np.array([float(arb(each).log()) for each in distinct.tolist()])[places]
    _require(bool(np.isfinite(values).all()), "margins", "if each is a number, and each ratio is positive")
    return Margins(values, are_ratios)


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
