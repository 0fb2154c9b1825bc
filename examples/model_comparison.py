"""Compare a segmentation model with four others at 25 sites, with reports of several sizes.

    python examples/model_comparison.py                      synthetic scores
    python examples/model_comparison.py task2_results.csv    the FeTS 2022 Task 2 scores, if you have them

The study has the shape of the FeTS reanalysis in Dubey and Huo (2026): model 10 against models 8, 11, 12 and 54,
on three tumour regions. No patient is behind the synthetic scores, and their counts are not the paper's.

The second form has not been run on the real file. It assumes a CSV file with a row for each case and model, and the
columns dataset (the institution's number), case_id, model, Dice_ET, Dice_TC and Dice_WT.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

import fedfwer

MODELS, FOCAL = ["8", "10", "11", "12", "54"], "10"
METRICS = ["Dice_ET", "Dice_TC", "Dice_WT"]
CLAIMS = {"models": MODELS, "focal": FOCAL, "metrics": METRICS}
REPORTS = {"unanimity": "1", "uniform:2": "1", "uniform:4": "2", "uniform:8": "3", "full": "64"}
"""Each report map, and its bits for a claim."""
LEFT_OUT = ["27", "28", "29", "30", "31", "32", "36"]
"""The paper leaves out the six institutions seen in training, and one at which model 8 failed."""
HANDICAPS = {
    "8": (0.60, 0.50, 0.55),
    "10": (0.0, 0.0, 0.0),
    "11": (0.10, 0.07, 0.0),
    "12": (0.30, 0.18, 0.25),
    "54": (0.14, 0.12, -0.05),
}
"""How far each synthetic model is behind model 10, by region. Two of the twelve claims are untrue."""


def synthetic_sites() -> dict[str, pl.DataFrame]:
    """Scores of 9 to 250 cases a site. Models share each case's difficulty, and rounding makes ties."""
    rng, sites = np.random.default_rng(2026), {}
    for number, n_cases in enumerate([9, 250, *rng.integers(15, 150, 23)], 1):
        ease, scale = rng.normal(1.5, 0.8, (n_cases, 1)), rng.uniform(0.3, 1.7)
        frames = []
        for model, handicap in HANDICAPS.items():
            logits = ease - scale * np.array(handicap) + rng.normal(0, 0.7, (n_cases, len(METRICS)))
            dice = pl.DataFrame((1 / (1 + np.exp(-logits))).round(3), schema=METRICS, orient="row")
            frames.append(dice.with_row_index("case_id").with_columns(model=pl.lit(model)))
        sites[f"site{number:02}"] = pl.concat(frames)
    return sites


def fets_sites(path: str) -> dict[str, pl.DataFrame]:
    """The scores of each institution that the paper includes."""
    labels = ["dataset", "case_id", "model"]
    with Path(path).open("rb") as file:
        scores = pl.read_csv(file, columns=labels + METRICS, infer_schema=False, null_values=["NA"])
    scores = scores.with_columns(pl.col(METRICS).cast(pl.Float64)).filter(~pl.col("dataset").is_in(LEFT_OUT))
    return {name: frame for (name,), frame in scores.partition_by("dataset", as_dict=True).items()}


def run_study(sites: dict[str, pl.DataFrame]) -> None:
    family = list(fedfwer.compare_models(**CLAIMS))  # The planner needs no data for this.
    found = {site: fedfwer.compare_models(scores, **CLAIMS) for site, scores in sites.items()}
    n_cases = sum(scores["case_id"].n_unique() for scores in sites.values())
    print(f"{len(sites)} sites, {n_cases:,} cases, {len(family)} claims")
    for site, comparison in found.items():
        for warning in comparison.warnings:
            print(f"Warning at site {site}: {warning}")

    decisions = {}
    for report in REPORTS:
        protocol = fedfwer.make_protocol(list(sites), family, report=report, correction="bonferroni")
        # Only the reports leave the sites.
        reports = [fedfwer.make_report(protocol, site, found[site]) for site in sites]
        decisions[report] = fedfwer.combine(protocol, reports).rejected

    rows = [["report", *REPORTS], ["bits for a claim", *REPORTS.values()]]
    rows += [
        [name, *("yes" if each[k] else "-" for each in decisions.values())] for k, name in enumerate(family)
    ]
    rows.append(["rejected", *(each.sum() for each in decisions.values())])
    print()
    for label, *cells in rows:
        print(f"{label:<17}" + "".join(f"{cell:>11}" for cell in cells))
    print("\n'yes': model 10 wins a strict majority of cases at one site or more.")
    print("Each column has FWER at most 0.05 on its own. A real study fixes one before it sees any score.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", help="task2_results.csv; synthetic scores when left out")
    path = parser.parse_args().path
    print("Synthetic scores, not the FeTS data" if path is None else f"Scores from {path}")
    try:
        run_study(synthetic_sites() if path is None else fets_sites(path))
    except (OSError, pl.exceptions.PolarsError, fedfwer.FedfwerError) as error:
        parser.exit(2, f"error: {str(error).splitlines()[0]}\nSee --help for the format that is assumed.\n")


if __name__ == "__main__":
    main()
