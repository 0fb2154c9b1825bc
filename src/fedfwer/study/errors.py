"""The exception that bad input raises."""


class FedfwerError(ValueError):
    """Input or usage that fedfwer refuses.

    The message names the place, the value, the rule that it breaks and the remedy.
    """


class InvalidMapError(FedfwerError):
    """A stored map whose edges or scores cannot be right. To `verify` that is a claim that fails."""
