"""The null-calibrated rule: a p-value for each hypothesis from its sum of scores, then a correction."""

import numpy as np

from fedfwer.calibrated.corrections import adjust
from fedfwer.calibrated.laws import Law
from fedfwer.calibrated.null import representable
from fedfwer.calibrated.tally import Tally
from fedfwer.study.decisions import Calibrated
from fedfwer.study.pvalues import log_of
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_GAP_PATTERNS
from fedfwer.support.progress import stage


def decide(tally: Tally, n_hypotheses: int, only_pvalues: Floats | None = None) -> Calibrated:
    """Calibrate and correct. A study of one full report passes its coded p-values, which stand as they are."""
    settings = tally.settings
    whole, real = tally.sums()
    law = Law.of(settings, n_hypotheses)
    rows = counts = None
    if only_pvalues is not None:
        coded = np.where(np.isnan(only_pvalues), 1.0, only_pvalues)
        logs = log_of(coded)
        pvalues = np.where(coded < 0, representable(np.exp(logs) * (1 + 1e-12)), coded)
    elif tally.patterns:
        pvalues, logs = _by_pattern(tally, n_hypotheses, whole, real)
    elif law.is_exact_tail:
        rows, pvalues, logs = law.null.locate(whole), law.null.pvalues, law.null.logs
        counts = np.bincount(rows, minlength=len(pvalues))
    else:
        pvalues, logs = law.tails(whole, real)
    assert settings.correction is not None
    adjusted = adjust(pvalues, counts, n_hypotheses, settings.correction, settings.alpha)
    return Calibrated(whole, real, rows, pvalues, logs, adjusted)


def _by_pattern(tally: Tally, n_hypotheses: int, whole: Ints, real: Floats | None) -> tuple[Floats, Floats]:
    """Calibrate each hypothesis on the sites that reported it."""
    patterns, which = tally.by_pattern()
    if len(patterns) > MAX_GAP_PATTERNS:
        raise FedfwerError(
            f"--missing available needs a null distribution for each of {len(patterns):,} patterns of gaps, "
            f"above the limit of {MAX_GAP_PATTERNS:,}. Give the sites the same cells and weights, or use "
            "--missing conservative."
        )
    pvalues, logs = np.ones(len(whole)), np.zeros(len(whole))
    members = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    with stage("Calibrating patterns of gaps", len(patterns)) as advance:
        for reporting, rows in zip(patterns, members, strict=True):
            if any(reporting):
                law = Law(tally.settings, n_hypotheses, reporting)
                pvalues[rows], logs[rows] = law.tails(whole[rows], None if real is None else real[rows])
            advance(1)
    return pvalues, logs
