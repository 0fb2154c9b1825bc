"""The pieces of plain text from which protocols, reports and results describe themselves."""

from statistics import NormalDist

from fedfwer.procedure.guarantee import guarantee_of
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.numbers import show
from fedfwer.support.text import bits, counted, fields, listing, wrapped

_MOST_MAPS = 6
_MOST_EDGES = 15


def design_lines(settings: Settings, n_hypotheses: int) -> list[str]:
    return fields(design_rows(settings, n_hypotheses))


def design_rows(settings: Settings, n_hypotheses: int) -> list[tuple[str, str]]:
    """The design as labels and values."""
    size, sites = counted(n_hypotheses, "hypothesis", "hypotheses"), counted(len(settings.sites), "site")
    rows = [("Study", f"{size} at {sites} ({listing(settings.sites)}), alpha = {show(settings.alpha)}")]
    released: dict[str, list[str]] = {}
    for site, each in zip(settings.sites, settings.maps_by_site(), strict=True):
        released.setdefault(_map_text(each, settings.is_mirrored), []).append(site)
    if len(released) == 1:
        label = (
            "" if settings.report == "full" or settings.report.startswith("edges") else f"{settings.report}; "
        )
        rows.append(("Report", label + next(iter(released))))
    else:
        rows.append(("Report", settings.report))
        rows += [("", f"{listing(names, 3)}: {text}") for text, names in list(released.items())[:_MOST_MAPS]]
        rows += [("", "...")] * (len(released) > _MOST_MAPS)
    rows.append(("Rule", _rule_text(settings)))
    if settings.parts:
        shares = ", ".join(f"{each.name} {100 * each.share:.4g}%" for each in settings.parts)
        rows.append(("Signal", f"any; the parts of the test share the level: {shares}"))
    labels = [each.alternative for each in settings.maps_by_site() if each.alternative]
    if labels:
        text = describe_alternatives(labels)
        text += ", assumed by default (set --alternative)" * settings.alternative_assumed
        rows.append(("Alternative", text + "; if wrong, it costs power only" * (settings.policy is None)))
    if settings.plug_in is not None and settings.policy is not None:
        sizes = listing([f"{size:,}" for size in settings.plug_in.sizes])
        rows.append(
            ("Pilot", f"{sizes} p-values by site, which leave a level of {settings.policy.level:.4g}")
        )
    if settings.direction:
        rows.append(("Direction", f"{settings.direction}; {_direction_text(settings)}"))
    if settings.sample_sizes:
        rows.append(("Sizes", listing([f"{size:,.10g}" for size in settings.sample_sizes])))
    if settings.genomic_control:
        rows.append(("Inflation", "each site divides its chi-squares by its own factor, if that is above 1"))
    if settings.follow_up:
        what = "the p-value, effect, standard error and size"
        rows.append(("Follow-up", f"in a second round, {what} of at most {settings.follow_up:,} hypotheses"))
    return rows


def _direction_text(settings: Settings) -> str:
    if settings.discrete:
        return "sites send each effect's sign too, and their tests may be discrete"
    if settings.is_mirrored:
        return "a two-sided test of one common direction, from each site's signed z"
    return "sites make their two-sided p-values one-sided"


def guarantee_lines(settings: Settings) -> list[str]:
    guarantee = guarantee_of(settings)
    assumptions = [line for each in guarantee.assumptions for line in wrapped(each, "  - ")]
    claim = wrapped(f"Guarantee: {guarantee.claim} It assumes that:")
    return [*claim, *assumptions, *wrapped(" ".join(guarantee.caveats))]


def _map_text(site_map: SiteMap, is_mirrored: bool) -> str:
    if site_map.report == "full":
        return "full p-values"
    edges = site_map.edges
    size = f"{len(edges) + 1:,} cells ({bits(len(edges) + 1)})"
    if site_map.report == "uniform":
        return f"{size} of equal width"
    if is_mirrored:
        sizes = (abs(NormalDist().inv_cdf(edge)) for edge in reversed(edges) if edge <= 0.5)
        return f"{size} split at |z| = {listing([f'{z:.3g}' for z in sizes], _MOST_EDGES)}"
    digits = next(n for n in range(3, 18) if all(float(f"{edge:.{n}g}") < 1 for edge in edges))
    return f"{size} split at {listing([f'{edge:.{digits}g}' for edge in edges], _MOST_EDGES)}"


def _rule_text(settings: Settings) -> str:
    if settings.policy is not None:
        policy = settings.policy
        core = ", deterministic core" * settings.deterministic_core
        power = "simulated power" if "power" in policy.simulated else "power"
        return (
            f"model-aware{core}, {policy.prior} prior; {power} {policy.power:.4f}, and no valid rule on "
            f"these reports has more than {policy.power_upper:.4f}"
            + " (a simulated bound, with a margin)"
            * ("power_upper" in policy.simulated)
        )
    evidence = f"{settings.statistic} statistic" if settings.statistic else f"{settings.calibrator} e-values"
    gaps = ", gaps left out" * (settings.missing == "available")
    return f"null-calibrated, {evidence}, {settings.correction} correction{gaps}"
