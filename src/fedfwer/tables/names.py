"""Names of sites and columns: their one spelling, and what a column's name says about its contents."""

import re
import unicodedata

IDENTIFIERS = (
    *("hypothesis", "hypothesisid", "hypotheses", "id", "ids", "identifier", "snp", "snpid", "snps"),
    *("markerid", "markername", "variantid", "rsid", "rsids", "rs", "variant", "marker", "probeid", "probe"),
    *("transcriptid", "geneid", "ensemblgeneid", "featureid"),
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
ALLELE_PAIRS = (("otherallele", "effectallele"), ("ref", "alt"))

DIFFERENCES = ("beta", "log2foldchange", "logfc", "log2fc", "logor", "loghr")
RATIOS = ("or", "oddsratio", "hr", "hazardratio", "rr", "riskratio", "relativerisk")
EFFECTS = (*DIFFERENCES, *RATIOS, "effectsize", "effect", "estimate")
"""Names of effect columns that are found without a flag, the most specific first."""

_P_WORD = re.compile(r"(raw|nom|unadj|adj|het)?(p|pv|pvals?|pvalues?|pwert|pvalor)\d*")
_BESIDE_THE_TEST = frozenset({"het", "hwe", "heterogeneity", "signif", "stars", "format"})
_NEG_LOG10 = re.compile(r"(neg|negative|minus|m|n)?log10p(vals?|values?)?|^lp$")
_LN = re.compile(r"^(ln|loge)p(vals?|values?)?$")
_LOG = re.compile(r"^(neg|negative|minus|m|n)?(log2?|ln)p(vals?|values?)?$")
_ADJUSTED = re.compile(
    r"(p|pval|pvalue)?(adj|adjusted|corr|corrected|fdr|bh|bonf|bonferroni|holm|sidak|fwer?)(p|pval|pvalue)?"
    r"|q|qvals?|qvalues?|lfdr|svalue"
)
_RATIO = re.compile(r"a?(or|hr|rr)|irr|fc|foldchange|expcoef|expb|expbeta|relativerisk|.*ratios?")
_SIGNED = re.compile(r"(log|ln).*|beta|b|z|t|zscore|[zt]stat|d|r|coef|coefficient|diff|difference|slope")
_OTHER_NUMBERS = frozenset(
    {"n", "size", "samplesize", "count", "total", "df", "nmiss", "obs", "cases", "controls", "weight"}
    | {"se", "sd", "stderr", "sem", "var", "variance", "mean", "median", "basemean", "lfcse", "ci"}
    | {"stat", "statistic", "chisq", "score", "zscore", "r2", "rsq", "rho", "cor", "correlation", "auc"}
    | {"af", "maf", "eaf", "frq", "freq", "a1freq", "frequency", "info", "rate", "proportion", "prevalence"}
    | {"power", "alpha", "age", "year", "rank", "index", "coef", "fc", "foldchange", "ratio"}
    | {*EFFECTS, *CHROMOSOMES, *POSITIONS}
)


def key(name: str) -> str:
    """A name as it is compared: `P.Value` and `p_value` have the same key."""
    return "".join(_words(name))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def is_identifier(name: str) -> bool:
    return key(name) in IDENTIFIERS or key(name) in LABELS


def is_adjusted(name: str) -> bool:
    """Whether the column holds p-values that were already corrected for multiplicity."""
    return any(_ADJUSTED.fullmatch(word) for word in (key(name), *_words(name)) if word != "q") or (
        key(name) == "q"
    )


def is_pvalue(name: str) -> bool:
    """Whether the column may hold the unadjusted p-values of the test, on any scale."""
    words = _words(name)
    beside_the_test = key(name) in ("pvaluena", "hetpval") or not _BESIDE_THE_TEST.isdisjoint(words)
    if beside_the_test or is_adjusted(name):
        return False
    if scale_of(name) != "p" or name.casefold().startswith("pr(>"):
        return True
    # P1 and P2 are more often sites than p-values.
    return any(_P_WORD.fullmatch(word) and not re.fullmatch(r"p\d+", word) for word in words)


def is_plain_pvalue(name: str) -> bool:
    """Whether the name says "p-value" and nothing else, so that it cannot be a site's."""
    return any(pattern.fullmatch(key(name)) for pattern in (_P_WORD, _NEG_LOG10, _LN, _LOG))


def is_pvalue_of(name: str, site: str) -> bool:
    """Whether the name is like `p_A` or `A.pvalue`, for site A."""
    rest = [word for word in _words(name) if not _P_WORD.fullmatch(word) and word not in ("value", "val")]
    return is_pvalue(name) and bool(rest) and rest == _words(site)


def scale_of(name: str) -> str | None:
    """The scale that the name states, `p` when it states none, and None for a logarithm of unknown base."""
    if _NEG_LOG10.search(key(name)) or (
        "log10" in _words(name) and any(map(_P_WORD.fullmatch, _words(name)))
    ):
        return "neg-log10"
    if _LN.search(key(name)):
        return "ln"
    return None if any(_LOG.search(word) for word in (key(name), *_words(name))) else "p"


def is_other_number(name: str) -> bool:
    """Whether the name is that of a number other than a p-value, such as `N` or `beta_A`."""
    if is_adjusted(name):
        return True
    return not is_pvalue(name) and not _OTHER_NUMBERS.isdisjoint((key(name), *_words(name)))


def is_ratio(name: str) -> bool:
    """Whether the column holds effects whose null value is 1."""
    words = _words(name)
    if any(word.startswith(("log", "ln")) for word in words) or {"t", "z"} & set(words):
        return False
    return any(_RATIO.fullmatch(word) for word in (key(name), *words))


def is_signed(name: str) -> bool:
    """Whether the name says that the null value of the effect is 0."""
    return _SIGNED.fullmatch(key(name)) is not None
