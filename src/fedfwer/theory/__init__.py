"""The methodologist's tools: certificates, the dual, count tests and rates.

The `certify_*` and `verify_*` functions work in exact or outward-rounded arithmetic, and
`count_test` decides exactly. The other figures are floating point. See docs/theory.md.
"""

from fedfwer.audit.protocols import verify_protocol
from fedfwer.planning.oracle import oracle
from fedfwer.theory.beta_dual import in_beta_region, witness_scan
from fedfwer.theory.certificates.levels import certify_beta_levels
from fedfwer.theory.certificates.multipliers import certify_multipliers
from fedfwer.theory.certificates.thresholds import certify_thresholds
from fedfwer.theory.certificates.verify import verify_certificate
from fedfwer.theory.counts import best_count_test, count_test, count_test_power, unanimity_onset
from fedfwer.theory.dual_bounds import deficit_bounds, enclose_multipliers, kink_scan
from fedfwer.theory.normal_thresholds import search_normal_thresholds
from fedfwer.theory.rates import fit_deficit_rate, large_site_exponents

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
