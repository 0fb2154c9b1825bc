"""`plan`: power against bits, and the fewest bits that keep enough of it."""

import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Unpack

from fedfwer.design.cautions import sites_out_of_reach
from fedfwer.design.performance import rates_under
from fedfwer.design.resolve import report_maps
from fedfwer.design.settings import alternatives_of, settings_for
from fedfwer.design.study import CORRECTIONS, Study, StudyOptions, check_study
from fedfwer.forecast.shortlist import chance_listed, length_warnings
from fedfwer.planning.by_sites import BySites, by_sites_lines, power_by_sites
from fedfwer.planning.power import bytes_per_site, full_report_rate
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.options.by_site import by_name
from fedfwer.study.options.maps import FULL
from fedfwer.study.options.sites import planned_sites
from fedfwer.study.rates import Rate, rate_text
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, show
from fedfwer.support.progress import stage
from fedfwer.support.text import Printable, counted, fields, paragraphs, table, wrapped

_BITS = (1, 2, 3, 4)
_MODEL_AWARE_SIZE = 4
_FIELDS = """alpha n_hypotheses n_sites alternative alternative_assumed prior rule statistic correction retain bits
    report command direction discrete follow_up signal rows by_n_sites warnings"""
_CALIBRATED_ONLY = ("statistic", "weights", "lattice", "correction", "calibrator", "missing")
_MODEL_AWARE_ONLY = ("seed", "deterministic_core")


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
        `follow_up` a row also has `expected_shortlist`, the average number of true hypotheses that are listed.
    bits, report, command
        The fewest bits that keep `retain` under `rule`, the report that has them, and the `init` command for it.
        If no four bits do, `bits` is None and the report is `full`. With `follow_up` every report has the full
        power, and these are the fewest bits at which true hypotheses take at most a tenth of the list. Under
        `signal="any"` the cells must also let a single site reject.
    signal, by_n_sites
        The power of that report against the number of sites with the effect, as in `Power`. Where the options
        allow both signals, a row also has `other_signal_power`: that of as many designed cells, or of full reports,
        under the signal that was not chosen. Computed when first read.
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

    @property
    def signal(self) -> str:
        return self.study.signal

    @cached_property
    def by_n_sites(self) -> BySites | None:
        if self.study.model_aware:
            return None
        studies = {"power": self.study, "other_signal_power": self.other_signal}
        designs = {name: _settings(each, self.report) for name, each in studies.items() if each}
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
        return [
            {name: value for name, value in asdict(each).items() if name not in unused}
            for each in self.designs
        ]

    def to_dict(self) -> dict[str, Any]:
        """The fields of the JSON output."""
        return {name: getattr(self, name) for name in _FIELDS.split()}

    def summary(self) -> str:
        size, sites = counted(self.n_hypotheses, "hypothesis", "hypotheses"), counted(self.n_sites, "site")
        assumed = ", assumed by default (set --alternative)" * self.alternative_assumed
        setting = f"alpha = {show(self.alpha)}, {self.prior} prior, {self.correction} correction"
        study = [("Study", f"{size} at {sites}, {setting}")]
        lines = []
        for rule, bits in dict.fromkeys((each.rule, each.bits) for each in self.designs):
            found = [each for each in self.designs if (each.rule, each.bits) == (rule, bits)]
            cells = [text for each in (found[0], found[-1]) for text in _cells(each, bool(self.follow_up))]
            lines.append([rule, str(bits or "full"), f"{found[0].bytes_per_site:,}", *cells])
        second = "listed" if self.follow_up else "retained"
        header = ["rule", "bits", "bytes per site", "uniform", second, "designed", second]
        errors = [each.power_standard_error for each in self.designs if each.power_standard_error is not None]
        note = f"Powers are simulated, with standard errors of at most {max(errors):.1g}." if errors else ""
        fixed = "Stouffer's" if self.direction == "either" and not self.discrete else "Fisher's"
        if self.follow_up:
            note = (
                "Listed is the expected number of true hypotheses on the shortlist. Powers assume that the list is "
                f"not cut, and bytes that it is full. {note}"
            )
        elif self.signal == "any":
            note = f"These powers are for an effect that all sites share, under --signal any. {note}"
        elif self.statistic is None and not self.correction.startswith("e-"):
            note = (
                f"Uniform cells use {fixed} statistic; designed and full reports the likelihood ratio. {note}"
            )
        return paragraphs(
            fields([*study, ("Alternative", self.alternative + assumed)]),
            table(header, lines) + wrapped(note),
            [*wrapped(self._advice()), f"  {self.command}"],
            by_sites_lines(self.study, self.by_n_sites, self.by_sites_labels) if self.by_n_sites else [],
        )

    def _advice(self) -> str:
        if self.follow_up:
            return f"{self.bits} bits ({self.report}) are the fewest that keep the list short, or come nearest. Next:"
        share = f"{100 * self.retain:.4g}%"
        aim = f"{share} of full-report power" + ", with a cell for one site" * (self.signal == "any")
        if self.bits is None:
            return f"No report of up to 4 bits keeps {aim}; try designed:32, or:"
        return f"Fewest bits that keep {aim}: {self.bits} ({self.report}). Next:"


