"""`compare_models`: from one site's case-level scores to p-values."""
