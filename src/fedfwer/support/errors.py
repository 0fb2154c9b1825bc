"""The exception that bad input raises."""


class FedfwerError(ValueError):
    """Input or usage that fedfwer refuses.

    The message names the place, the value, the rule that it breaks and the remedy.
    """

    __module__ = "fedfwer"  # A traceback then shows the public name.


class InvalidMapError(FedfwerError):
    """A stored map whose edges or scores cannot be right. To `verify` that is a claim that fails."""


def bad_value(fault: str, remedy: str) -> FedfwerError:
    """Return the error for a value that can come from an option or from a file, whose reader has its own remedy."""
    error = FedfwerError(f"{fault}; {remedy}")
    vars(error)["fault"] = fault
    return error


def fault_of(error: Exception) -> str:
    """Return what is wrong, without the remedy of a `bad_value`."""
    return getattr(error, "fault", str(error).rstrip("."))


def require(holds: object, rule: str) -> None:
    if not holds:
        raise FedfwerError(rule)
