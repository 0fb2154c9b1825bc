"""Recompute the numbers of Dubey and Huo (2026) through fedfwer's public API, and write docs/validation.md."""
