"""`plan`: power against bits, and the fewest bits that keep enough of it."""

import os
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Unpack

from fedfwer.design.analysis_plan import AnalysisPlan, planned_family
from fedfwer.design.cells import report_maps
from fedfwer.design.options import Rule, StudyOptions, not_taken_by, planned_sites
from fedfwer.design.resolve import sites_too_weak_alone
from fedfwer.design.settings import alternatives_of, procedure_for
from fedfwer.design.study import Study, check_study
from fedfwer.forecast.rates import rates_under
from fedfwer.forecast.shortlist import expected_shortlist, length_warnings
from fedfwer.forecast.weighted import weights_assumed
from fedfwer.planning.power import (
    BySites,
    bits_in_full,
    by_sites_lines,
    bytes_per_site,
    full_report_rate,
    power_by_sites,
)
from fedfwer.procedure.corrections.confirmatory import Confirmatory
from fedfwer.procedure.description import ASSUMED, disclosure_rows
from fedfwer.procedure.rules import Procedure, TwoRounds
from fedfwer.procedure.statistics.custom import Custom
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.options.maps import FULL
from fedfwer.study.options.sites import by_name
from fedfwer.study.options.weights import weights_of
from fedfwer.study.rates import Rate, rate_text
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, show
from fedfwer.support.option import flag_of
from fedfwer.support.progress import stage
from fedfwer.support.text import WITHOUT_FORMATTING, Printable, counted, fields, paragraphs, table, wrapped

_BITS = (1, 2, 3, 4)
_WEIGHTED_BITS = (2, 3, 4, 5, 6)
_MODEL_AWARE_SIZE = 4
_FIELDS = """alpha n_hypotheses n_sites alternative alternative_assumed prior rule statistic correction retain bits
    report command direction discrete follow_up signal rows by_n_sites warnings"""


