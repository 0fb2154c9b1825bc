"""The weighted tests: the sum of w z over the root of the sum of w squared, with each row's weights from the tables.

`centre/weighted.py` decides by them. Before any data is seen the weights are not known, so designs and forecasts take
the test for Stouffer's, with the root of each site's size. Those are the weights that a protocol stores.
"""

from fedfwer.procedure.statistics.stouffer import Stouffer

_SAME_CODING = "all sites code their effects alike"


class InverseVariance(Stouffer):
    name = "inverse-variance"
    first_format = 3
    is_exact = False
    assumptions = (
        "under the null, each site's effect over its standard error is a standard normal, whatever that error is",
        f"{_SAME_CODING}, and in one unit",
    )
    caveats = (
        "This is the guarantee of the pooled fixed-effect analysis. An effect over its error is only approximately "
        "normal, and least so in small samples and for rare events.",
    )


class SampleSize(Stouffer):
    name = "sample-size"
    first_format = 3
    assumptions = (
        "each two-sided p-value is exactly uniform under a symmetric null (not discrete or conservative), whatever "
        "its sample size",
        _SAME_CODING,
    )
    caveats = ("This is the guarantee of the pooled analysis, and is as exact as the sites' own p-values.",)
