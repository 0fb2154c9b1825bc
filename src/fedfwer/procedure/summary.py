"""The pieces of plain text from which protocols and results describe a design."""

from statistics import NormalDist

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.guarantee import Guarantee, stated_alternative
from fedfwer.procedure.rules import ModelAware, Procedure, TwoRounds
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import show
from fedfwer.support.text import bits, counted, listing, wrapped

ASSUMED = ", assumed by default (set --alternative)"
_MOST_MAPS = 6
_MOST_EDGES = 15


def design_rows(procedure: Procedure, settings: Settings) -> list[tuple[str, str]]:
    """Return the design as labels and values."""
    size, sites = counted(procedure.n_hypotheses, "hypothesis", "hypotheses"), procedure.sites
    rows = [
        (
            "Study",
            f"{size} at {counted(len(sites), 'site')} ({listing(sites)}), alpha = {show(procedure.alpha)}",
        )
    ]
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
    if procedure.genomic_control:
        rows.append(("Inflation", "each site divides its chi-squares by its own factor, if that is above 1"))
    if isinstance(procedure, TwoRounds):
        what = "the p-value, effect, standard error and size"
        rows.append(
            ("Follow-up", f"in a second round, {what} of at most {procedure.longest_list:,} hypotheses")
        )
    return rows


def guarantee_lines(guarantee: Guarantee) -> list[str]:
    assumptions = [line for each in guarantee.assumptions for line in wrapped(each, "  - ")]
    claim = wrapped(f"Guarantee: {guarantee.claim} It assumes that:")
    return [*claim, *assumptions, *wrapped(" ".join(guarantee.caveats))]


def _report_rows(procedure: Procedure, option: str) -> list[tuple[str, str]]:
    """Return the rows that describe the sites' maps. `option` is the value that `--report` had."""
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


def _map_text(cells: ReportMap, encoding: Encoding) -> str:
    if cells.is_full:
        return "full p-values"
    size = f"{cells.n_cells:,} cells ({bits(cells.n_cells)})"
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
        return f"null-calibrated, {procedure.statistic.label}, {procedure.correction.name} correction{gaps}"
    policy = procedure.policy
    core = ", deterministic core" if procedure.seed is None else ""
    power = "simulated power" if "power" in policy.simulated else "power"
    margin = " (a simulated bound, with a margin)" if "power_upper" in policy.simulated else ""
    return (
        f"model-aware{core}, {policy.prior} prior; {power} {policy.power:.4f}, and no valid rule on "
        f"these reports has more than {policy.power_upper:.4f}{margin}"
    )
