"""The paragraph for a paper's methods, filled from the protocol and the result.

It says what the analysis used, since a result cannot know where it was run. What it says of error rates is the
guarantee's own text.
"""

from collections.abc import Iterator

import numpy as np

from fedfwer._version import __version__
from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.loci import REACH
from fedfwer.centre.result import Result
from fedfwer.procedure.description import MEASURES, guarantee_of, results_in_full, stated_alternative
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, ModelAware, OneRound, Procedure, TwoRounds
from fedfwer.procedure.statistics.stouffer import Stouffer
from fedfwer.render.findings import silent_sites
from fedfwer.support.numbers import show
from fedfwer.support.text import counted, listing

REFERENCE = (
    "Dubey, P. and Huo, X. (2026). Report resolution in federated multiple testing under family-wise error "
    "control."
)
_WEIGHTED_TESTS = {
    "errors": "Effects were pooled by fixed-effect meta-analysis with inverse-variance weights, and the pooled effect "
    "over its standard error was referred to the normal distribution.",
    "sizes": "Each site's p-value and sign gave a z score. These were pooled with the square roots of the sample "
    "sizes as weights, and referred to the normal distribution.",
}
_STATISTICS = {
    "fisher": "Fisher's statistic",
    "stouffer": "Stouffer's statistic",
    "likelihood-ratio": "the log likelihood ratio",
    "custom": "a sum of the protocol's own scores",
}
_CORRECTIONS = {
    "bh": "Benjamini-Hochberg",
    "by": "Benjamini-Yekutieli",
    "graph": "graphical (Bretz and others, 2009)",
    "fixed-sequence": "fixed-sequence",
    "weighted holm": "weighted Holm",
    "weighted bonferroni": "weighted Bonferroni",
    "e-bh": "e-BH",
    "e-bonferroni": "e-Bonferroni",
}
_DIRECTIONS = {
    "either": "Tests were two-sided, for an effect in one common direction.",
    "greater": "Tests were one-sided, for a positive effect.",
    "less": "Tests were one-sided, for a negative effect.",
}


def methods_paragraph(result: Result) -> str:
    """Return the paragraph. Each step yields the sentences on its subject, or none where that does not apply."""
    steps = _study, _reports, _test, _gaps, _decisions, _exactness, _guarantee, _estimates, _loci
    return " ".join(sentence for step in steps for sentence in step(result))


def is_weighted_by_sizes(protocol: Protocol) -> bool:
    """Return whether Stouffer's statistic weights every site's full results by the root of its stated size."""
    procedure, sizes = protocol.procedure, protocol.settings.sample_sizes
    if procedure.statistic.name != Stouffer.name or procedure.sums[0].tables or not sizes:
        return False
    weights = {site: group.weight for group in procedure.sums[0].weighted for site in group.sites}
    ratios = np.array([weights[site] for site in protocol.sites]) / np.sqrt(sizes)
    return bool(np.allclose(ratios, ratios[0], atol=0))


def _study(result: Result) -> Iterator[str]:
    yield (
        f"We tested {counted(result.n_hypotheses, 'hypothesis', 'hypotheses')} at {counted(result.n_sites, 'site')} "
        f"({listing(result.protocol.sites)}) with fedfwer {__version__}, which builds on the method of Dubey and Huo "
        f"(2026), under the protocol with fingerprint {result.fingerprint}."
    )
    if result.absent:
        yield f"No report came from {listing(result.absent)}, so the results rest on the other sites alone."
    if result.protocol.procedure.genomic_control:
        yield (
            "Each site's chi-squares were divided by its own genomic inflation factor, where that exceeded 1; the "
            "combined results were not corrected again."
        )


def _reports(result: Result) -> Iterator[str]:
    procedure = result.protocol.procedure
    if isinstance(procedure, Masked):
        yield (
            "Each site added pairwise masks to its terms (Bonawitz and others, 2017), so the analysis used only totals "
            f"over the sites, for hypotheses that at least {procedure.min_sites} of them had."
        )
        return
    start = "In a first round, the" if result.second else "The"
    yield f"{start} analysis used, from each site and for each hypothesis, {_first_report(procedure)}."
    if result.second and result.n_followed_up:
        shortlist = counted(result.n_followed_up, "hypothesis", "hypotheses")
        yield (
            f"In a second round it used {results_in_full(procedure.encoding)}, as far as a site had them, for "
            f"{shortlist} that the first round could not rule out."
        )
    elif result.second:
        yield "That ruled out every hypothesis, so the second round asked for nothing."


def _first_report(procedure: Procedure) -> str:
    """Return what a first report holds of one hypothesis, as a phrase."""
    encoding, maps = procedure.encoding, procedure.released.values()
    counts = sorted({each.n_cells for each in maps if not each.is_full})
    if encoding.weighted_by and not counts:
        return f"{results_in_full(encoding)}, as far as the site had them"
    value = "z score" if encoding.is_mirrored else "p-value"
    value = "absolute z score" if encoding.withholds_signs else value
    sign = ", and the sign of the effect" if encoding.is_discrete and not encoding.withholds_signs else ""
    if not counts:
        return f"the {value}{sign}"
    number = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    cell = f"which of {number} intervals held the {value}"
    if n_full := sum(each.is_full for each in maps):
        return f"{cell} (from {counted(n_full, 'site')}, the {value} itself){sign}"
    weight = ", and its weight to within a factor of \N{SQUARE ROOT}2" if encoding.weighted_by else ""
    return f"only {cell}{sign}{weight}"


