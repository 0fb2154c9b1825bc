"""What an analysis controls, and what that rests on, in plain words."""

from dataclasses import dataclass
from fractions import Fraction

from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import show

FALSE_DISCOVERY = ("bh", "by", "e-bh")
_POSITIVE = {
    "hochberg": "the hypotheses are independent or positively dependent (Simes' inequality holds)",
    "hommel": "the hypotheses are independent or positively dependent (Simes' inequality holds)",
    "bh": "the hypotheses are independent or positively dependent (PRDS)",
}


@dataclass(frozen=True)
class Guarantee:
    claim: str
    assumptions: tuple[str, ...]
    caveats: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.claim, f"It assumes that: {'; '.join(self.assumptions)}.", *self.caveats])


def guarantee_of(settings: Settings) -> Guarantee:
    assumptions = [
        "the sites are independent",
        "the family and the design were fixed before the data were seen",
    ]
    caveats = ["A rejection means an effect at one site at least, not at every site."]
    if settings.policy is None:
        claim = _calibrated(settings, assumptions, caveats)
    else:
        claim = _model_aware(settings, assumptions, caveats)
    if settings.direction and not settings.discrete:
        assumptions.append(
            "each two-sided p-value is exactly uniform under a symmetric null (not discrete or conservative), "
            "and all sites code their effects alike"
        )
    if settings.genomic_control:
        claim = claim.replace("at most", "approximately at most").replace(" in finite samples", "")
        assumptions.append("each site's inflation factor, which is estimated, is right for every hypothesis")
    if settings.follow_up and settings.correction == "bh":
        assumptions.append("the second round is exact: nothing is left unresolved")
    if settings.parts:
        caveats.append(
            "The part that rejected a hypothesis is no claim about how many sites have the effect."
        )
    if settings.replicability:
        caveats.append(
            f"Separately, with probability at least {1 - settings.alpha:.12g}, every min_sites_with_effect is a "
            "true lower bound, under any dependence."
        )
    if any(each.report == "full" for each in settings.maps):
        caveats.append("Full reports disclose the p-values, and are not differential privacy.")
    elif settings.follow_up:
        caveats.append(
            f"The second round discloses up to {settings.follow_up:,} results in full. Few bits are not "
            "differential privacy."
        )
    else:
        caveats.append("Few bits are not differential privacy.")
    return Guarantee(claim, tuple(assumptions), tuple(caveats))


def _calibrated(settings: Settings, assumptions: list[str], caveats: list[str]) -> str:
    assumptions.insert(1, "each site's p-values are valid under the null")
    if settings.missing == "available":
        assumptions.append("gaps do not depend on the results")
    dependence = ", under any dependence between hypotheses"
    if settings.correction in _POSITIVE:
        assumptions.append(_POSITIVE[settings.correction])
        dependence = ""
    rate = "family-wise error rate (FWER)"
    if settings.correction in FALSE_DISCOVERY:
        rate = "false discovery rate (FDR)"
        caveats.insert(0, "The chance of any false rejection is not controlled.")
    return f"The {rate} is at most {show(settings.alpha)} in finite samples{dependence}."


def _model_aware(settings: Settings, assumptions: list[str], caveats: list[str]) -> str:
    assumptions += [
        "null p-values are exactly uniform (not discrete or conservative)",
        "the hypotheses are independent",
        "each hypothesis is true at every site or false at every site",
    ]
    if settings.plug_in is None:
        alternative = describe_alternatives([str(each.alternative) for each in settings.maps_by_site()])
        assumptions.append(f"false hypotheses follow the stated alternative, {alternative}")
    else:
        assumptions.append(
            "the pilot's p-values are independent draws from the alternative of the false hypotheses, and "
            "independent of the tested data"
        )
        if settings.direction:
            assumptions.append("the pilot's p-values were made one-sided as the tested ones are")
    if settings.seed is not None:
        assumptions.append("the seed was drawn at random, and not picked by hand")
        caveats.insert(
            0,
            f"The rule is randomized, and the guarantee covers one draw (seed {settings.seed}): do not run it "
            "again with another seed.",
        )
    return f"The family-wise error rate (FWER) is at most {show(settings.alpha)} in finite samples."


def seed_warnings(settings: Settings) -> list[str]:
    """The error rate is an average over seeds. A drawn seed has 53 bits, and people pick far smaller ones."""
    if settings.seed is None or settings.seed >= 2**46:
        return []
    return [
        f"The seed {settings.seed} looks picked by hand. The guarantee is an average over random seeds, and a fixed "
        "one can have a far higher error rate. Leave --seed out, or use --deterministic-core."
    ]


def can_replicate(settings: Settings, level: Fraction) -> bool:
    """Whether some site's first cell is small enough for min_sites_with_effect to pass 0, at this alpha/K."""
    released = (each.released for each in settings.maps)
    return bool(settings.follow_up) or any(
        each.is_full or each.upper_edges[0] * (1 + settings.is_mirrored) * len(settings.sites) <= level
        for each in released
    )
