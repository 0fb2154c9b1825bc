"""The inverse-variance meta-analysis of the hypotheses that were followed up. It describes, and decides nothing."""

from collections.abc import Collection

import numpy as np

from fedfwer.support.arrays import Floats


def estimates_of(sites: Collection[tuple[Floats, Floats]]) -> dict[str, Floats]:
    """Return the fixed effect and Cochran's test of heterogeneity, from each site's effects and standard errors.

    I-squared is a share, from 0 to 1 (Higgins and Thompson 2002). What too few sites give is NaN.
    """
    from scipy.special import chdtrc

    if not sites:
        return {}
    effects, errors = (np.array(each) for each in zip(*sites, strict=True))
    usable = np.isfinite(effects) & (errors > 1e-150) & (errors < 1e150)
    effects, weights = np.where(usable, effects, 0.0), usable / np.where(usable, errors, 1.0) ** 2
    total = np.where(usable.any(axis=0), weights.sum(axis=0), np.nan)
    effect = (weights * effects).sum(axis=0) / total
    degrees = np.where(usable.sum(axis=0) > 1, usable.sum(axis=0) - 1, np.nan)
    q = np.where(np.isnan(degrees), np.nan, (weights * (effects - effect) ** 2).sum(axis=0))
    return {
        "effect": effect,
        "standard_error": total**-0.5,
        "cochran_q": q,
        "i_squared": 1 - degrees / np.maximum(q, degrees),
        "heterogeneity_pvalue": chdtrc(degrees, q),
    }
