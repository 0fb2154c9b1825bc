"""A command's help, with its options grouped by the question that they answer."""

from typing import Any

from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.tables.options import TABLE_OPTIONS

_TEST = (
    "statistic",
    "direction",
    "measure",
    "alpha",
    "significance",
    "correction",
    "sample_sizes",
    "genomic_control",
)
_PLAN = ("hypothesis_weights", "graph", "margin_column")
_DISCLOSURE = ("follow_up", "report", "withhold_signs", "requests", "always", "min_sites")
_GROUPS = {
    "Which test decides": _TEST,
    "What may leave a site": _DISCLOSURE,
    "A trial's plan": _PLAN,
    "Reading the tables, where the headers do not say enough": tuple(TABLE_OPTIONS),
    "Seldom needed": tuple(name for name in STUDY_OPTIONS if name not in (*_TEST, *_PLAN, *_DISCLOSURE)),
}
_FEWEST_TO_GROUP = 12


def write_options(parameters: list[Any], context: Any, formatter: Any) -> None:
    """Write the arguments, the command's own options, and then each group that it has."""
    records = {each.name: record for each in parameters if (record := each.get_help_record(context))}
    arguments = [each.name for each in parameters if each.param_type_name == "argument"]
    groups = _GROUPS if len(records) >= _FEWEST_TO_GROUP else {}
    own = [
        name
        for name in records
        if name not in arguments and not any(name in each for each in groups.values())
    ]
    for heading, names in {"Arguments": arguments, "Options": own, **groups}.items():
        if rows := [records[name] for name in names if name in records]:
            with formatter.section(heading):
                formatter.write_dl(rows)
