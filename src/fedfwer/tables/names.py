"""What a column's name says about its contents. The layouts of particular tools are in `roles/known.tsv`."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

Test = Callable[[str], bool]
IDENTIFIERS = (
    *("hypothesis", "hypothesisid", "hypotheses", "id", "ids", "identifier", "snp", "snpid", "snps"),
    *("markerid", "markername", "variantid", "rsid", "rsids", "rs", "variant", "marker", "probeid", "probe"),
    *("transcriptid", "geneid", "ensemblgeneid", "featureid", "rsnumber", "cpg", "cpgid", "ilmnid"),
)
"""Names of identifier columns, the most specific first."""
LABELS = ("gene", "genes", "genename", "genesymbol", "symbol", "feature", "outcome", "endpoint", "name")
"""Names of columns that identify a row unless something better does."""
UNNAMED = ("", "Unnamed: 0", "...1")
"""What R and pandas call a column of row names."""
SITES = ("site", "siteid", "sitename", "centre", "center", "cohort")
"""Names of columns that suggest a long table."""
CHROMOSOMES = ("chromosome", "chrom", "chr")
POSITIONS = ("basepairlocation", "pos", "bp", "position")
DIFFERENCES = ("beta", "log2foldchange", "logfc", "log2fc", "logor", "loghr")
RATIOS = ("or", "oddsratio", "hr", "hazardratio", "rr", "riskratio", "relativerisk")
EFFECTS = (*DIFFERENCES, *RATIOS, "effectsize", "effect", "estimate", "coef", "coefficient", "slope")
"""Names of effect columns that are found without a flag, the most specific first."""
Z_SCORES = ("z", "zscore", "zstat", "zvalue", "zstatistic")
STATISTICS = (*Z_SCORES, "t", "tstat", "tvalue", "tstatistic")
"""Names of test statistics that have the sign of the effect."""
ERRORS = ("se", "standarderror", "stderr", "stderror", "sebeta", "betase", "lfcse", "logorse")
SIZES = ("neff", "n", "samplesize", "obsct", "nsamples")
FREQUENCIES = ("effectallelefrequency", "eaf")
"""Names of the frequency of the effect allele, whichever column holds that."""
CASES = ("ncase", "ncases", "cases", "nca", "ncas", "numcases", "casect")
CONTROLS = ("nctrl", "ncontrol", "ncontrols", "controls", "nco", "ncon", "numcontrols", "ctrlct")

_P_WORD = re.compile(r"(raw|nom|unadj|adj|het)?(p|pv|pvals?|pvalues?|pwert|pvalor)\d*")
_OTHER_P_WORD = re.compile(r"sig|significance|prob(t|f|z|chisq)?|probability")
_NEUTRAL_WORDS = re.compile(
    r"val(ue)?s?|raw|nom(inal)?|un(adj|corr)\w*|one|two|[12tzf]|side[ds]|tail(ed|s)?|wald|lrt|score|exact|test"
    r"|pr|chi\w*|asymp|neg(ative)?|minus|m?log(10)?|ln|10|lp"
)
_BESIDE_THE_TEST = frozenset({"het", "hwe", "heterogeneity", "signif", "stars", "format"})
_NEG_LOG10 = re.compile(r"(neg|negative|minus|m|n)?log10p(vals?|values?)?|^lp$")
_LN = re.compile(r"^(ln|loge)p(vals?|values?)?$")
_LOG = re.compile(r"^(neg|negative|minus|m|n)?(log2?|ln)p(vals?|values?)?$")
_MULTIPLIED = re.compile(
    r"(?<![\w.])(10|2)\s*[*x\u00d7\u00b7._]?\s*(log|ln)|(neg|minus)_?(10|2)_?(log|ln)|phred"
)
_ADJUSTED = re.compile(
    r"(p|pval|pvalue)?(adj|adjusted|corr|corrected|fdr|bh|bonf|bonferroni|holm|sidak|fwer?)(p|pval|pvalue)?"
    r"|q|qvals?|qvalues?|lfdr|svalue"
)
_PERHAPS_ADJUSTED = re.compile(r"adj\w*|correct\w*|bonf\w*|benjamini|hochberg|hommel|tukey|dunnett|by|maxt")
_RATIO = re.compile(r"a?(or|hr|rr)|irr|fc|foldchange|expcoef|expb|expbeta|relativerisk|.*ratios?")
_SIGNED = re.compile(
    r"(avg)?(log|ln).*|beta|b|z|t|zscore|[zt]stat|d|r|coef|coefficient|diff|difference|slope|es"
)
_EFFECT_WORD = re.compile(
    r"(avg)?(log|ln)\d*(or|hr|rr|fc|odds|foldchange)|betas?|b[cj]?|est|effects?|coeff?|es|[sw]?md"
)
_ERROR_WORD = re.compile(r"se|sem|stderr(or)?|err(or)?|se(beta|b|log\w+)|(beta|lfc|coef|est|log\w+)se")
_NO_ESTIMATE = frozenset(
    {"allele", "all", "freq", "frequency", "af", "info", "sd", "var", "df", "n", "direction"}
)
_UNSIGNED_TESTS = frozenset({"skat", "skato", "omnibus", "acat", "acato", "anova", "kruskal", "joint", "2df"})
_LOWER = re.compile(
    r"(ci|or|hr|rr)?(95)?(lower|low|lo|lwr|lb|ll|lcl|lci|l95|95l)(ci|cl|bound|limit)?(95)?|ci(95)?l"
)
_UPPER = re.compile(
    r"(ci|or|hr|rr)?(95)?(upper|high|hi|upr|up|ub|ul|ucl|uci|u95|95u)(ci|cl|bound|limit)?(95)?|ci(95)?[ur]"
)
_RESULTS = frozenset(
    {"stat", "statistic", "chisq", "chi2", "wald", "score", "zscore", "f", "significant", "signif", "stars"}
    | {
        "rank",
        "direction",
        "sign",
        "ci",
        "l95",
        "u95",
        "est",
        "b",
        "es",
        "fc",
        "foldchange",
        "hit",
        "lr",
        "lrt",
        "ez",
        "waldchisq",
    }
    | {*EFFECTS, *STATISTICS}
)
_OTHER_NUMBERS = frozenset(
    {"n", "size", "samplesize", "count", "total", "df", "nmiss", "obs", "cases", "controls", "weight"}
    | {"se", "sd", "stderr", "sem", "var", "variance", "mean", "median", "basemean", "lfcse", "ci"}
    | {"stat", "statistic", "chisq", "score", "zscore", "r2", "rsq", "rho", "cor", "correlation", "auc"}
    | {"af", "maf", "eaf", "frq", "freq", "a1freq", "frequency", "info", "rate", "proportion", "prevalence"}
    | {"power", "alpha", "age", "year", "rank", "index", "coef", "fc", "foldchange", "ratio"}
    | {*EFFECTS, *CHROMOSOMES, *POSITIONS}
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def key(name: str) -> str:
    """Return a name as it is compared: `P.Value` and `p_value` have the same key."""
    return "".join(words(name))


def is_identifier(name: str) -> bool:
    return key(name) in IDENTIFIERS or key(name) in LABELS


def is_adjusted(name: str) -> bool:
    """Return whether the column holds p-values that were already corrected for multiplicity."""
    spellings = (word for word in (key(name), *words(name)) if word != "q")
    return key(name) == "q" or any(map(_ADJUSTED.fullmatch, spellings))


def may_be_adjusted(name: str) -> bool:
    """Return whether the p-values may be corrected for multiplicity, as `p.adjust` is and `p_adjusting_for_age` is
    not.
    """
    return is_adjusted(name) or (is_pvalue(name) and any(map(_PERHAPS_ADJUSTED.fullmatch, words(name))))


def is_pvalue(name: str) -> bool:
    """Return whether the column may hold the unadjusted p-values of the test, on any scale."""
    beside_the_test = key(name) in ("pvaluena", "hetpval") or not _BESIDE_THE_TEST.isdisjoint(words(name))
    if beside_the_test or is_adjusted(name):
        return False
    if scale_of(name) != "p" or re.match(r"pr\s*\(?\s*>", name.casefold()):
        return True
    # P1 and P2 are more often sites than p-values.
    return any(_P_WORD.fullmatch(word) and not re.fullmatch(r"p\d+", word) for word in words(name))


def is_pvalue_by_another_word(name: str) -> bool:
    """Return whether the name is like SPSS's `Sig.` or SAS's `Probt`, which other tables use for other things."""
    return not is_adjusted(name) and any(map(_OTHER_P_WORD.fullmatch, words(name)))


def is_bare_pvalue(name: str) -> bool:
    """Return whether the name says "p-value" and nothing else, so that it cannot be a site's."""
    return any(pattern.fullmatch(key(name)) for pattern in (_P_WORD, _NEG_LOG10, _LN, _LOG))


