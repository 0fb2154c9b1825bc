"""The methodologist's tools: certificates, the dual, count tests and rates.

The `certify_*` and `verify_*` functions work in exact or outward-rounded arithmetic, and
`count_test` decides exactly. The other figures are floating point. See docs/theory.md.
"""

from fedfwer.certificates.audit import verify_protocol
from fedfwer.certificates.levels import certify_beta_levels
from fedfwer.certificates.multipliers import certify_multipliers
from fedfwer.certificates.thresholds import certify_thresholds
from fedfwer.certificates.verify import verify_certificate
from fedfwer.planning.beta_dual import in_beta_region, witness_scan
from fedfwer.planning.counts import best_count_test, count_test, count_test_power, unanimity_onset
from fedfwer.planning.dual_bounds import deficit_bounds, enclose_multipliers, kink_scan
from fedfwer.planning.normal_thresholds import search_normal_thresholds
from fedfwer.planning.oracle import oracle
from fedfwer.planning.rates import fit_deficit_rate, large_site_exponents

__all__ = [
    "best_count_test",
    "certify_beta_levels",
    "certify_multipliers",
    "certify_thresholds",
    "count_test",
    "count_test_power",
    "deficit_bounds",
    "enclose_multipliers",
    "fit_deficit_rate",
    "in_beta_region",
    "kink_scan",
    "large_site_exponents",
    "oracle",
    "search_normal_thresholds",
    "unanimity_onset",
    "verify_certificate",
    "verify_protocol",
    "witness_scan",
]
