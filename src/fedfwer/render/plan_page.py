"""The page of a plan."""

from fedfwer.planning.plan import Plan
from fedfwer.render import plan_plots
from fedfwer.render.pages import _render
from fedfwer.study.rates import Rate, rate_text


def plan_page(plan: Plan) -> str:
    """The recommendation, power against bits, and where the cells lie."""
    chosen = next(row for row in plan.designs if plan_plots.is_recommended(plan, row))
    return _render(
        "plan.html",
        plan=plan,
        chosen=chosen,
        full=next(row for row in plan.designs if row.rule == plan.rule and row.bits is None),
        rows=[(row, rate_text(Rate(row.power, row.power_standard_error))) for row in plan.designs],
        chosen_edges=plan_plots.distinct_edges(chosen),
        n_maps=max(len(plan_plots.distinct_edges(row)) for row in plan.designs if row.rule == plan.rule),
        most_maps=plan_plots.MOST_MAPS,
        power_plot=plan_plots.power_plot(plan),
        cells_plot=plan_plots.cells_plot(plan),
    )
