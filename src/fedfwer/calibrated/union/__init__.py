"""The power of a union of sums."""
