"""The page of a plan."""

from fedfwer.planning.by_sites import method_text, weakness_text
from fedfwer.planning.plan import Plan
from fedfwer.render import plan_plots
from fedfwer.render.pages import _render
from fedfwer.study.rates import Rate, rate_text


def plan_page(plan: Plan) -> str:
    """The recommendation, power or the list's length against bits, power by sites, and where the cells lie."""
    chosen = next(row for row in plan.designs if plan_plots.is_recommended(plan, row))
    return _render(
        "plan.html",
        plan=plan,
        chosen=chosen,
        full=next(row for row in plan.designs if row.rule == plan.rule and row.bits is None),
        rows=[(row, rate_text(Rate(row.power, row.power_standard_error))) for row in plan.designs],
        chosen_edges=[_edges_shown(plan, each) for each in plan_plots.distinct_edges(chosen)],
        n_maps=max(len(plan_plots.distinct_edges(row)) for row in plan.designs if row.rule == plan.rule),
        most_maps=plan_plots.MOST_MAPS,
        bits_plot=plan_plots.list_plot(plan) if plan.follow_up else plan_plots.power_plot(plan),
        sites_plot=plan_plots.sites_plot(plan) if plan.by_n_sites else None,
        method=method_text(plan.study),
        weakness=weakness_text(plan.study, plan.by_n_sites) if plan.by_n_sites else "",
        cells_plot=plan_plots.cells_plot(plan),
    )


def _edges_shown(plan: Plan, edges: tuple[float, ...]) -> list[float]:
    """Mirrored cells are shown by their edges in |z|, and others by their p-values."""
    if not plan.study.encoding.is_mirrored:
        return list(edges)
    return [round(z, 3) + 0.0 for z in reversed(plan_plots.z_scores(edges)) if z >= 0]
