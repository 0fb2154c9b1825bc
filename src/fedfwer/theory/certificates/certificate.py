"""A proved claim, with the evidence that lets anyone check it again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from fedfwer.audit.exact import to_fraction
from fedfwer.theory.certificates.document import Json, Node, read_document, write_document
from fedfwer.theory.certificates.model import Model
from fedfwer.theory.certificates.verify import verify_certificate


@dataclass(frozen=True)
class Certificate:
    """A claim that the checker has accepted. Its numbers are exact fractions.

    Attributes
    ----------
    kind
        "thresholds" or "multipliers". The other kind's attributes are None.
    claim
        The claim in plain words.
    n_hypotheses, n_sites, alternative, alpha, prior
        The study. `prior` has the weights on 1 to K false hypotheses.
    lower, upper
        The best power of any valid rule on threshold reports lies between these.
    thresholds
        Each site's threshold, at which a stored rule attains `lower`.
    box
        The ends of each multiplier. Every minimizer of the oracle's dual lies within them.
    margins
        By name, how far each inequality of the active-kink witness is from failing anywhere in the box.
        None where no witness was found.
    window
        Under a mixed prior, the range of the smaller likelihood ratio on which the witness holds.
    """

    kind: Literal["thresholds", "multipliers"]
    claim: str = field(repr=False)
    n_hypotheses: int
    n_sites: int
    alternative: str
    alpha: Fraction
    prior: tuple[Fraction, ...]
    lower: Fraction | None
    upper: Fraction | None
    thresholds: tuple[Fraction, Fraction] | None
    box: tuple[tuple[Fraction, Fraction], ...] | None
    window: tuple[Fraction, Fraction] | None
    _text: str = field(repr=False)

    @property
    def margins(self) -> dict[str, Fraction] | None:
        stated = _stated(read_document(self._text), "margins")
        if stated is None or not isinstance(stated.value, dict):
            return None
        return {name: to_fraction(stated[name].number()) for name in stated.value}

    def to_json(self) -> str:
        """The claim and its evidence, as `verify_certificate` reads them."""
        return self._text

    def __str__(self) -> str:
        return self.claim


def issue(
    kind: Literal["thresholds", "multipliers"], model: Model, fields: Mapping[str, Json]
) -> Certificate:
    """Write a certificate, put it through the checker, and read the attributes back from the checked text."""
    text = write_document(kind, {**model.to_fields(), **fields})
    verdict = verify_certificate(text)
    if not verdict.holds:
        raise RuntimeError(
            f"fedfwer built a certificate that fails its own check; please report it.\n{verdict}"
        )
    document = read_document(text)
    lower, upper, thresholds, box, window = (
        _stated(document, name) for name in ("lower", "upper", "thresholds", "box", "window")
    )
    return Certificate(
        kind=kind,
        claim=verdict.claim,
        n_hypotheses=model.n_hypotheses,
        n_sites=model.n_sites,
        alternative=model.alternative,
        alpha=to_fraction(model.alpha),
        prior=tuple(map(to_fraction, model.prior)),
        lower=None if lower is None else to_fraction(lower.number()),
        upper=None if upper is None else to_fraction(upper.number()),
        thresholds=None if thresholds is None else _pair(thresholds),
        box=None if box is None else tuple(map(_pair, box.items(2))),
        window=None if window is None else _pair(window),
        _text=text,
    )


def _stated(document: Node, name: str) -> Node | None:
    return document[name] if name in document and document[name].value is not None else None


def _pair(node: Node) -> tuple[Fraction, Fraction]:
    first, second = node.pair()
    return to_fraction(first), to_fraction(second)
