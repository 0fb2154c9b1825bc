"""A procedure in plain words: its design, and its guarantee, put together from what each of its pieces states."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

from fedfwer.procedure.corrections.confirmatory import FixedSequence, Graph
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.rules import Masked, ModelAware, Procedure, TwoRounds, confirmatory_of
from fedfwer.study.family import Family
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.numbers import float_above, show
from fedfwer.support.text import bits, counted, listing, wrapped


@dataclass(frozen=True)
class Guarantee:
    claim: str
    assumptions: tuple[str, ...]
    caveats: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.claim, f"It assumes that: {'; '.join(self.assumptions)}.", *self.caveats])


def guarantee_of(procedure: Procedure, settings: Settings) -> Guarantee:
    return Guarantee(
        _claim(procedure, settings), _assumptions(procedure, settings), _caveats(procedure, settings)
    )


def stated_alternative(settings: Settings) -> str:
    """Return the alternative that the protocol names, or no text if it uses none."""
    labels = [each.alternative for each in settings.maps_by_site() if each.alternative]
    return describe_alternatives(labels) if labels else ""


def _claim(procedure: Procedure, settings: Settings) -> str:
    rate, dependence = "family-wise error rate (FWER)", ""
    if not isinstance(procedure, ModelAware):
        rate = rate if procedure.correction.controls_fwer else "false discovery rate (FDR)"
        dependence = "" if procedure.correction.assumptions else ", under any dependence between hypotheses"
    is_exact = procedure.statistic.is_exact and not procedure.genomic_control

    def at_most(bound: float) -> str:
        return (
            f"at most {show(bound)} in finite samples" if is_exact else f"approximately at most {show(bound)}"
        )

    if not procedure.has_threshold:
        return f"The {rate} is {at_most(procedure.alpha)}{dependence}."
    average = float_above(procedure.level * procedure.n_hypotheses)
    bounded = f"That bounds the {rate} too." if settings.alpha < 1 else f"That does not bound the {rate}."
    return (
        f"With each hypothesis tested at {show(procedure.alpha)}, the average number of false findings is "
        f"{at_most(average)}{dependence}. {bounded}"
    )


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
    if isinstance(procedure, TwoRounds) and procedure.most_requests > 1:
        found.append(
            "no version of a table, and no site, is chosen by its results, and the family is decided only once"
        )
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


def _caveats(procedure: Procedure, settings: Settings) -> tuple[str, ...]:
    found = list(procedure.statistic.caveats)
    if not isinstance(procedure, ModelAware):
        if not procedure.correction.controls_fwer:
            found.append("The chance of any false rejection is not controlled.")
    elif procedure.seed is not None:
        found.append(
            f"The rule is randomized, and the guarantee covers one draw (seed {procedure.seed}): do not run it "
            "again with another seed."
        )
    if procedure.margins is None:
        found.append("A rejection means an effect at one site at least, not at every site.")
    else:
        bound, beyond = ("most", "above") if procedure.encoding.direction == "greater" else ("least", "below")
        found.append(
            f"The null that is tested is a common effect no better than the hypothesis's margin, that is, at {bound} "
            f"the margin. A rejection puts the sites' weighted mean effect {beyond} it, but not every site's."
        )
    if procedure.has_parts:
        found.append("The part that rejected a hypothesis is no claim about how many sites have the effect.")
    if procedure.replicability:
        found.append(
            f"Separately, with probability at least {1 - settings.alpha:.12g}, every min_sites_with_effect is a "
            "true lower bound, under any dependence."
        )
    if isinstance(procedure, Masked):
        privacy = "Masks hide each site's own terms, but not the totals, and are not differential privacy."
        return (*found, "Masked reports allow no checks on single sites.", privacy)
    if any(cells.is_full for cells in procedure.released.values()):
        disclosed = "every site's estimates" if procedure.encoding.weighted_by else "the p-values"
        return (*found, f"Full reports disclose {disclosed}, and are not differential privacy.")
    privacy = "Few bits are not differential privacy."
    if isinstance(procedure, TwoRounds):
        privacy = f"The second round discloses up to {procedure.longest_list:,} results in full. {privacy}"
    return (*found, privacy)


ASSUMED = ", assumed by default (set --alternative)"
MEASURES = {"OR": "odds ratio", "HR": "hazard ratio", "RR": "risk ratio"}
_MOST_MAPS, _MOST_NAMES = 6, 12
_MOST_EDGES = 15


def design_rows(procedure: Procedure, settings: Settings) -> list[tuple[str, str]]:
    """Return the design as labels and values."""
    size, sites = counted(procedure.n_hypotheses, "hypothesis", "hypotheses"), procedure.sites
    level = f"{'significance' if procedure.has_threshold else 'alpha'} = {show(procedure.alpha)}"
    rows = [("Study", f"{size} at {counted(len(sites), 'site')} ({listing(sites)}), {level}")]
    rows += [*_report_rows(procedure, settings.report), ("Rule", _rule_text(procedure))]
    if settings.parts:
        shares = ", ".join(f"{each.name} {100 * each.share:.4g}%" for each in settings.parts)
        rows.append(("Signal", f"any; the parts of the test share the level: {shares}"))
    if alternative := stated_alternative(settings):
        assumed = ASSUMED if settings.alternative_assumed else ""
        harm = "" if isinstance(procedure, ModelAware) else "; if wrong, it costs power only"
        rows.append(("Alternative", alternative + assumed + harm))
    if isinstance(procedure, ModelAware) and procedure.plug_in is not None:
        sizes = listing([f"{size:,}" for size in procedure.plug_in.sizes])
        rows.append(
            ("Pilot", f"{sizes} p-values by site, which leave a level of {procedure.policy.level:.4g}")
        )
    if procedure.encoding.has_direction:
        rows.append(("Direction", f"{procedure.encoding.direction}; {procedure.encoding.description}"))
    if settings.sample_sizes:
        rows.append(("Sizes", listing([f"{size:,.10g}" for size in settings.sample_sizes])))
    if settings.measure:
        rows.append(("Measure", f"{MEASURES[settings.measure]}; an effect is its natural logarithm"))
    if procedure.genomic_control:
        rows.append(("Inflation", "each site divides its chi-squares by its own factor, if that is above 1"))
    if isinstance(procedure, TwoRounds):
        what = results_in_full(procedure.encoding)
        text = f"in a second round, {what} of at most {procedure.longest_list:,} hypotheses"
        if procedure.most_requests > 1:
            text += f" in all, over at most {procedure.most_requests} requests"
        rows.append(("Follow-up", text))
    if settings.min_sites:
        rows.append(("Family", f"what at least {counted(settings.min_sites, 'site')} enrolled"))
    return rows


def plan_rows(procedure: Procedure, family: Family) -> list[tuple[str, str]]:
    """Return what an analysis plan fixes for each hypothesis, as far as a few lines can hold it."""
    correction, rows = confirmatory_of(procedure), []
    if correction is None and procedure.margins is None:
        return []
    names = family.identifiers.head(
        MAX_GRAPH_HYPOTHESES if isinstance(correction, Graph) else _MOST_NAMES
    ).to_list()
    more = f" and {family.size - len(names):,} more" if family.size > len(names) else ""

    def by_name(values: Iterable[object]) -> str:
        return ", ".join(f"{name} {value}" for name, value in zip(names, values, strict=False)) + more

    if isinstance(correction, FixedSequence):
        rows.append(("Order", ", then ".join(names) + more))
    elif isinstance(correction, Graph):
        rows.append(("Weights", by_name(correction.weights)))
        for name, shares in zip(names, correction.transitions, strict=True):
            passed = [f"{share} to {other}" for other, share in zip(names, shares, strict=True) if share]
            rows += [("", f"{name} passes {', '.join(passed)}")] if passed else []
    elif correction is not None:
        rows.append(("Weights", by_name(f"{share:.3g}" for share in correction.first_shares()[:_MOST_NAMES])))
    if procedure.margins is not None:
        rows.append(("Margins", by_name(map(show, family.numbers["margin"][:_MOST_NAMES]))))
    return rows


def disclosure_rows(procedure: Procedure) -> list[tuple[str, str]]:
    """Return the row that says how much of a site's signed z the centre learns, in a study that has signs."""
    if (share := procedure.information_disclosed) is None:
        return []
    what = "of the information in a site's signed z"
    if isinstance(procedure, Masked):
        text = f"{what} is in the totals, at the heaviest site; more for a hypothesis that fewer sites have"
    elif procedure.encoding.withholds_signs and share:
        text = f"{what} may be in its first report, since the distance from a margin shows the sign"
    elif procedure.encoding.withholds_signs:
        text = f"{what} is in its first report; the second has signs"
    else:
        text = (
            f"{what} is in its report, which can show who took part; see --withhold-signs and --report masked"
        )
    return [("Disclosed", f"{share:.3g} {text}")]


