"""Power against the number of sites that have the effect, beside the usual tests on full p-values."""

from collections.abc import Mapping, Sequence
from typing import cast

from fedfwer.design.study import Study
from fedfwer.design.union.effects import fisher_power, shifts_at, site_weights, spread_counts, stouffer_power
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.rates import at_bonferroni
from fedfwer.procedure.rules import OneRound, Procedure
from fedfwer.study.options.alternatives import Normal
from fedfwer.support.progress import stage
from fedfwer.support.text import table, wrapped

BySites = list[dict[str, float]]
COUNT = "n_sites_with_effect"

_MOST_COUNTS = 10
_MANY_SITES = 50
"""Above this, half as many counts are shown, since each takes seconds."""
_CLEARLY_LOWER = 0.1


def power_by_sites(study: Study, designs: Mapping[str, Procedure]) -> BySites | None:
    """Return a row for each number of sites, with the power of each design under its name.

    The model-aware rule has none, since it promises nothing about an effect at some of the sites.
    """
    if study.model_aware or len(study.sites) == 1:
        return None
    weights, is_signed = site_weights(study), study.encoding.is_two_sided
    counts = spread_counts(len(weights), _MOST_COUNTS if len(weights) <= _MANY_SITES else _MOST_COUNTS // 2)
    rows = []
    with stage("Varying the sites with the effect", len(counts)) as advance:
        for count in counts:
            shifts = shifts_at(count, weights, study.level)
            truth, row = list(map(Normal, shifts.tolist())), dict[str, float]({COUNT: count})
            for name, procedure in designs.items():
                margins = margins_of(cast("OneRound", procedure.on_full_data), truth, is_rough=True)
                row[name] = at_bonferroni(margins.alternative, study.alpha, study.n_hypotheses)
            row["fisher_power"] = fisher_power(shifts, study.level, is_signed=is_signed)
            row["stouffer_power"] = stouffer_power(shifts, weights, study.level, is_signed=is_signed)
            rows.append(row)
            advance(1)
    return rows


def by_sites_lines(study: Study, rows: BySites, labels: Mapping[str, str]) -> list[str]:
    """Return the table, with these labels for the designs' columns, and what it means."""
    labels = {**labels, "fisher_power": "Fisher", "stouffer_power": "Stouffer"}
    cells = [[f"{row[COUNT]:,}", *(f"{row[name]:.3f}" for name in labels)] for row in rows]
    lines = table(["sites with the effect", *labels.values()], cells, n_left=0)
    return lines + wrapped(f"{method_text(study)} {weakness_text(study, rows)}".strip())


def method_text(study: Study) -> str:
    which = ", and is at the largest sites" if len(set(site_weights(study))) > 1 else ""
    both = ", and Fisher's ignores their signs" if study.encoding.is_two_sided else ""
    return (
        f"These powers are at alpha/K. Each effect is sized so that the best test for it has power 0.8{which}. "
        f"Fisher's and Stouffer's tests read full p-values{both}."
    )


def weakness_text(study: Study, rows: Sequence[Mapping[str, float]]) -> str:
    """Point to a remedy, if the design clearly misses an effect at one site that Fisher's test would find."""
    own, fisher = rows[0]["power"], rows[0]["fisher_power"]
    if study.signal == "any" or own > max(fisher - _CLEARLY_LOWER, fisher / 2):
        return ""
    remedy = "--statistic fisher" if study.follow_up else "--signal any"
    return f"This design has power {own:.3f} for an effect at a single site. If that may occur, use {remedy}."
