"""All that the audit knows a protocol to hold. Anything else might change what the numbers mean, so it is refused.

Name a new field or column here only once the audit proves what it does, or once it is clear that no claim rests on it.
"""

from collections.abc import Iterator

import msgspec

from fedfwer.study.family import Family
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError

FIELDS = {
    "Settings": {
        *("alpha", "significance", "sites", "unit", "maps", "parts", "cutoff", "real_cutoff"),
        *("statistic", "calibrator", "missing", "direction", "discrete", "genomic_control", "replicability"),
        *("correction", "graph", "measure", "follow_up", "always", "withhold_signs", "masks", "min_sites"),
        *("policy", "plug_in", "seed", "deterministic_core"),
        # The fields above spell these out.
        *("report", "rule", "signal", "sample_sizes"),
        # These say how the protocol was made, or how often a site may be asked.
        *("alternative_assumed", "missing_assumed", "warnings", "enrolments", "requests"),
    },
    "SiteMap": {"sites", "report", "edges", "scores", "weight", "alternative", "probabilities"},
    "Part": {"name", "share", "unit", "scores", "cutoff"},
    "Policy": {
        *("prior", "level", "power", "power_upper", "simulated"),
        *("cuts", "weights", "actions", "screen", "steps", "pvalues"),
    },
    "Step": {"count", "cutoffs", "weights"},
    "PlugIn": {"sizes", "cells_from_pilot", "failure_probability", "distance"},
    "Masks": {"keys", "counts", "coverage", "errors", "frequencies"},
    "StoredGraph": {"weights", "transitions"},
}
"""The fields of each stored record, by the name of its class."""
COLUMNS = {"weight", "margin", "chromosome", "position", "effect_allele", "other_allele", "frequency"}
"""The columns of a family."""


def refuse_unknown(settings: Settings, family: Family) -> None:
    """Refuse a protocol that uses a field or a column which is not named above."""
    unknown = [f"the setting {name!r}" for name in _unknown_fields(settings)]
    unknown += [
        f"the family's column {name!r}" for name in (*family.variants, *family.stated) if name not in COLUMNS
    ]
    if unknown:
        raise FedfwerError(
            f"the protocol has {unknown[0]}, for which verify has no proof; verify with a later version of fedfwer."
        )


def _unknown_fields(record: msgspec.Struct) -> Iterator[str]:
    """Yield those in this record and in the records within it. A field at its default changes nothing."""
    known = FIELDS.get(type(record).__name__, set())
    for field in msgspec.structs.fields(record):
        value = getattr(record, field.name)
        if field.name not in known and value != field.default:
            yield field.name
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, msgspec.Struct):
                yield from _unknown_fields(item)
