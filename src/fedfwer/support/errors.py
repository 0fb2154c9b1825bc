"""The exception that bad input raises."""


class FedfwerError(ValueError):
    """Input or usage that fedfwer refuses.

    The message names the place, the value, the rule that it breaks and the remedy.
    """

    __module__ = "fedfwer"  # A traceback then shows the public name.


class InvalidMapError(FedfwerError):
    """A stored map whose edges or scores cannot be right. To `verify` that is a claim that fails."""


def require(holds: object, rule: str) -> None:
    if not holds:
        raise FedfwerError(rule)