def guarantee_lines(guarantee: Guarantee) -> list[str]:
    assumptions = [line for each in guarantee.assumptions for line in wrapped(each, "  - ")]
    claim = wrapped(f"Guarantee: {guarantee.claim} It assumes that:")
    return [*claim, *assumptions, *wrapped(" ".join(guarantee.caveats))]


def _report_rows(procedure: Procedure, option: str) -> list[tuple[str, str]]:
    """Return the rows that describe the sites' maps. `option` is the value that `--report` had."""
    if isinstance(procedure, Masked):
        totals = ", ".join(name.replace("_", " ") for name in procedure.terms.names)
        return [("Report", f"masked; the centre gets only these totals over the sites: {totals}")]
    sites: dict[str, list[str]] = {}
    for site, cells in procedure.released.items():
        sites.setdefault(_map_text(cells, procedure.encoding), []).append(site)
    if len(sites) == 1:
        says_it_all = option == "full" or option.startswith("edges")
        return [("Report", text if says_it_all else f"{option}; {text}") for text in sites]
    texts = [f"{listing(names, 3)}: {text}" for text, names in sites.items()]
    if len(texts) > _MOST_MAPS:
        texts[_MOST_MAPS:] = ["..."]
    return [("Report", option), *(("", text) for text in texts)]


