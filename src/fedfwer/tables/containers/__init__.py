"""Stage one: bytes, frames, mappings and arrays become columns."""
