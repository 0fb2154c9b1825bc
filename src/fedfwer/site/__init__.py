"""A site: from its evidence to the report that leaves it."""
