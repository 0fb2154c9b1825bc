"""What an analysis controls, and what that rests on, put together from what each of its pieces states."""

from dataclasses import dataclass

from fedfwer.procedure.rules import ModelAware, Procedure, TwoRounds
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import show


@dataclass(frozen=True)
class Guarantee:
    claim: str
    assumptions: tuple[str, ...]
    caveats: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.claim, f"It assumes that: {'; '.join(self.assumptions)}.", *self.caveats])


def guarantee_of(procedure: Procedure, settings: Settings) -> Guarantee:
    return Guarantee(_claim(procedure), _assumptions(procedure, settings), _caveats(procedure))


def stated_alternative(settings: Settings) -> str:
    """Return the alternative that the protocol names, or no text if it uses none."""
    labels = [each.alternative for each in settings.maps_by_site() if each.alternative]
    return describe_alternatives(labels) if labels else ""


def _claim(procedure: Procedure) -> str:
    rate, dependence = "family-wise error rate (FWER)", ""
    if not isinstance(procedure, ModelAware):
        rate = rate if procedure.correction.controls_fwer else "false discovery rate (FDR)"
        dependence = "" if procedure.correction.assumptions else ", under any dependence between hypotheses"
    if procedure.genomic_control:
        return f"The {rate} is approximately at most {show(procedure.alpha)}{dependence}."
    return f"The {rate} is at most {show(procedure.alpha)} in finite samples{dependence}."


def _assumptions(procedure: Procedure, settings: Settings) -> tuple[str, ...]:
    found = ["the sites are independent", *procedure.statistic.assumptions]
    found.append("the family and the design were fixed before the data were seen")
    if procedure.leaves_gaps_out:
        found.append("gaps do not depend on the results")
    if isinstance(procedure, ModelAware):
        found += _of_the_model(procedure, stated_alternative(settings))
    else:
        found += procedure.correction.assumptions
    found += procedure.encoding.assumptions
    if procedure.genomic_control:
        found.append("each site's inflation factor, which is estimated, is right for every hypothesis")
    if isinstance(procedure, TwoRounds) and not procedure.correction.holds_for_subsets:
        found.append("the second round is exact: nothing is left unresolved")
    return tuple(found)


def _of_the_model(procedure: ModelAware, alternative: str) -> list[str]:
    found = [
        "null p-values are exactly uniform (not discrete or conservative)",
        "the hypotheses are independent",
        "each hypothesis is true at every site or false at every site",
    ]
    if procedure.plug_in is None:
        found.append(f"false hypotheses follow the stated alternative, {alternative}")
    else:
        found.append(
            "the pilot's p-values are independent draws from the alternative of the false hypotheses, and "
            "independent of the tested data"
        )
        if procedure.encoding.has_direction:
            found.append("the pilot's p-values were made one-sided as the tested ones are")
    if procedure.seed is not None:
        found.append("the seed was drawn at random, and not picked by hand")
    return found


def _caveats(procedure: Procedure) -> tuple[str, ...]:
    found = []
    if not isinstance(procedure, ModelAware):
        if not procedure.correction.controls_fwer:
            found.append("The chance of any false rejection is not controlled.")
    elif procedure.seed is not None:
        found.append(
            f"The rule is randomized, and the guarantee covers one draw (seed {procedure.seed}): do not run it "
            "again with another seed."
        )
    found.append("A rejection means an effect at one site at least, not at every site.")
    if procedure.has_parts:
        found.append("The part that rejected a hypothesis is no claim about how many sites have the effect.")
    if procedure.replicability:
        found.append(
            f"Separately, with probability at least {1 - procedure.alpha:.12g}, every min_sites_with_effect is a "
            "true lower bound, under any dependence."
        )
    if any(cells.is_full for cells in procedure.released.values()):
        return (*found, "Full reports disclose the p-values, and are not differential privacy.")
    privacy = "Few bits are not differential privacy."
    if isinstance(procedure, TwoRounds):
        privacy = f"The second round discloses up to {procedure.longest_list:,} results in full. {privacy}"
    return (*found, privacy)