@dataclass(frozen=True)
class Row:
    """One design. `bits` is None for a full report, and `retained` is the share of that report's power."""

    rule: str
    report: str
    bits: int | None
    bytes_per_site: int
    power: float
    power_standard_error: float | None
    retained: float | None
    edges: list[list[float]]
    expected_shortlist: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Printable):
    """Power against bits, from `plan`.

    Attributes
    ----------
    alpha, n_hypotheses, n_sites, alternative, alternative_assumed, prior, rule, statistic, correction, retain
        The study. `alternative_assumed` marks the default alternative; `statistic` and `correction` are the
        null-calibrated rule's, and the statistic is None where each report has its own default.
    rows
        A dictionary for each design: `rule`, `report`, `bits` (None for full), `bytes_per_site`, `power`,
        `power_standard_error`, `retained` (the share of that rule's power on full reports) and `edges`. With
        `follow_up` a row also has `expected_shortlist`, the average number of true hypotheses on the shortlist.
    bits, report, command
        The fewest bits that keep `retain` under `rule`, the report that has them, and the `init` command for it.
        If no four bits do, `bits` is None and the report is `full`. With `follow_up` every report has the full
        power, and these are the fewest bits at which true hypotheses take at most a tenth of the list. Under
        `signal="any"` the cells must also let a single site reject.
    signal, by_n_sites
        The power of that report against the number of sites with the effect, as in `Power`. Where the options
        allow both signals, a row also has `other_signal_power`: that of as many designed cells, or of full reports,
        under the signal that was not chosen. Computed when first read.
    significance, weights_assumed
        As in `Power`.
    follow_up, warnings
        The longest list, and whether that is likely to be too short.
    """

    alpha: float
    n_hypotheses: int
    n_sites: int
    alternative: str
    alternative_assumed: bool
    prior: str
    rule: str
    statistic: str | None
    correction: str
    retain: float
    bits: int | None
    report: str
    command: str
    signal: str
    designs: tuple[Row, ...]
    study: Study
    """The recommended design. If `report` is `full`, it still names cells, so that it keeps their statistic."""
    other_signal: Study | None
    """The same under the other signal, if that can be had."""
    direction: str | None = None
    discrete: bool = False
    follow_up: int | None = None
    remarks: tuple[str, ...] = ()

    @property
    def warnings(self) -> list[str]:
        return list(self.remarks)

    @cached_property
    def by_n_sites(self) -> BySites | None:
        if self.study.model_aware:
            return None
        studies = {"power": self.study, "other_signal_power": self.other_signal}
        designs = {name: _procedure(each, self.report) for name, each in studies.items() if each}
        return power_by_sites(self.study, designs)

    @property
    def by_sites_labels(self) -> dict[str, str]:
        """What to call the designs in `by_n_sites`."""
        if self.other_signal is None:
            return {"power": "both rounds" if self.follow_up else "this plan"}
        return {"power": f"signal {self.signal}", "other_signal_power": f"signal {self.other_signal.signal}"}

    @property
    def rows(self) -> list[dict[str, Any]]:
        unused = () if self.follow_up else ("expected_shortlist",)
        rows = map(asdict, self.designs)
        return [{name: value for name, value in row.items() if name not in unused} for row in rows]

    @property
    def significance(self) -> float | None:
        return self.study.alpha if self.study.has_threshold else None

    @cached_property
    def weights_assumed(self) -> str | None:
        return weights_assumed(self._chosen) if self.study.encoding.weighted_by else None

    @property
    def information_disclosed(self) -> float | None:
        return self._chosen.information_disclosed if self.study.encoding.has_direction else None

    @cached_property
    def _chosen(self) -> Procedure:
        return _procedure(self.study, self.report)

    @property
    def setting(self) -> str:
        """The level, the prior and the correction, in words."""
        if self.study.has_threshold:
            return f"significance = {show(self.study.alpha)}"
        return f"alpha = {show(self.alpha)}, {self.prior} prior, {self.correction} correction"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of the JSON output."""
        present = [
            name
            for name in ("significance", "weights_assumed", "information_disclosed")
            if getattr(self, name) is not None
        ]
        return {name: getattr(self, name) for name in (*_FIELDS.split(), *present)}

    def summary(self) -> str:
        size, sites = counted(self.n_hypotheses, "hypothesis", "hypotheses"), counted(self.n_sites, "site")
        assumed = ASSUMED if self.alternative_assumed else ""
        lines, disclosure = [], disclosure_rows(self._chosen) if self.study.encoding.has_direction else []
        for rule, bits in dict.fromkeys((each.rule, each.bits) for each in self.designs):
            found = [each for each in self.designs if (each.rule, each.bits) == (rule, bits)]
            cells = [text for each in (found[0], found[-1]) for text in self._table_cells(each)]
            lines.append([rule, str(bits or "full"), f"{found[0].bytes_per_site:,}", *cells])
        second = "listed" if self.follow_up else "retained"
        header = ["rule", "bits", "bytes per site", "uniform", second, "designed", second]
        errors = [each.power_standard_error for each in self.designs if each.power_standard_error is not None]
        note = f"Powers are simulated, with standard errors of at most {max(errors):.1g}." if errors else ""
        if self.follow_up:
            note = (
                "Listed is the expected number of true hypotheses on the shortlist. Powers assume that the list is "
                f"not cut, and bytes that it is full. {self.weights_assumed or ''} {note}"
            )
        elif self.signal == "any":
            note = f"These powers are for an effect that all sites share, under --signal any. {note}"
        elif self.statistic is None and not (self.study.correction and self.study.correction.on_evalues):
            test = "Stouffer's" if self.study.encoding.is_mirrored else "Fisher's"
            others = "designed and full reports the likelihood ratio"
            note = f"Uniform cells use {test} statistic; {others}. {note}"
        note = f"Bytes are those of the values, {WITHOUT_FORMATTING}. {note}"
        return paragraphs(
            fields(
                [
                    ("Study", f"{size} at {sites}, {self.setting}"),
                    ("Alternative", self.alternative + assumed),
                    *disclosure,
                ]
            ),
            table(header, lines) + wrapped(note),
            [*wrapped(self._advice()), f"  {self.command}"],
            by_sites_lines(self.study, self.by_n_sites, self.by_sites_labels) if self.by_n_sites else [],
        )

    def _advice(self) -> str:
        if self.follow_up:
            return f"{self.bits} bits ({self.report}) are the fewest that keep the list short, or come nearest. Next:"
        share = f"{100 * self.retain:.4g}%"
        aim = f"{share} of full-report power" + (", with a cell for one site" if self.signal == "any" else "")
        if self.bits is None:
            return f"No report of up to 4 bits keeps {aim}; try designed:32, or:"
        return f"Fewest bits that keep {aim}: {self.bits} ({self.report}). Next:"

    def _table_cells(self, row: Row) -> tuple[str, str]:
        """Return a design's two cells of the table."""
        value, form = (row.expected_shortlist, ",.1f") if self.follow_up else (row.retained, ".1%")
        return rate_text(Rate(row.power)), "-" if value is None else format(value, form)


