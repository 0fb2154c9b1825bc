"""Claims about power that can be checked without trusting floating point or a solver.

`verify` and the `check_*` modules are the checker. `thresholds`, `threshold_search` and `multipliers` search,
and nothing that they return is believed until the checker has accepted it. This file imports neither half, so
that the checker loads alone.
"""