def results_in_full(encoding: Encoding) -> str:
    """Return what a site sends of a hypothesis in the second round, or in a weighted test's full report."""
    if encoding.weighted_by is None:
        return "the p-value, effect, standard error and size"
    return f"the {'p-value, ' if encoding.weighted_by == 'sizes' else ''}effect, standard error, size and frequency"


def _map_text(cells: ReportMap, encoding: Encoding) -> str:
    if not encoding.weighted_by:
        return "full p-values" if cells.is_full else _cells_text(cells, encoding)
    if cells.is_full:
        return f"full: {results_in_full(encoding)}"
    return f"{_cells_text(cells, encoding)}; and each weight, to within a factor of root 2"


def _cells_text(cells: ReportMap, encoding: Encoding) -> str:
    size = f"{cells.n_cells:,} cells ({bits(cells.n_cells)})"
    if encoding.withholds_signs:
        sizes = (-NormalDist().inv_cdf(edge / 2) for edge in reversed(cells.edges))
        return f"{size} without signs, split at |z| = {listing([f'{z:.3g}' for z in sizes], _MOST_EDGES)}"
    if cells.kind == "uniform":
        return f"{size} of equal width"
    if encoding.is_mirrored:
        sizes = (abs(NormalDist().inv_cdf(edge)) for edge in reversed(cells.edges) if edge <= 0.5)
        return f"{size} split at |z| = {listing([f'{z:.3g}' for z in sizes], _MOST_EDGES)}"
    digits = next(n for n in range(3, 18) if all(float(f"{edge:.{n}g}") < 1 for edge in cells.edges))
    return f"{size} split at {listing([f'{edge:.{digits}g}' for edge in cells.edges], _MOST_EDGES)}"


def _rule_text(procedure: Procedure) -> str:
    if not isinstance(procedure, ModelAware):
        gaps = ", gaps left out" if procedure.leaves_gaps_out else ""
        correction = (
            "one threshold" if procedure.has_threshold else f"{procedure.correction.label} correction"
        )
        return f"null-calibrated, {procedure.statistic.label}, {correction}{gaps}"
    policy = procedure.policy
    core = ", deterministic core" if procedure.seed is None else ""
    power = "simulated power" if "power" in policy.simulated else "power"
    margin = " (a simulated bound, with a margin)" if "power_upper" in policy.simulated else ""
    return (
        f"model-aware{core}, {policy.prior} prior; {power} {policy.power:.4f}, and no valid rule on "
        f"these reports has more than {policy.power_upper:.4f}{margin}"
    )
