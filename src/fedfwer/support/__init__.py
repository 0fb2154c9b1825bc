"""Errors, limits, progress, threads, array types and text: what every other folder may use."""