def owner_of(name: str) -> list[str]:
    """Return the words of a p-value's name that say whose it is: `a` in `p_A`, and `levene` in `Levene p`."""
    general = _P_WORD, _NEG_LOG10, _LOG, re.compile("val(ue)?")
    return [word for word in words(name) if not any(each.fullmatch(word) for each in general)]


def is_qualified(name: str) -> bool:
    """Return whether the name says more than that these are the p-values of the table's own test."""
    return any(not (_NEUTRAL_WORDS.fullmatch(word) or word == "sig") for word in owner_of(name))


def is_pvalue_of(name: str, site: str) -> bool:
    """Return whether the name is like `p_A` or `A.pvalue`, for site A."""
    return is_pvalue(name) and bool(owner_of(name)) and owner_of(name) == words(site)


def scale_of(name: str) -> str | None:
    """Return the scale that the name states, `p` when it states none, and None for a logarithm of unknown base."""
    has_both_words = "log10" in words(name) and any(map(_P_WORD.fullmatch, words(name)))
    if _NEG_LOG10.search(key(name)) or has_both_words or name.endswith(":LP"):
        return "neg-log10"
    if _LN.search(key(name)):
        return "ln"
    return None if any(_LOG.search(word) for word in (key(name), *words(name))) else "p"


def is_multiplied(name: str) -> bool:
    """Return whether the name is that of a multiple of a logarithm, such as MACS's `-10*log10(pvalue)`."""
    return _MULTIPLIED.search(name.casefold()) is not None


