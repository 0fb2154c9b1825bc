"""Tables made from a known truth, in every shape and with distracting columns, give the truth or a refusal."""

import random

import numpy as np
import polars as pl
import pytest
from scipy import stats
from tables.helpers import by_site, read

from fedfwer import FedfwerError

SITES = ["Leeds", "Porto", "Turku"]
IDENTIFIERS = ["id", "SNP", "gene", "Protein", "analyte", "Variable", "MarkerName"]
PVALUES = {
    "p": "p",
    "P.Value": "p",
    "pval": "p",
    "Sig.": "p",
    "Pr(>|z|)": "p",
    "LOG10P": "neg-log10",
    "z": "z",
}
DISTRACTIONS = {
    "n": lambda rng, p: rng.integers(50, 900, len(p)),
    "maf": lambda rng, p: rng.uniform(0.01, 0.5, len(p)).round(3),
    "padj": lambda rng, p: np.minimum(p * len(p), 1),
    "p.adjust": lambda rng, p: np.minimum(p * len(p), 1),
    "HWE_P": lambda rng, p: rng.random(len(p)),
    "Levene p": lambda rng, p: rng.random(len(p)),
    "p_interaction": lambda rng, p: rng.random(len(p)),
    "purity": lambda rng, p: rng.random(len(p)),
    "remark": lambda rng, p: rng.choice(["ok", "check"], len(p)),
    "rank": lambda rng, p: stats.rankdata(p).astype(int),
}


def truth_of(rng):
    size = int(rng.integers(3, 30))
    names = [f"{rng.choice(['rs', 'P0', 'gene '])}{number}" for number in rng.permutation(1000)[:size] + 1000]
    return names, {site: rng.normal(size=size) * 2 for site in SITES}


def pvalues_of(z):
    return 2 * stats.norm.sf(np.abs(z))


def own_table(rng, choice, names, z, identifier, column, extras):
    p = pvalues_of(z)
    written = {"p": p, "neg-log10": -np.log10(p), "z": z}[PVALUES[column]]
    others = [(column, written), *((name, DISTRACTIONS[name](rng, p)) for name in extras)]
    choice.shuffle(others)
    return pl.DataFrame({identifier: names, **dict(others)})[rng.permutation(len(names))]


def tables_of(seed, folder):
    """The paths and options of one study, and its true p-values."""
    rng, choice = np.random.default_rng(seed), random.Random(seed)
    names, z = truth_of(rng)
    identifier, column = choice.choice(IDENTIFIERS), choice.choice(list(PVALUES))
    extras = choice.sample(list(DISTRACTIONS), choice.randrange(3))
    own = {site: own_table(rng, choice, names, z[site], identifier, column, extras) for site in SITES}
    shape, options = choice.choice(["own", "long", "wide", "parts"]), {}
    if shape == "long":
        frames = {
            "all": pl.concat(
                [each.with_columns(lab=pl.lit(site)) for site, each in own.items()], how="diagonal"
            )
        }
        options = {"site_column": "lab"}
    elif shape == "wide":
        columns = {site: pvalues_of(each) for site, each in z.items()}
        pooled = stats.combine_pvalues(list(columns.values()), axis=0).pvalue
        columns |= choice.choice([{}, {}, {"Oslo": pooled}, {"n": DISTRACTIONS["n"](rng, pooled)}])
        frames = {"all": pl.DataFrame({identifier: names, **columns})}
    elif shape == "parts":
        frames = {
            f"{site}/{n}": part for site, each in own.items() for n, part in enumerate(each.iter_slices(7))
        }
    else:
        frames = own
    serial, separator = choice.choice([None, None, "", "No"]), choice.choice(",;\t")
    for name, frame in frames.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (frame if serial is None else frame.with_row_index(serial, 1)).write_csv(
            folder / name, separator=separator
        )
    paths = [folder / name for name in (SITES if shape in ("own", "parts") else ["all"])]
    return paths, options, {site: dict(zip(names, pvalues_of(each), strict=True)) for site, each in z.items()}


def test_every_table_gives_the_truth_or_a_refusal_and_most_the_truth(tmp_path_factory):
    n_read = 0
    for seed in range(300):
        paths, options, truth = tables_of(seed, tmp_path_factory.mktemp("study"))
        try:
            found = by_site(read(*paths, **options))
        except FedfwerError:
            continue
        assert found.keys() == truth.keys(), seed
        for site, values in truth.items():
            assert found[site] == pytest.approx(values, rel=1e-9), seed
        n_read += 1
    assert n_read > 180


def estimate_columns(choice, effects, errors, suffix=""):
    """One test's estimates in one of the forms that tools write."""
    low, high = effects - 1.959964 * errors, effects + 1.959964 * errors
    forms = [
        {"beta": effects, "se": errors},
        {"estimate": effects, "std.error": errors},
        {"estimate": np.exp(effects), "std.error": errors},
        {"OR": np.exp(effects), "se": errors},
        {"HR": np.exp(effects), "se": errors * np.exp(effects)},
        {"effect": np.exp(effects), "lower": np.exp(low), "upper": np.exp(high)},
        {"beta": effects, "ci_low": low, "ci_high": high},
    ]
    columns = choice.choice(forms) | {"p": pvalues_of(effects / errors)}
    return {name + suffix: values for name, values in columns.items()}


def allele_columns(choice, effect, other):
    forms = [
        {"effect_allele": effect, "other_allele": other},
        {"NEA": other, "EA": effect},
        {"REF": other, "ALT": effect},
        {"REF": ["G"] * len(effect), "ALT": ["A"] * len(effect), "tested_allele": effect},
        {"EA": np.char.lower(effect), "OA": np.char.lower(other)},
    ]
    return choice.choice(forms)


def test_estimates_beside_a_second_test_give_the_truth_or_a_refusal(tmp_path_factory):
    n_read = 0
    for seed in range(150):
        rng, choice, folder = (
            np.random.default_rng(seed),
            random.Random(seed),
            tmp_path_factory.mktemp("study"),
        )
        (names, z), truth = truth_of(rng), {}
        wanted, second = choice.choice([("", None), ("", "_int"), ("_int", ""), ("_cond", "")])
        for site in SITES:
            errors = rng.uniform(0.05, 0.3, len(names))
            signs = np.ones(len(names)) if site == SITES[0] else rng.choice([-1, 1], len(names))
            truth[site] = z[site] * errors, errors
            columns = estimate_columns(choice, z[site] * errors * signs, errors, wanted)
            if second is not None:
                columns |= estimate_columns(choice, rng.normal(size=len(names)) * 0.3, errors / 2, second)
            columns |= allele_columns(choice, np.where(signs > 0, "A", "G"), np.where(signs > 0, "G", "A"))
            shuffled = choice.sample(list(columns.items()), len(columns))
            pl.DataFrame({"SNP": names, **dict(shuffled)}).write_csv(folder / site)
        options = {"need_effects": True, "need_estimates": True, "is_either": True, "p_column": "p" + wanted}
        try:
            found = read(*(folder / site for site in SITES), **options).pvalues
        except FedfwerError:
            continue
        for site, (effects, errors) in truth.items():
            assert found[site].effects == pytest.approx(effects, rel=1e-4), seed
            assert found[site].errors == pytest.approx(errors, rel=1e-4), seed
        n_read += 1
    assert n_read > 140
