"""`--direction greater` or `less`: a site makes its two-sided p-values one-sided, and sends no sign."""

import numpy as np

from fedfwer.procedure.encodings.base import SYMMETRIC_NULL, Encoding, agreement
from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, PValues, halved


class OneSided(Encoding):
    has_direction = True
    description = "sites make their two-sided p-values one-sided"
    assumptions = (SYMMETRIC_NULL,)

    def as_sent(self, evidence: PValues) -> PValues:
        """Return the one-sided p-values: p/2 for the right sign, and 1 - p/2 for the wrong one.

        An upper bound on p would make 1 - p/2 too small, so there the least p is used, and a bound with the wrong
        sign becomes 1. So does p = 1, which is a discrete test's cap, and any value without a sign.
        """
        p, agrees = evidence.values, agreement(evidence.signs, self.sides[0])
        least = np.maximum(p, 0) if evidence.kinds is None else evidence.least()
        values = np.where(agrees > 0, halved(p), 1 - least / 2)
        is_loose = evidence.is_kind(BOUND, ROUNDED_ZERO) | ((p == 1) & evidence.is_kind(EXACT))
        is_unknown = ~np.isnan(p) & ((agrees == 0) | ((agrees < 0) & is_loose))
        values[is_unknown] = 1.0
        kinds = np.where(is_unknown, BOUND, EXACT if evidence.kinds is None else evidence.kinds)
        return PValues(values, kinds.astype(np.int8), decimals=evidence.decimals)