def plan(
    *,
    n_hypotheses: int | None = None,
    n_sites: int,
    retain: float = 0.95,
    hypotheses: Any = None,
    **options: Unpack[StudyOptions],
) -> Plan:
    """Compare 1 to 4 bits, in uniform and in designed cells, with full p-values; for a weighted test, 2 to 6.

    The model-aware rule joins the table when an alternative is given and K is at most 4, or when it is the
    `rule`. Without a `statistic`, uniform cells use Fisher's, and designed cells and full reports the
    likelihood ratio.

    Parameters
    ----------
    n_hypotheses, n_sites
        The size of the study.
    hypotheses
        In place of `n_hypotheses`: the family, as for `power`.
    retain
        The share of the full report's power that the recommended report must keep.
    **options
        The study options of docs/commands.md, except `report`.

    Examples
    --------
    >>> plan(n_hypotheses=1000, n_sites=3, correction="bonferroni").report
    'designed:8'
    """
    retain = parse_number(retain, "--retain")
    if not 0 < retain <= 1:
        raise FedfwerError(
            f"--retain is {show(retain)}, but must be above 0 and at most 1; for 95% write 0.95."
        )
    if options.get("report") is not None:
        raise FedfwerError(
            "--report has no effect in a plan, which compares reports; leave it out, or use power."
        )
    if weights_of(options.get("statistic")) and options.get("follow_up") is None:
        raise FedfwerError(
            "a plan for a weighted test compares the cells of its first round, so give --follow-up N; or use power "
            "with --report full."
        )
    sites = planned_sites(n_sites, options)
    family, analysis_plan = planned_family(n_hypotheses, hypotheses, options)
    study = check_study(sites, family.size, options, analysis_plan, planning=True)
    if not study.statistic.scores_any_cells:
        raise FedfwerError(
            "a plan needs scores that are defined for any cells and for full reports; use power."
        )
    rows = _rows(study, options)
    follow_up = study.follow_up
    best = _shortest_enough(rows, follow_up) if follow_up else _fewest_bits(study, options, rows, retain)
    report = "full" if best is None else best.report
    chosen = _variant(study, options, study.rule, "designed:2" if best is None else report)
    two_rounds = _procedure(chosen, report) if follow_up else None
    return Plan(
        alpha=study.fwer,
        n_hypotheses=study.n_hypotheses,
        n_sites=len(sites),
        alternative=describe_alternatives([each.label for each in alternatives_of(study)]),
        alternative_assumed=study.alternatives is None,
        prior=study.prior.label,
        rule=study.rule,
        statistic=None if options.get("statistic") is None else study.statistic.name,
        correction=study.correction.name if study.correction else "holm",
        retain=retain,
        bits=None if best is None else best.bits,
        report=report,
        command=_command(study, options, report, hypotheses),
        signal=chosen.signal,
        designs=tuple(rows),
        study=chosen,
        other_signal=_under_other_signal(chosen, options),
        direction=study.encoding.direction,
        discrete=study.encoding.is_discrete,
        follow_up=follow_up,
        remarks=tuple(length_warnings(two_rounds)) if isinstance(two_rounds, TwoRounds) else (),
    )


