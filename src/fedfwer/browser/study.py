"""All that the page's scripts need to know of a protocol. `assets/study.js` describes each field.

Whatever takes a special function or an exact fraction is worked out here, so that the scripts only compare doubles.
"""

import base64
import math
from typing import Any, TypedDict

import numpy as np

from fedfwer.browser.wording import cell_meanings, first_report_text
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.encodings.weighted import ByErrors
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import ModelAware, Procedure, TwoRounds
from fedfwer.site.filters import FILTERS
from fedfwer.site.reports import coin_bytes
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import z_of
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, NOT_A_NUMBER


class Column(TypedDict):
    """A column that the person is asked for. The page suggests one that has one of the usual names."""

    role: str
    label: str
    isRequired: bool
    usualNames: tuple[str, ...]


def study_of(protocol: Protocol) -> dict[str, Any]:
    """Return the study as plain data."""
    procedure, encoding = protocol.procedure, protocol.procedure.encoding
    is_model_aware, follow_up = isinstance(procedure, ModelAware), None
    if isinstance(procedure, TwoRounds):
        follow_up = {"hypotheses": procedure.longest_list, "requests": procedure.most_requests}
    filters = [{"cut": cut, "z": z_of(np.array([cut / 2]))[0], "fewest": fewest} for cut, fewest in FILTERS]
    cells = {each: _cells_of(encoding, each) for each in set(procedure.released.values())}
    return {
        "fingerprint": protocol.fingerprint,
        "names": protocol.family.identifiers.to_list(),
        "sites": [_site_of(protocol, site, cells[each]) for site, each in procedure.released.items()],
        "encoding": _kind_of(encoding),
        "side": -1 if encoding.direction == "less" else 1,
        "weightedBy": encoding.weighted_by,
        "withholdsSigns": encoding.withholds_signs,
        "needsEverySign": encoding.is_two_sided or encoding.weighted_by is not None,
        "needsUniformNull": encoding.needs_uniform_null or is_model_aware,
        "isModelAware": is_model_aware,
        "margins": None if procedure.margins is None else procedure.margins.tolist(),
        "refusesRatios": procedure.margins is not None and procedure.measure is None,
        "filters": filters if procedure.checks_filters else [],
        "followUp": follow_up,
        "columns": columns_of(procedure),
        "gapWords": [*GAPS, *NOT_A_NUMBER],
    }


def columns_of(procedure: Procedure) -> list[Column]:
    """Return the columns that this study reads. An error that it does not send still checks the p-value."""
    encoding, weighted_by, columns = procedure.encoding, procedure.encoding.weighted_by, list[Column]()
    sends_estimates = isinstance(procedure, TwoRounds) or weighted_by is not None

    def ask(role: str, label: str, usual_names: tuple[str, ...], *, is_required: bool = False) -> None:
        columns.append(Column(role=role, label=label, isRequired=is_required, usualNames=usual_names))

    ask("name", "Name of the hypothesis", (*names.IDENTIFIERS, *names.LABELS), is_required=True)
    label = "Two-sided p-value" if encoding.has_direction else "P-value"
    if weighted_by == "errors":
        label = "P-value, only as a check"
    ask("p", label, ("p", "pval", "pvalue"), is_required=weighted_by != "errors")
    if encoding.has_direction or sends_estimates:
        ask("effect", "Effect", names.EFFECTS, is_required=encoding.has_direction)
        ask("error", "Standard error", names.ERRORS)
        ask("low", "Or 95% interval: from", ("lower", "low", "cilower", "cilow", "lowerci", "lcl", "l95"))
        ask("high", "95% interval: to", ("upper", "high", "ciupper", "cihigh", "upperci", "ucl", "u95"))
    if sends_estimates:
        is_needed = weighted_by == "sizes" and not procedure.sample_sizes
        ask("size", "Sample size, or cases", names.SIZES, is_required=is_needed)
        ask("controls", "Controls, beside cases", ())
    return columns


def _kind_of(encoding: Encoding) -> str:
    if encoding.is_mirrored:
        return "mirrored"
    if encoding.is_discrete:
        return "discrete"
    return "one-sided" if encoding.has_direction else "plain"


def _site_of(protocol: Protocol, site: str, cells: dict[str, Any] | None) -> dict[str, Any]:
    procedure, encoding = protocol.procedure, protocol.procedure.encoding
    coins = coin_bytes(protocol, site) if cells and encoding.has_mirrored_cells else b""
    return {
        "name": site,
        "cells": cells,
        "coins": base64.b64encode(coins).decode(),
        "size": procedure.sample_sizes.get(site) if encoding.weighted_by else None,
        "discloses": first_report_text(encoding, procedure.released[site]),
    }


def _cells_of(encoding: Encoding, cells: ReportMap) -> dict[str, Any] | None:
    if cells.is_full:
        return None
    return {
        "count": cells.n_cells,
        "edges": _edges_of(encoding, cells),
        "meanings": cell_meanings(encoding, cells),
    }


def _edges_of(encoding: Encoding, cells: ReportMap) -> list[float]:
    """Return increasing edges, such that a value is in cell 1 plus the number of those that it is strictly above.

    The value is the p-value, or under inverse variance minus the size of z. Where the cells are mirrored, these are
    the edges of the positive half.
    """
    if isinstance(encoding, ByErrors):
        return [-cut for cut in encoding.cuts(cells).tolist()]
    edges = list(cells.edges)
    if isinstance(encoding, Mirrored) and encoding.has_mirrored_cells:
        edges = [2 * edge for edge in encoding.outer_edges(cells)]
    # A uniform cell includes its lower edge, and to reach a double is to be above the one before it.
    return [math.nextafter(edge, 0) for edge in edges] if cells.kind == "uniform" else edges
