"""How large each site's standard errors are beside the others', which shows an effect in another unit."""

from collections.abc import Mapping

import numpy as np

from fedfwer.study.report import Content, InCells
from fedfwer.support.arrays import Floats


def log_errors(content: Content) -> Floats | None:
    """Return the logarithms of a report's standard errors, or of those that the classes of its weights stand for."""
    if isinstance(content, InCells):
        assert content.classes is not None
        return np.where(content.gaps, np.nan, (content.classes + 0.5) * (-np.log(2) / 2))
    errors = content.standard_errors
    return None if errors is None else np.log(np.where((errors > 0) & np.isfinite(errors), errors, np.nan))


def relative_errors(by_site: Mapping[str, Floats], sizes: Mapping[str, float]) -> dict[str, float]:
    """Return each site's errors over the median site's, on the same hypotheses, after allowing for any sizes."""
    logs = np.array([each + np.log(sizes.get(site, 1.0)) / 2 for site, each in by_site.items()])
    if len(logs) < 2:
        return {}
    logs = logs[:, np.count_nonzero(~np.isnan(logs), axis=0) >= min(len(logs), max(2, len(logs) // 2 + 1))]
    if not logs.size:
        return {}
    ratios = {}
    for site, differences in zip(by_site, logs - np.nanmedian(logs, axis=0), strict=True):
        if len(known := np.sort(differences[~np.isnan(differences)])):
            quarter = (
                len(known) // 4
            )  # The mean of the middle half is finer than a class, which a median is not.
            ratios[site] = float(f"{np.exp(known[quarter : len(known) - quarter].mean()):.3g}")
    return ratios
