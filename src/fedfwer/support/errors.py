"""The exception that bad input raises."""


class FedfwerError(ValueError):
    """Input or usage that fedfwer refuses.

    The message names the place, the value, the rule that it breaks and the remedy.
    """

    __module__ = "fedfwer"  # A traceback then shows the public name.


class BadValueError(FedfwerError):
    """A bad value that can come from an option or from a stored file, whose reader knows a better remedy."""

    def __init__(self, fault: str, remedy: str) -> None:
        super().__init__(fault, remedy)
        self.fault, self.remedy = fault, remedy

    def __str__(self) -> str:
        return f"{self.fault}; {self.remedy}"


class InvalidMapError(FedfwerError):
    """A stored map whose edges or scores cannot be right. To `verify` that is a claim that fails."""


def fault_of(error: Exception) -> str:
    """Return what is wrong, without any remedy."""
    return error.fault if isinstance(error, BadValueError) else str(error).rstrip(".")


def require(holds: object, rule: str) -> None:
    if not holds:
        raise FedfwerError(rule)