def _rows(study: Study, options: Mapping[str, Any]) -> list[Row]:
    """Return every design of the table. The model-aware rule joins it if it was asked for, or is quick and possible."""
    rules: list[Rule] = ["null-calibrated"]
    needs_calibration = (
        study.encoding.sends_signs(is_full=True)
        or study.genomic_control
        or study.follow_up
        or isinstance(study.correction, Confirmatory)
    )
    is_small = study.alternatives is not None and study.n_hypotheses <= _MODEL_AWARE_SIZE
    if study.model_aware or (is_small and not needs_calibration and options.get("signal") != "any"):
        rules.append("model-aware")
    rows, all_bits = (
        [],
        _WEIGHTED_BITS if study.encoding.weighted_by or study.encoding.withholds_signs else _BITS,
    )
    full_bits = bits_in_full(study.encoding) if study.encoding.weighted_by else 64
    with stage("Comparing designs", len(rules) * (2 * len(all_bits) + 1)) as advance:
        for rule in rules:
            full = full_report_rate(_variant(study, options, rule, "designed:2"))
            assert full is not None
            for bits, kind in product(all_bits, ("uniform", "designed")):
                rows.append(_row(_variant(study, options, rule, f"{kind}:{2**bits}"), bits, full.value))
                advance(1)
            no_edges: list[list[float]] = [[] for _ in study.sites]
            rows.append(Row(rule, "full", None, full_bits * study.n_hypotheses // 8, *full, 1.0, no_edges))
            advance(1)
    return rows


def _fewest_bits(study: Study, options: Mapping[str, Any], rows: list[Row], retain: float) -> Row | None:
    """Return the best of the smallest reports that keep enough power, and under `any` let a single site reject."""

    def is_enough(row: Row) -> bool:
        if row.rule != study.rule or not row.bits or (row.retained or 0) < retain:
            return False
        variant = _variant(study, options, study.rule, row.report)
        return study.signal != "any" or not sites_too_weak_alone(_procedure(variant, row.report))

    return min(filter(is_enough, rows), key=lambda row: (row.bits, -row.power), default=None)


def _procedure(study: Study, report: str) -> Procedure:
    if report == "full":
        return procedure_for(replace(study, lattice=None), [FULL] * len(study.sites))
    return procedure_for(study, report_maps(study))


def _under_other_signal(study: Study, options: Mapping[str, Any]) -> Study | None:
    """Return as many designed cells under the other signal, unless the options rule that out."""
    other = {**options, "signal": "shared" if study.signal == "any" else "any"}
    try:
        return _variant(study, other, study.rule, study.report_label.replace("uniform", "designed"))
    except FedfwerError:
        return None


def _shortest_enough(rows: list[Row], follow_up: int) -> Row:
    """Return the fewest bits at which true hypotheses take a tenth of the list at most, or else the shortest list."""
    in_cells = [row for row in rows if row.expected_shortlist is not None]
    by_length = sorted(in_cells, key=lambda row: row.expected_shortlist or 0)
    enough = [row for row in by_length if (row.expected_shortlist or 0) <= follow_up / 10]
    return min(enough, key=lambda row: row.bits or 0, default=by_length[0])


def _options_for(options: Mapping[str, Any], rule: Rule, report: str) -> dict[str, Any]:
    """Return the user's options, without those that this rule and report would refuse."""
    unused = not_taken_by(rule)
    if not report.startswith("designed"):
        unused.append("vary_cells")
    if report == "full":
        unused.append("lattice")
    kept = {name: value for name, value in options.items() if name not in unused}
    return {**kept, "rule": rule, "report": report}


def _variant(study: Study, options: Mapping[str, Any], rule: Rule, report: str) -> Study:
    """Return the study under another rule and report, without its seed."""
    found = check_study(
        study.sites,
        study.n_hypotheses,
        _options_for(options, rule, report),
        AnalysisPlan(study.numbers, study.graph),
        planning=True,
    )
    return replace(found, seed=None)


def _row(study: Study, bits: int, full: float) -> Row:
    maps = report_maps(study)
    procedure = procedure_for(study, maps)
    rate = Rate(full) if study.follow_up else rates_under(procedure, alternatives_of(study), study.prior).mean
    return Row(
        study.rule,
        study.report_label,
        bits,
        bytes_per_site(procedure, 2**bits),
        *rate,
        retained=rate.value / full if full else None,
        edges=[list(each.edges) for each in maps],
        expected_shortlist=expected_shortlist(procedure) if isinstance(procedure, TwoRounds) else None,
    )


def _command(study: Study, options: Mapping[str, Any], report: str, hypotheses: Any) -> str:
    """Return the `init` command for this report, or a Python call if an option has no flag."""
    chosen = _options_for(options, study.rule, report)
    if not study.model_aware:
        chosen |= {"rule": None, "prior": None}
        if report == "full" and isinstance(study.statistic, LikelihoodRatio) and study.signal != "any":
            chosen["statistic"] = study.statistic.name
        is_by_ratio = study.signal == "any" or chosen.get("statistic") == "likelihood-ratio"
        if (study.follow_up or not report.startswith("designed")) and not is_by_ratio:
            chosen["alternative"] = None
    if chosen.get("alternative") is not None and not isinstance(chosen["alternative"], str):
        chosen["alternative"] = describe_alternatives([each.label for each in alternatives_of(study)])
    has_flag = re.fullmatch(r"(beta|normal):[^;]*", str(chosen.get("alternative") or "normal:").strip())
    in_python = [chosen.get(name) for name in ("graph", "hypothesis_weights", "margin_column")]
    if (
        isinstance(study.statistic, Custom)
        or not has_flag
        or any(not isinstance(each, str | None) for each in in_python)
    ):
        return f"fedfwer.make_protocol(sites, hypotheses, report={report!r}, ...)  # with your Python options"
    family = os.fspath(hypotheses) if isinstance(hypotheses, str | os.PathLike) else "hypotheses.txt"
    words = ["fedfwer", "init", "--sites", ",".join(study.sites), "--family", family]
    for name, value in {"report": report, **chosen}.items():
        flag, value = flag_of(name), by_name(value)
        if value is True:
            words.append(flag)
        elif isinstance(value, Mapping):
            words += [flag, ",".join(f"{site}={each}" for site, each in value.items())]
        elif value is not None and value is not False:
            is_list = isinstance(value, Iterable) and not isinstance(value, str)
            words += [flag, ",".join(map(str, value)) if is_list else str(value)]
    return shlex.join([*words, "-o", "protocol.toml"])
