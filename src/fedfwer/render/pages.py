"""Self-contained HTML pages for a result and for a plan.

A page has no script and asks the network for nothing. Its size is bounded whatever the study's: every list is
cut short, and says so.
"""

import base64
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import jinja2

from fedfwer.calibrated.corrections import ON_RECIPROCALS
from fedfwer.planning.plan import Plan
from fedfwer.planning.power import rate_text
from fedfwer.planning.stepwise import Rate
from fedfwer.render import plan_plots
from fedfwer.render.grid import excerpts_of, grid_of
from fedfwer.render.result_plots import Ranking, counts_plot, draw_plot, evidence_plot
from fedfwer.render.thresholds import reading
from fedfwer.study.arrays import Ints
from fedfwer.study.decisions import Drawn
from fedfwer.study.guarantee import guarantee_of
from fedfwer.study.maps import ReportMap
from fedfwer.study.numbers import counted, listing, show
from fedfwer.study.protocol import Protocol
from fedfwer.study.result import Result
from fedfwer.study.summary import bits, design_rows, inert

_MOST_ROWS = 100
_FEWEST_ROWS = 20
_NEAR_MISSES = 5
_MOST_PICTURED = 30
_MOST_WARNINGS = 30
_MOST_MAPS = 100
_MOST_EDGES = 2000
_MOST_EDGES_OF_A_MAP = 63


def result_page(result: Result) -> str:
    """The decisions, their evidence, the guarantee and the protocol. docs/pages.md says what it discloses."""
    protocol, settings = result.protocol, result.protocol.settings
    is_drawn = isinstance(result.decisions, Drawn)
    wanted = _MOST_ROWS if is_drawn else max(result.n_rejected + _NEAR_MISSES, _FEWEST_ROWS)
    rows = result.strongest(min(wanted, _MOST_ROWS))
    header, cells = result._cells(rows)
    names = protocol.family.identifiers.gather(rows).to_list()
    pictured = rows[:_MOST_PICTURED]
    excerpts = excerpts_of(result, pictured)
    return _render(
        "result.html",
        result=result,
        headline=result.summary().partition("\n")[0],
        guarantee=guarantee_of(settings),
        design=design_rows(settings, result.n_hypotheses),
        warnings=result.warnings[:_MOST_WARNINGS],
        header=header,
        rows=list(zip(names, result.rejected[rows], cells, strict=True)),
        uses_evalues=settings.correction in ON_RECIPROCALS,
        has_full=any(each.is_full for each in protocol.released.values()),
        grid=grid_of(result, excerpts, len(pictured)),
        n_pictured=len(pictured),
        excerpts=excerpts,
        **_maps(protocol),
        **_evidence(result, rows),
    )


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


def _evidence(result: Result, rows: Ints) -> dict[str, Any]:
    found = result.decisions
    if isinstance(found, Drawn):
        return {
            "ranking": None,
            "evidence_plot": draw_plot(found, rows),
            "counts_plot": counts_plot(found.count_probabilities, result.n_rejected),
            "chances": [each for each in enumerate(found.count_probabilities) if each[1]],
            "n_core": int(found.core.sum()),
        }
    ranking = Ranking.of(result)
    return {
        "ranking": ranking,
        "evidence_plot": evidence_plot(ranking),
        "reading": reading(ranking.correction),
    }


def _maps(protocol: Protocol) -> dict[str, Any]:
    """The distinct report maps with their sites, and each site's number among them."""
    sites: dict[ReportMap, list[str]] = {}
    for each in protocol.settings.maps:
        sites.setdefault(each.released, []).extend(each.sites)
    shown = list(sites.items())[:_MOST_MAPS]
    most = min(_MOST_EDGES // len(shown), _MOST_EDGES_OF_A_MAP)
    return {
        "maps": [(each, names, _edges_text(each.edges, most)) for each, names in shown],
        "n_maps": len(sites),
        "map_numbers": {site: number for number, names in enumerate(sites.values(), 1) for site in names},
    }


def _edges_text(edges: Sequence[float], most: int = _MOST_EDGES_OF_A_MAP) -> str:
    return listing([show(edge) for edge in edges], most)


def _clipped(text: str, most: int) -> str:
    """Long text without its middle, since names often differ at either end."""
    text = inert(text)
    return (
        text if len(text) <= most else f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[-(most // 2 - 1) :]}"
    )


def _data_address(image: str | bytes) -> str:
    """An SVG or a PNG as an address. As an image, nothing in it can act on the page."""
    kind, data = ("svg+xml", image.encode()) if isinstance(image, str) else ("png", image)
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fedfwer.render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        address=_data_address,
        bits=bits,
        clipped=_clipped,
        commas="{:,}".format,
        counted=counted,
        edges=_edges_text,
        inert=inert,
        listing=listing,
        show=show,
    )
    return environment


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=version("fedfwer"), **values)
