"""Frozen descriptions of a study: report maps, alternatives, family, protocol, report, result."""
