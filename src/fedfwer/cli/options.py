"""The flags that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.support.option import Option, flag_of
from fedfwer.tables.options import TableOptions

Command = TypeVar("Command", bound=Callable[..., None])


def text(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def _flag(name: str, option: Option) -> Any:
    """Return the annotation from which Typer makes an option's flag."""
    if option.metavar is None:
        return Annotated[bool | None, typer.Option(flag_of(name), help=option.help, show_default=False)]
    return Annotated[(list[str] if option.repeats else str) | None, text(option.metavar, option.help)]


def _value(metavar: str, description: str) -> Option:
    return Option(metavar, description)


def _values(metavar: str, description: str) -> Option:
    return Option(metavar, description, repeats=True)


def _switch(name: str, description: str) -> Option:
    return Option(None, description)


STUDY = STUDY_OPTIONS
TABLE = {
    "id_column": _value("NAME", "The column of identifiers. CHR:POS joins several."),
    "p_column": _values("NAME", "The p-value column; repeat it for the sites of a wide table."),
    "site_column": _value("NAME", "The column that names the site in a long table."),
    "effect_column": _values(
        "NAME", "The effects, whose signs --direction uses; repeat it for a wide table."
    ),
    "effect_allele_column": _values(
        "NAME", "The allele that the effect belongs to; repeat it for other names."
    ),
    "other_allele_column": _values("NAME", "The other allele; repeat it for other names."),
    "n_column": _value("NAME", "The sample sizes. In analyze, each site's median sets --sample-sizes."),
    "keep": _values("CONDITION", "Keep the rows that meet it, as in 'TEST=DOM' or 'INFO>=0.3'; repeat it."),
    "scale": _value("SCALE", "p, neg-log10, log10, neg-ln or ln. Default: from the column's name."),
    "rounded": _switch("--rounded", "Read each p-value as the largest that rounds to it."),
    "sheet": _value("NAME", "The sheet of a workbook."),
}
FAMILY_TABLE = {
    name: TABLE[name]
    for name in ("id_column", "effect_allele_column", "other_allele_column", "keep", "sheet")
}

Family = Annotated[str | None, text("IDS", "A file that lists the family's identifiers, one on each line.")]
FamilySize = Annotated[int | None, text("K", "The size of the family, in place of --family.")]
Hypotheses = Annotated[int, text("K", "The number of hypotheses.")]
Sites = Annotated[int, text("S", "The number of sites.")]
Results = Annotated[
    str | None, text("RESULTS", "Write every hypothesis to .csv, .tsv, .parquet or .json.", "-o", "--output")
]
Page = Annotated[str | None, text("PAGE", "Write a self-contained HTML page.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
ProtocolFile = Annotated[str, typer.Argument(metavar="PROTOCOL", show_default=False)]
AbsentSites = Annotated[
    bool, typer.Option("--allow-absent-sites", help="Count a site without a report as all gaps.")
]


def taking(*groups: Mapping[str, Option]) -> Callable[[Command], Command]:
    """Give a command these groups of flags, which it receives in its `**options`."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        for name, option in (item for group in groups for item in group.items()):
            annotation = _flag(name, option)
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        vars(command)["__signature__"] = signature.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def table_options(options: dict[str, Any]) -> TableOptions:
    """Take the table options out of `options`, and add what the study among them needs."""
    flags = {name: options.pop(name) for name in TABLE if name in options}
    return TableOptions.of(flags, options.get("direction"), options.get("follow_up"))
