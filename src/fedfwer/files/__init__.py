"""Protocols, reports and results on disk, and their checks."""
