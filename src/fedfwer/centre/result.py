"""The result: the decisions, and the guarantee that they carry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from fedfwer.centre.findings import COLUMNS, Drawn, Findings, FromProtocol
from fedfwer.centre.result_text import result_summary
from fedfwer.centre.site_rows import site_frames
from fedfwer.centre.steps import steps_of
from fedfwer.procedure.rules import confirmatory_of
from fedfwer.support.arrays import Floats, blocks
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.text import Printable

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings, Printable):
    """The decisions for a whole family, from `combine` or `analyze`.

    Arrays are read-only and in the family's order. What the rule does not have is None.

    Attributes
    ----------
    alpha, n_hypotheses, n_sites, n_rejected, guarantee, warnings, fingerprint, protocol
        The study and its outcome.
    hypothesis, statistic, n_reporting, rejected
        Arrays: the identifier, the sum of the sites' scores, the sites without a gap, and the decision.
    pvalue, neg_log10_pvalue, adjusted_pvalue
        Arrays, under the null-calibrated rule. The logarithm keeps its size where the p-value underflows.
    rejection_probability, deterministic_core, rejection_count_probabilities, seed
        Under the model-aware rule: each hypothesis's chance of rejection given the reports, whether every
        draw rejects it, the chances of 0 to K rejections, and the seed of the draw.
    min_sites_with_effect
        An array of simultaneous lower bounds, with `replicability`.
    direction, site_directions
        Arrays, in a study with a direction: `+` or `-`, and a mark for each site, such as `++-?`. There `?` is a
        gap, and `0` a report that shows no sign.
    z
        An array, in a study with a direction and full results: the p-value as a signed z, which is METAL's under
        Stouffer's statistic. It is NaN where a cell or a floor stands in for a site's result.
    part
        An array, under `signal="any"`: the part of the test that gave the p-value, and so any rejection. It is
        `one site`, `few sites` or `most sites`, and `statistic` is that part's sum.
    chromosome, position, effect_allele, other_allele
        Arrays, where the family has them.
    pvalue_is_bound
        An array, where gaps have so many patterns that p-values far from rejection are only upper bounds.
    sites
        For each site, a dictionary of its `site`, `n_gaps` and `inflation` as its cells show it, and
        `inflation_is_bound` if they show only that it is at least so large. Where the reports allow, it also has
        the figures `signs`, `relative_error`, `agreement` and `pooled_inflation` of docs/checks.md.
    absent_sites
        The sites that sent no report. The decisions rest on the data of the others alone.
    n_followed_up, followed_up
        After a second round: the length of the list, and an array that marks it.
    exact, n_unresolved, n_open_directions
        After a second round: whether the full data of all the sites provably give the same rejections, each in the
        same direction; how many hypotheses they might reject besides; and how many rejections they might turn.
    significance
        The threshold on each p-value, in a study that has one. `alpha` is then K times it, and at most 1.
    effect, standard_error, effect_low, effect_high, cochran_q, i_squared, heterogeneity_pvalue
        Arrays, where sites sent standard errors: the fixed effect by inverse variance, its 95% interval, and how far
        the sites differ. After a second round, these and the next three entries are NaN off the list.
    ratio, ratio_low, ratio_high
        Arrays, with a `measure`: the exponentials of the effect and of its interval's ends.
    tau_squared, random_effect, random_standard_error
        Arrays: DerSimonian and Laird's variance between sites, and the random-effects estimate. They decide nothing.
    n, frequency, leave_one_out_pvalue
        Arrays: the total size, the effect allele's pooled frequency, and the largest p-value without one site.
    simultaneous_low, simultaneous_high, simultaneous_ratio_low, simultaneous_ratio_high
        Arrays: Bonferroni's two-sided intervals, which all hold at once with chance 1 - alpha, and so also for findings
        that were selected. They need not agree with a stepwise or one-sided rule's decisions.
    margin
        An array, in a study that has them: each null value as it was stated. `z` is then measured from there.
    steps
        With weights, a sequence or a graph, for up to 40 hypotheses: a list of each test's `hypothesis`, `level`,
        `pvalue` and `rejected`, with the level that it `passed` to others by name. The rest were never tested.
    locus
        An array, where the family has positions: for a rejected variant, the name of its locus's lead variant.
    hypotheses
        The arrays as a list of dictionaries, as in the JSON output.
    """

    guarantee = FromProtocol[str]()
    fingerprint = FromProtocol[str]()
    seed = FromProtocol[int | None]()

    @property
    def rejection_count_probabilities(self) -> Floats | None:
        if not isinstance(self.decisions, Drawn):
            return None
        self.decisions.count_probabilities.flags.writeable = False
        return self.decisions.count_probabilities

    @property
    def sites(self) -> list[dict[str, Any]]:
        return [each.to_dict() for each in self.review.sites]

    @property
    def steps(self) -> list[dict[str, Any]] | None:
        correction = confirmatory_of(self.protocol.procedure)
        if correction is None or self.pvalue is None or self.n_hypotheses > MAX_GRAPH_HYPOTHESES:
            return None
        return steps_of(correction.as_graph(), self.protocol.hypotheses, self.pvalue, self.alpha)

    @property
    def n_followed_up(self) -> int | None:
        return None if self.second is None else len(self.second.positions)

    @property
    def absent_sites(self) -> list[str]:
        return list(self.absent)

    @property
    def hypotheses(self) -> list[dict[str, Any]]:
        return self.to_frame().to_dicts()

    def to_frame(self) -> pl.DataFrame:
        """Return the per-hypothesis fields as a Polars frame."""
        import polars as pl

        columns = {name: column.for_frame(self) for name, column in COLUMNS.items()}
        return pl.DataFrame(
            {name: each for name, each in columns.items() if each is not None}, nan_to_null=True
        )

    def site_results(self) -> pl.DataFrame:
        """Return what the sites sent in a second round or a weighted test, with a row for each hypothesis and site."""
        import polars as pl

        return pl.concat(site_frames(self))

    def in_blocks(self, size: int) -> Iterator[Result]:
        """Yield so many rows at a time. A large family's whole frame takes far more memory than its result."""
        if isinstance(self.decisions, Drawn):
            yield self
            return
        for rows in blocks(self.family.n_listed, size):
            yield replace(
                self,
                family=self.family.take(rows),
                decisions=self.decisions.take(rows),
                gaps=None if self.gaps is None else self.gaps[rows],
                fewest_sites=None if self.fewest_sites is None else self.fewest_sites[rows],
                sign_marks=None if self.sign_marks is None else self.sign_marks[:, rows],
                second=None if self.second is None else self.second.take(rows),
                in_full=None if self.in_full is None else self.in_full.take(rows),
                loci=None if self.loci is None else self.loci.take(rows),
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of the JSON output."""
        return {**self.overall(), "hypotheses": self.hypotheses}

    def overall(self) -> dict[str, Any]:
        """Return the fields of the JSON output that are not per hypothesis."""
        names = [
            "alpha",
            "n_hypotheses",
            "n_sites",
            "n_rejected",
            "guarantee",
            "warnings",
            "fingerprint",
            "sites",
        ]
        if self.significance is not None:
            names.append("significance")
        if self.absent:
            names.append("absent_sites")
        if self.second is not None:
            names += ["n_followed_up", "exact", "n_unresolved", "n_open_directions"]
        found = {name: getattr(self, name) for name in names}
        if (steps := self.steps) is not None:
            found["steps"] = steps
        if self.rejection_count_probabilities is not None:
            found["rejection_count_probabilities"] = self.rejection_count_probabilities.tolist()
            found["seed"] = self.seed
        return found

    def summary(self) -> str:
        return result_summary(self)
