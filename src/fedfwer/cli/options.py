"""The flags that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from fedfwer.tables.options import TableOptions

Command = TypeVar("Command", bound=Callable[..., None])


def text(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def _switch(name: str, description: str) -> Any:
    return Annotated[bool | None, typer.Option(name, help=description, show_default=False)]


def _value(metavar: str, description: str, *names: str) -> Any:
    return Annotated[str | None, text(metavar, description, *names)]


def _values(metavar: str, description: str) -> Any:
    return Annotated[list[str] | None, text(metavar, description)]


STUDY = {
    "alpha": _value("A", "The level of the guarantee. Default: 0.05."),
    "report": _value(
        "MAP", "designed:M (default designed:8), uniform:M, threshold:T, unanimity, edges:E1,E2,... or full."
    ),
    "vary_cells": _switch("--vary-cells", "With designed:M, let equal sites have different cells."),
    "rule": _value("RULE", "null-calibrated (default) or model-aware."),
    "statistic": _value("NAME", "fisher, likelihood-ratio (the default for designed cells) or stouffer."),
    "weights": _value("W", "Stouffer's weights by site: 1,2,1 or A=1,B=2."),
    "lattice": _value("STEP", "Round scores down to multiples of this, as the paper does with 1e-5."),
    "correction": _value(
        "NAME", "holm (default), bonferroni, hochberg, hommel, bh, by, e-bonferroni or e-bh."
    ),
    "calibrator": _value(
        "NAME", "With e-values: threshold (the default for threshold reports) or power:A (power:0.5)."
    ),
    "alternative": _value(
        "LAW", "normal:SHIFT or beta:THETA; by site normal:1,1.5 or normal:A=1,B=1.5; or cells:P1,P2,..."
    ),
    "prior": _value("PRIOR", "Over the number of false hypotheses: flat (default), point, or K weights."),
    "missing": _value(
        "POLICY", "conservative (default; a gap is the last cell) or available (gaps are left out)."
    ),
    "direction": _value(
        "SIDE",
        "either: a two-sided test of one common direction, as in METAL; it defaults to designed:16 and "
        "--missing available. greater or less: make two-sided p-values one-sided.",
    ),
    "sample_sizes": _value(
        "N", "By site: 1467,1233 or A=1467,B=1233. For cases and controls, 4/(1/cases + 1/controls)."
    ),
    "discrete": _switch(
        "--discrete", "With a direction: for exact tests, and other conservative or asymmetric nulls."
    ),
    "genomic_control": _switch(
        "--genomic-control", "Each site divides its chi-squares by its own inflation factor."
    ),
    "follow_up": _value(
        "N", "Add a second round on at most N hypotheses, which gives the full data's decisions."
    ),
    "signal": _value(
        "KIND",
        "shared (default), or any: also find effects that a few sites have, or one. It defaults to designed:16.",
    ),
    "replicability": _switch("--replicability", "Add lower bounds on the number of sites with an effect."),
    "seed": _value("N", "For the model-aware rule's draw. Default: a fresh one, which is recorded."),
    "deterministic_core": _switch(
        "--deterministic-core", "Model-aware: reject only what every draw would reject."
    ),
}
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


def taking(*groups: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Give a command these groups of flags, which it receives in its `**options`."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        for name, annotation in (item for group in groups for item in group.items()):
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