def _cells(row: Row, has_second_round: bool) -> tuple[str, str]:
    if has_second_round:
        return rate_text(
            Rate(row.power)
        ), "-" if row.expected_shortlist is None else f"{row.expected_shortlist:,.1f}"
    return rate_text(Rate(row.power)), "-" if row.retained is None else f"{row.retained:.1%}"


def plan(*, n_hypotheses: int, n_sites: int, retain: float = 0.95, **options: Unpack[StudyOptions]) -> Plan:
    """Compare 1 to 4 bits, in uniform and in designed cells, with full p-values.

    The model-aware rule joins the table when an alternative is given and K is at most 4, or when it is the
    `rule`. Without a `statistic`, uniform cells use Fisher's, and designed cells and full reports the
    likelihood ratio.

    Parameters
    ----------
    n_hypotheses, n_sites
        The size of the study.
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
    sites = planned_sites(n_sites, options)
    study = check_study(sites, n_hypotheses, options, planning=True)
    if study.calibrator == "threshold" or (study.statistic == "custom" and not callable(study.scores)):
        raise FedfwerError(
            "a plan needs scores that are defined for any cells and for full reports; use power."
        )
    rules = ["null-calibrated"]
    is_calibrated_only = (
        study.direction == "either" or study.discrete or study.genomic_control or study.follow_up
    )
    is_small = study.alternatives is not None and study.n_hypotheses <= _MODEL_AWARE_SIZE
    if study.model_aware or (is_small and not is_calibrated_only and options.get("signal") != "any"):
        rules.append("model-aware")
    rows: list[Row] = []
    with stage("Comparing designs", len(rules) * (2 * len(_BITS) + 1)) as advance:
        for rule in rules:
            full = full_report_rate(_variant(study, options, rule, "designed:2"))
            assert full is not None
            for bits in _BITS:
                for kind in ("uniform", "designed"):
                    rows.append(_row(_variant(study, options, rule, f"{kind}:{2**bits}"), bits, full.value))
                    advance(1)
            rows.append(Row(rule, "full", None, 8 * study.n_hypotheses, *full, 1.0, [[] for _ in sites]))
            advance(1)
    enough = [row for row in rows if row.rule == study.rule and row.bits and (row.retained or 0) >= retain]
    if study.signal == "any":
        designs = [_settings(_variant(study, options, study.rule, row.report), row.report) for row in enough]
        pairs = zip(enough, designs, strict=True)
        enough = [row for row, each in pairs if not sites_out_of_reach(each, study.n_hypotheses)]
    best = min(enough, key=lambda row: (row.bits, -row.power), default=None)
    if study.follow_up:
        best = _shortest_enough(rows, study.follow_up)
    report = "full" if best is None else best.report
    chosen = _variant(study, options, study.rule, "designed:2" if best is None else report)
    warnings = length_warnings(_settings(chosen, report), study.n_hypotheses) if study.follow_up else []
    return Plan(
        alpha=study.alpha,
        n_hypotheses=study.n_hypotheses,
        n_sites=len(sites),
        alternative=describe_alternatives([each.label for each in alternatives_of(study)]),
        alternative_assumed=study.alternatives is None,
        prior=study.prior.label,
        rule=study.rule,
        statistic=None if options.get("statistic") is None else study.statistic,
        correction=study.correction or CORRECTIONS[0],
        retain=retain,
        bits=None if best is None else best.bits,
        report=report,
        command=_command(study, options, report),
        designs=tuple(rows),
        study=chosen,
        other_signal=_under_other_signal(chosen, options),
        direction=study.direction,
        discrete=study.discrete,
        follow_up=study.follow_up,
        remarks=tuple(warnings),
    )


def _settings(study: Study, report: str) -> Settings:
    if report == "full":
        return settings_for(replace(study, lattice=None), [FULL] * len(study.sites))
    return settings_for(study, report_maps(study))


def _under_other_signal(study: Study, options: Mapping[str, Any]) -> Study | None:
    """As many designed cells under the other signal, unless the options rule that out."""
    other = {**options, "signal": "shared" if study.signal == "any" else "any"}
    try:
        return _variant(study, other, study.rule, study.report_label.replace("uniform", "designed"))
    except FedfwerError:
        return None


def _shortest_enough(rows: list[Row], follow_up: int) -> Row:
    """The fewest bits at which true hypotheses take a tenth of the list at most, or else the shortest list."""
    lengths = [(row.expected_shortlist, row) for row in rows if row.expected_shortlist is not None]
    enough = [(row.bits, length, row) for length, row in lengths if length <= follow_up / 10]
    return min(enough, key=lambda each: each[:2])[2] if enough else min(lengths, key=lambda each: each[0])[1]


def _options_for(options: Mapping[str, Any], rule: str, report: str) -> dict[str, Any]:
    """The user's options, without those that this rule and report would refuse."""
    unused = [*(_CALIBRATED_ONLY if rule == "model-aware" else _MODEL_AWARE_ONLY)]
    unused += ["vary_cells"] * (not report.startswith("designed")) + ["lattice"] * (report == "full")
    kept = {name: value for name, value in options.items() if name not in unused}
    return {**kept, "rule": rule, "report": report}