def _test(result: Result) -> Iterator[str]:
    procedure, alternative = result.protocol.procedure, stated_alternative(result.protocol.settings)
    if isinstance(procedure, ModelAware):
        yield "The reports were scored by their likelihood ratio" + (
            ", as estimated from a pilot." if procedure.plug_in else f" under the alternative {alternative}."
        )
    elif procedure.encoding.weighted_by:
        yield _WEIGHTED_TESTS[procedure.encoding.weighted_by]
    elif procedure.correction.on_evalues:
        yield f"The reports were combined into an e-value, with the calibrator {procedure.statistic.name}."
    elif procedure.has_parts:
        yield (
            f"Each hypothesis was tested by {counted(len(procedure.sums), 'sum')} of the sites' scores, for effects at "
            "different numbers of sites. Each was referred to its null distribution, at a fixed share of the level."
        )
    elif not (isinstance(procedure, OneRound) and procedure.is_one_pvalue):
        yield (
            f"The sites were combined by {_STATISTICS.get(procedure.statistic.name, procedure.statistic.label)}"
            f"{_scoring(result.protocol)}, which was referred to its null distribution."
        )
    if procedure.margins is not None:
        side = "above" if procedure.encoding.direction == "greater" else "below"
        yield f"Tests were one-sided, for an effect {side} the margin that the protocol fixed for each hypothesis."
    elif procedure.encoding.direction:
        yield _DIRECTIONS[procedure.encoding.direction]


def _scoring(protocol: Protocol) -> str:
    """Return how an unweighted test scores the sites, as a clause. The scores of cells have any weights in them."""
    total = protocol.procedure.on_full_data.sums[0]
    if total.statistic.name == "likelihood-ratio":
        return f" under the alternative {stated_alternative(protocol.settings)}"
    if total.tables:
        return ", with the score that the protocol gives each site's intervals"
    if len({group.weight for group in total.weighted}) == 1:
        return " with equal weights"
    if is_weighted_by_sizes(protocol):
        return " with the square roots of their sample sizes as weights"
    return " with the protocol's weights"


def _gaps(result: Result) -> Iterator[str]:
    if result.gaps is not None and result.protocol.procedure.leaves_gaps_out:
        yield "Each hypothesis was tested on the sites that reported it."
    elif result.gaps is not None:
        yield "A result that a site did not report was given the lowest score."
    if unlisted := result.n_hypotheses - result.family.n_listed:
        yield f"No site listed {unlisted:,} of the hypotheses, which still counted in the family."


def _decisions(result: Result) -> Iterator[str]:
    procedure = result.protocol.procedure
    rejected = (
        counted(result.n_rejected, "hypothesis", "hypotheses") if result.n_rejected else "no hypothesis"
    )
    if isinstance(procedure, ModelAware):
        draw = (
            "its deterministic form" if procedure.seed is None else f"one random draw (seed {procedure.seed})"
        )
        rule = f"The model-aware rule at level {show(result.alpha)}, in {draw},"
    elif procedure.has_threshold:
        rule = f"A significance threshold of p \N{LESS-THAN OR EQUAL TO} {show(procedure.alpha)}"
    else:
        name = procedure.correction.label
        rule = f"The {_CORRECTIONS.get(name, name.title())} procedure at level {show(result.alpha)}"
    yield f"{rule} rejected {rejected}."


def _exactness(result: Result) -> Iterator[str]:
    """Say how the decisions of two rounds stand to those of the full data."""
    procedure = result.protocol.procedure
    if not isinstance(procedure, TwoRounds) or result.second is None:
        return
    if silent := silent_sites(result):
        yield (
            f"No second report came from {listing(silent)}, whose results were taken at the cautious end of their "
            "intervals, and are in no estimate."
        )
    data = "the full results of the sites that reported" if result.absent else "all the sites' full results"
    unresolved = result.second.unresolved
    if not any(unresolved):
        yield f"The decisions are provably those of the same test on {data}."
    if unresolved.n_rejections:
        yield f"The same test on {data} could reject up to {unresolved.n_rejections:,} more."
        if not procedure.correction.holds_for_subsets:
            yield "The following bound is therefore not promised for these rejections."
    if unresolved.n_directions:
        yield f"With {data}, up to {counted(unresolved.n_directions, 'rejection')} could have the other direction."


def _guarantee(result: Result) -> Iterator[str]:
    guarantee = guarantee_of(result.protocol.procedure, result.protocol.settings)
    yield f"{guarantee.claim} This assumes the following: {'; '.join(guarantee.assumptions)}."
    yield from (each for each in guarantee.caveats if "A rejection" in each)


def _estimates(result: Result) -> Iterator[str]:
    if result.in_full is None or not result.in_full.has_effects or result.n_followed_up == 0:
        return
    procedure = result.protocol.procedure
    if procedure.encoding.weighted_by != "errors":
        yield "Effects were pooled with inverse-variance weights, for description only."
    yield from result.in_full.warnings if isinstance(result.in_full, SiteResults) else ()
    if procedure.measure:
        yield f"{MEASURES[procedure.measure].capitalize()}s were pooled on the log scale."
    yield "The 95% confidence intervals are not adjusted for multiplicity or selection."
    if not isinstance(result.in_full, SiteResults):
        yield "Heterogeneity was described by Cochran's Q and I\N{SUPERSCRIPT TWO}, which decided nothing."
    elif len(result.in_full.with_effects) > 1:
        yield (
            "Heterogeneity was described by Cochran's Q, I\N{SUPERSCRIPT TWO} and DerSimonian and Laird's "
            "random-effects estimate, which decided nothing."
        )


def _loci(result: Result) -> Iterator[str]:
    if result.loci is not None and result.n_rejected:
        yield (
            f"Rejected variants were grouped into {counted(len(np.unique(result.loci.leads)), 'locus', 'loci')} by "
            f"distance alone: in turn, the strongest remaining variant took those within {REACH // 1000} kb. The error "
            "rate is that of variants, not of loci."
        )
