"""Self-contained HTML pages from templates, and the page of a result.

A page has no script and asks the network for nothing. Its size is bounded whatever the study's: every list is
cut short, and says so.
"""

import base64
from collections.abc import Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np

from fedfwer._version import __version__
from fedfwer.centre.findings import Drawn
from fedfwer.centre.loci import REACH
from fedfwer.centre.result import Result
from fedfwer.centre.result_text import basis_line, headline, shown
from fedfwer.procedure.description import MEASURES, guarantee_of, results_in_full
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Procedure, confirmatory_of
from fedfwer.render import result_plots as plots
from fedfwer.render.drawing import digits_apart
from fedfwer.render.endpoints import drawing_of, endpoints_of
from fedfwer.render.findings import lead_variants, loci_table, silent_sites
from fedfwer.render.forests import forests_of
from fedfwer.render.grid import Excerpts, excerpts_of, grid_of, z_edges
from fedfwer.render.methods import REFERENCE, is_weighted_by_sizes, methods_paragraph
from fedfwer.render.qq import NullCurve, qq_plot
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Ints
from fedfwer.support.numbers import show
from fedfwer.support.text import Note, bits, counted, inert, listing, pvalue_text

_MOST_ROWS = 100
_FEWEST_ROWS = 30
_NEAR_MISSES = 5
_MOST_PICTURED = 30
_FEWEST_FOR_QQ = 50
_MOST_WARNINGS = 30
_MOST_MAPS = 100
_MOST_EDGES = 2000
_MOST_EDGES_OF_A_MAP = 63


def result_page(result: Result) -> str:
    """Return the page of decisions, evidence, guarantee and protocol. Its footer says what it discloses."""
    protocol, procedure = result.protocol, result.protocol.procedure
    is_drawn = isinstance(result.decisions, Drawn)
    order = result.strongest(max(result.n_rejected + _NEAR_MISSES, _MOST_ROWS if is_drawn else _FEWEST_ROWS))
    rows, places = order[:_MOST_ROWS], _pictured(len(order), result.n_rejected)
    header, cells = shown(result, rows)
    pictured = order[places]
    excerpts = excerpts_of(result, pictured)
    warnings = [each for each in result.warnings if not isinstance(each, Note)]
    all_leads, counts = lead_variants(result)
    leads = all_leads[:_MOST_ROWS]
    return render(
        "result.html",
        result=result,
        is_drawn=is_drawn,
        endpoints=endpoints_of(result),
        **_steps(result),
        headline=headline(result),
        basis_line=basis_line(result),
        guarantee=guarantee_of(procedure, protocol.settings),
        design=protocol.design_rows(),
        warnings=warnings[:_MOST_WARNINGS],
        n_warnings=len(warnings),
        notes=[each for each in result.warnings if isinstance(each, Note)][:_MOST_WARNINGS],
        header=header,
        rows=list(zip(_labels(result, order, np.arange(len(rows))), cells, strict=True)),
        n_named=len({*rows.tolist(), *pictured.tolist(), *leads.tolist()}),
        uses_evalues=protocol.settings.calibrator is not None,
        encoding=procedure.encoding,
        n_bounds=int(np.count_nonzero(plots.bound_marks(result))),
        n_positive=0 if result.direction is None else int((result.direction[result.rejected] == "+").sum()),
        is_like_metal=_is_like_metal(protocol),
        has_signs=procedure.encoding.sends_signs(is_full=True),
        is_silent=bool(silent_sites(result)),
        measure_name=MEASURES.get(procedure.measure or ""),
        in_full=results_in_full(procedure.encoding),
        loci=loci_table(result, leads, counts[:_MOST_ROWS]),
        n_loci=len(all_leads),
        reach=REACH,
        forests=forests_of(result, leads if len(leads) else rows[result.rejected[rows]]),
        methods=methods_paragraph(result),
        reference=REFERENCE,
        grid=grid_of(result, excerpts, len(pictured)),
        pictured=_labels(result, order, places),
        excerpts=excerpts,
        **_maps(procedure),
        **_evidence(result, order, excerpts),
    )


def _steps(result: Result) -> dict[str, Any]:
    """Return the template's graph and steps, in a small family with a plan."""
    correction, steps = confirmatory_of(result.protocol.procedure), result.steps
    if correction is None or steps is None:
        return {"steps": None}
    bounded = result.family.identifiers.filter(plots.bound_marks(result)).to_list()
    return {"steps": steps, "drawing": drawing_of(correction.as_graph(), result), "bounded": bounded}


def _is_like_metal(protocol: Protocol) -> bool:
    """Return whether the study sums the reporting sites' full z scores, weighted by the roots of their sizes."""
    procedure = protocol.procedure
    return procedure.encoding.is_mirrored and procedure.leaves_gaps_out and is_weighted_by_sizes(protocol)


