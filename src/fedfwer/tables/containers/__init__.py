"""Stage one: the bytes of a file become columns of text."""
