"""The flags that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from fedfwer.support.option import Option, flag_of
from fedfwer.tables.options import TABLE_OPTIONS, TableOptions

Command = TypeVar("Command", bound=Callable[..., None])


def text(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def _flag(name: str, option: Option) -> Any:
    """Return the annotation from which Typer makes an option's flag."""
    if option.metavar is None:
        return Annotated[bool | None, typer.Option(flag_of(name), help=option.help, show_default=False)]
    return Annotated[(list[str] if option.repeats else str) | None, text(option.metavar, option.help)]


FAMILY_TABLE = {
    name: TABLE_OPTIONS[name]
    for name in (
        "id_column",
        "effect_allele_column",
        "other_allele_column",
        "frequency_column",
        "keep",
        "sheet",
    )
}

Family = Annotated[str | None, text("IDS", "A file that lists the family's identifiers, one on each line.")]
FamilySize = Annotated[int | None, text("K", "The size of the family, in place of --family.")]
Always = Annotated[
    str | None, text("IDS", "A file of the hypotheses that are on every list of the second round.")
]
Key = Annotated[str | None, text("FILE", "In a masked study: the private key that enrol made.", "--key")]
Hypotheses = Annotated[int, text("K", "The number of hypotheses.")]
Sites = Annotated[int, text("S", "The number of sites.")]
Results = Annotated[
    str | None, text("RESULTS", "Write every hypothesis to .csv, .tsv, .parquet or .json.", "-o", "--output")
]
Page = Annotated[str | None, text("PAGE", "Write a self-contained HTML page.")]
SiteResults = Annotated[str | None, text("FILE", "Write each site's estimates to .csv, .tsv or .parquet.")]
GwasSsf = Annotated[str | None, text("FILE", "Write the GWAS Catalog's format to .tsv or .tsv.gz.")]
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
    flags = {name: options.pop(name) for name in TABLE_OPTIONS if name in options}
    return TableOptions.of(flags, options)
