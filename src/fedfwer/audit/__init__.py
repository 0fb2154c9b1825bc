"""Checks a study in exact or outward-rounded arithmetic. It imports neither rule, and no solver."""