def is_other_number(name: str) -> bool:
    """Return whether the name is that of a number other than a p-value, such as `N` or `beta_A`."""
    if is_adjusted(name):
        return True
    return not is_pvalue(name) and not _OTHER_NUMBERS.isdisjoint((key(name), *words(name)))


def is_result(name: str) -> bool:
    """Return whether the column holds an outcome of the test: a p-value, an effect, a statistic or a verdict."""
    if is_pvalue(name) or is_adjusted(name) or is_pvalue_by_another_word(name) or key(name) in _RESULTS:
        return "hwe" not in words(name)
    if key(name) in ("expb", "expbeta", "expcoef") or (end_of_interval(name) and "ci" in key(name)):
        return True
    is_of_the_data = not {"allele", "freq", "frequency", "info", "se", "imputation"}.isdisjoint(words(name))
    return not is_of_the_data and any(len(word) > 2 and word in _RESULTS for word in words(name))


def is_ratio(name: str, owner: Sequence[str] = ()) -> bool:
    """Return whether the column holds effects whose null value is 1. The words of its `owner`, a site, do not count."""
    own = words(name)
    for word in owner if len(own) > len(owner) else ():
        own = own[: own.index(word)] + own[own.index(word) + 1 :] if word in own else own
    if any(word.startswith(("log", "ln")) for word in own) or {"t", "z"} & set(own):
        return False
    return any(_RATIO.fullmatch(word) for word in ("".join(own), *own))


def is_error(name: str) -> bool:
    """Return whether the column may hold standard errors."""
    return key(name) in ERRORS or any(map(_ERROR_WORD.fullmatch, words(name)))


def is_effect(name: str) -> bool:
    """Return whether the column may hold the effects of some test, as `beta_int` and `log_rr` may."""
    if is_error(name) or is_pvalue(name) or end_of_interval(name) or not _NO_ESTIMATE.isdisjoint(words(name)):
        return False
    return is_ratio(name) or any(
        word in EFFECTS or _EFFECT_WORD.fullmatch(word) for word in (key(name), *words(name))
    )


def is_statistic(name: str) -> bool:
    """Return whether the column may hold a signed statistic of some test, as `t_interaction` may."""
    return not is_pvalue(name) and not {*STATISTICS, "stat", "statistic"}.isdisjoint(
        (key(name), *words(name))
    )


def is_unsigned_test(name: str) -> bool:
    """Return whether these p-values are of a test of several effects at once, which has no direction."""
    return not _UNSIGNED_TESTS.isdisjoint(words(name))


def is_one_sided(name: str) -> bool:
    return re.search(r"(one|1)(sided?|tail(ed)?)", key(name)) is not None


def shares_words(name: str, owner: Sequence[str]) -> bool:
    """Return whether the name has each of the owner's words, perhaps cut short as `int` is from `interaction`."""

    def has(own: str) -> bool:
        pairs = (sorted((word, own), key=len) for word in words(name))
        return any(short == long or (len(short) >= 3 and long.startswith(short)) for short, long in pairs)

    return bool(owner) and all(map(has, owner))


class End(NamedTuple):
    """One end of an interval. The two ends have the same `others`, which are the rest of their names."""

    is_upper: bool
    others: tuple[str, ...]


def end_of_interval(name: str) -> End | None:
    """Return which end of a 95% interval the column is named like, if any."""
    own = words(
        re.sub(r"(?<![\d.])(2[._]5|0[._]025)(?!\d)", " lower ", re.sub(r"97[._]5|0[._]975", " upper ", name))
    )
    if not {"80", "90", "99"}.isdisjoint(own) or is_pvalue(name):
        return None
    for at, word in reversed(list(enumerate(own))):
        if _LOWER.fullmatch(word) or _UPPER.fullmatch(word):
            return End(not _LOWER.fullmatch(word), (*own[:at], *own[at + 1 :]))
    return None


def is_signed(name: str) -> bool:
    """Return whether the name says that the null value of the effect is 0."""
    return _SIGNED.fullmatch(key(name)) is not None or "beta" in words(name)


def site_name(column: str) -> str:
    """Return the site of a column such as `p_A` or `A.pvalue`."""
    word = r"p[_. -]?(?:val(?:ue)?s?)?"
    return re.sub(rf"^{word}[_. :-]+(?=.)|(?<=.)[_. :-]+{word}$", "", column, count=1, flags=re.IGNORECASE)


def frequencies_of(allele: str) -> tuple[str, ...]:
    """Return the keys of the columns that hold the frequency of the allele in this one, as A1_FREQ does for A1."""
    spellings = [key(allele)]
    if numbered := re.fullmatch(r"a(?:llele)?(\d)", spellings[0]):
        spellings += [f"{prefix}{numbered[1]}" for prefix in ("a", "allele", "")]
    words = ("freq", "frq", "af", "frequency", "freqs")
    return tuple(each for name in spellings for word in words for each in (name + word, word + name))
