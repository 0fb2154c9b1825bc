"""The page's tables, in order."""

from functools import partial

from validation import applications, duals, figures, multiplicity, one_bit, resolution, synthetic
from validation.rows import Picture, Section


def sections(studies: applications.Studies | None) -> list[Section]:
    return [
        Section(
            "One bit, one hypothesis",
            "Two equal sites, with `designed:2` and `vary_cells` under the model-aware rule.",
            one_bit.one_hypothesis,
        ),
        Section(
            "One bit, two hypotheses",
            "Two equal sites. Each rule has its own thresholds, from `designed:2` with `vary_cells`.",
            one_bit.two_hypotheses,
        ),
        Section(
            "More sites",
            "One hypothesis, at `beta:2` sites with a common threshold.",
            one_bit.more_sites,
        ),
        Section(
            "Unequal sites",
            "One hypothesis, at two sites with `beta:2,4`, under `unanimity`.",
            one_bit.unequal_sites,
        ),
        Section(
            "Uniform reports and their rate",
            "The model-aware rule on `uniform:M`, at two `beta:2` sites. An exponent is the least-squares slope of "
            "the log deficit against log M, with its sign changed.",
            resolution.uniform_reports,
            Picture(
                "paper_resolution.svg",
                "The deficit falls as the inverse square of the number of cells",
                partial(figures.as_svg, figures.draw_resolution),
            ),
        ),
        Section(
            "Gains as the family grows",
            "One bit at `beta:2` sites. Each rule has its own best common threshold. For Holm, Hommel and Hochberg "
            "we try every threshold at which a decision changes, since `designed:2` aims at alpha/K. The figure's "
            "second panel belongs to the next table; the paper's supplement repeats both panels.",
            multiplicity.gains,
            Picture(
                "paper_aggregation.svg",
                "The model-aware gain grows with K, and power approaches the oracle's as reports get finer",
                partial(figures.as_svg, figures.draw_aggregation),
            ),
        ),
        Section(
            "Three shifted sites",
            "Two hypotheses, at sites with `normal:1,1.5,2`. `threshold` means the paper's one-bit designs: "
            "`unanimity` for the marginal rules, and for the model-aware rule the local optimum that a Nelder-Mead "
            "search reaches from the paper's thresholds. It is not the best design: the last two rows show that "
            "`designed:2` finds more power.",
            synthetic.power_by_report,
        ),
        Section(
            "Robustness",
            "The same study through `stress`, with wrong shifts assumed, or with the two hypotheses correlated "
            "within each site. The FWER is that of the worst configuration. Correlated rows have a million draws "
            "for each configuration.",
            synthetic.robustness,
        ),
        Section(
            "The oracle under other priors",
            "Two hypotheses at two equal sites, through `witness_scan`. w(1) is the prior's weight on one false "
            "hypothesis. The witness at w(1) = 0 is among the multiplier certificates.",
            duals.priors,
        ),
        Section(
            "Threshold certificates",
            "The best power of one-bit reports at two equal sites, proved in rationals.",
            duals.threshold_certificates,
        ),
        Section(
            "Multiplier certificates",
            "Two hypotheses at two equal sites. Our box must lie within the paper's, and our "
            "[margins](certificates.md#certificates-of-power), on our own window, must be at least the paper's. "
            "The paper's "
            "figures are also written into a certificate and put through the checker.",
            duals.multiplier_certificates,
        ),
        Section(
            "Where the dual has a kink",
            "Our proved segment of levels must hold the paper's. The weak signal has the density 1.1 - 0.2 p at two "
            "sites, with three hypotheses and all the prior's weight on one being false. The paper's values for it "
            "are exact, and we compare six decimals.",
            duals.kinks,
        ),
        Section(
            "FeTS calibration",
            "Fisher's statistic at 25 sites and the level 0.05/12, on the paper's lattice of 1e-5.",
            applications.fets,
        ),
        Section(
            "SSRP",
            "The Social Sciences Replication Project (Camerer et al. 2018), as distributed in the R package "
            "ReplicationSuccess 1.3.3. The original studies were published for being significant, so only the rows "
            "on the replications alone carry a guarantee. The others are illustrations.",
            partial(applications.ssrp, studies),
        ),
    ]