def _pictured(n_ranked: int, n_rejected: int) -> Ints:
    """Return the places in the ranking to picture: the first, or a spread of the rejections and the near misses."""
    n_misses = min(n_ranked - n_rejected, _NEAR_MISSES)
    if n_rejected + n_misses <= _MOST_PICTURED:
        return np.arange(min(n_ranked, _MOST_PICTURED))
    spread = np.linspace(0, n_rejected - 1, _MOST_PICTURED - n_misses).round().astype(np.int64)
    return np.append(spread, n_rejected + np.arange(n_misses))


def _labels(result: Result, order: Ints, places: Ints) -> list[tuple[int, str, bool]]:
    """Return the rank, identifier and decision at these places in the ranking."""
    rows = order[places]
    names = result.protocol.family.identifiers.gather(rows).to_list()
    return list(zip((places + 1).tolist(), names, result.rejected[rows].tolist(), strict=True))


def _evidence(result: Result, order: Ints, excerpts: Excerpts) -> dict[str, Any]:
    """Return the template's plots and figures for the evidence."""
    found = result.decisions
    if isinstance(found, Drawn):
        return {
            **dict.fromkeys(["ranking", "qq_plot", "genome"]),
            "evidence_plot": plots.draw_plot(found, order),
            "counts_plot": plots.counts_plot(found.count_probabilities, result.n_rejected),
            "chances": [each for each in enumerate(found.count_probabilities) if each[1]],
            "n_core": int(found.core.sum()),
        }
    if confirmatory_of(result.protocol.procedure):  # No one cutoff divides such a family.
        return dict.fromkeys(["ranking", "qq_plot", "genome"])
    ranking, genome = plots.Ranking.of(result), plots.Genome.of(result.protocol.family)
    has_qq = result.protocol.family.n_listed >= _FEWEST_FOR_QQ
    null_curve = NullCurve.of(result, excerpts) if has_qq else None
    return {
        "ranking": ranking,
        "evidence_plot": plots.evidence_plot(ranking),
        "null_curve": null_curve,
        "qq_plot": qq_plot(ranking, null_curve) if has_qq else None,
        "genome": genome,
        "manhattan_plot": genome and plots.manhattan_plot(genome, result, ranking),
        **_around_cutoff(result, order, ranking.cutoff.pvalue),
    }


def _around_cutoff(result: Result, order: Ints, cutoff: float) -> dict[str, str | None]:
    """Return the cutoff and the p-values on either side, with as many digits as tell them apart."""
    assert result.pvalue is not None
    assert result.neg_log10_pvalue is not None
    places = {"weakest_rejected": result.n_rejected - 1, "strongest_kept": result.n_rejected}
    rows = {name: order[place] for name, place in places.items() if 0 <= place < len(order)}
    values = {"cutoff": cutoff} | {name: float(result.pvalue[row]) for name, row in rows.items()}
    digits = digits_apart(values.values())
    texts = dict.fromkeys(places) | {name: f"{value:.{digits}g}" for name, value in values.items()}
    for name, row in rows.items():
        if values[name] < cutoff / 2:  # It may be below the range of floats.
            texts[name] = pvalue_text(values[name], result.neg_log10_pvalue[row])
        if plots.bound_marks(result)[row]:
            texts[name] = f"{texts[name]}, an upper bound"
    return texts


def _maps(procedure: Procedure) -> dict[str, Any]:
    """Return the distinct report maps with their sites, and each site's number among them."""
    sites: dict[ReportMap, list[str]] = {}
    for group in procedure.sums[0].groups:
        sites.setdefault(procedure.released[group.sites[0]], []).extend(group.sites)
    first = list(sites.items())[:_MOST_MAPS]
    most = min(_MOST_EDGES // len(first), _MOST_EDGES_OF_A_MAP)
    return {
        "maps": [(each, names, _edges_text(each.edges, most)) for each, names in first],
        "z_edges": [
            listing(z_edges(each), most) for each, _ in first if procedure.encoding.has_mirrored_cells
        ],
        "n_maps": len(sites),
        "map_numbers": {site: number for number, names in enumerate(sites.values(), 1) for site in names},
    }


def _edges_text(edges: Sequence[float], most: int = _MOST_EDGES_OF_A_MAP) -> str:
    return listing([show(edge) for edge in edges], most)


def _clipped(text: str, most: int) -> str:
    """Return long text without its middle, since names often differ at either end."""
    text = inert(text)
    half = most // 2
    return text if len(text) <= most else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-(half - 1) :]}"


def _data_address(image: str | bytes) -> str:
    """Return an SVG or a PNG as an address. As an image, nothing in it can act on the page."""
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


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)