def _variant(study: Study, options: Mapping[str, Any], rule: str, report: str) -> Study:
    found = check_study(study.sites, study.n_hypotheses, _options_for(options, rule, report), planning=True)
    return replace(found, seed=None)


def _row(study: Study, bits: int, full: float) -> Row:
    maps = report_maps(study)
    settings, size = settings_for(study, maps), study.n_hypotheses
    rate = Rate(full) if study.follow_up else rates_under(settings, alternatives_of(study), study.prior).mean
    return Row(
        study.rule,
        study.report_label,
        bits,
        bytes_per_site(settings, size, 2**bits),
        *rate,
        retained=rate.value / full if full else None,
        edges=[list(each.edges) for each in maps],
        expected_shortlist=size * chance_listed(settings, maps) if study.follow_up else None,
    )


def _command(study: Study, options: Mapping[str, Any], report: str) -> str:
    chosen = _options_for(options, study.rule, report)
    if not study.model_aware:
        chosen |= {"rule": None, "prior": None}
        if report == "full" and study.statistic == "likelihood-ratio" and study.signal != "any":
            chosen["statistic"] = study.statistic
        is_by_ratio = study.signal == "any" or chosen.get("statistic") == "likelihood-ratio"
        if (study.follow_up or not report.startswith("designed")) and not is_by_ratio:
            chosen["alternative"] = None
    if chosen.get("alternative") is not None and not isinstance(chosen["alternative"], str):
        chosen["alternative"] = describe_alternatives([each.label for each in alternatives_of(study)])
    has_flag = re.fullmatch(r"(beta|normal):[^;]*", str(chosen.get("alternative") or "normal:").strip())
    if study.statistic == "custom" or not has_flag:
        return f"fedfwer.make_protocol(sites, hypotheses, report={report!r}, ...)  # with your Python options"
    words = ["fedfwer", "init", "--sites", ",".join(study.sites), "--family", "hypotheses.txt"]
    for name, value in {"report": report, **chosen}.items():
        flag, value = "--" + name.replace("_", "-"), by_name(value)
        if value is True:
            words.append(flag)
        elif isinstance(value, Mapping):
            words += [flag, ",".join(f"{site}={each}" for site, each in value.items())]
        elif value is not None and value is not False:
            is_list = isinstance(value, Iterable) and not isinstance(value, str)
            words += [flag, ",".join(map(str, value)) if is_list else str(value)]
    return shlex.join([*words, "-o", "protocol.toml"])
