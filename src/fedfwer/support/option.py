"""The declaration of an option, from which its keyword and its flag both follow."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """`metavar` names the value in `--help`. An option without one is a switch."""

    metavar: str | None
    help: str
    repeats: bool = False


def flag_of(name: str) -> str:
    """Return the flag for a Python keyword, such as `--follow-up` for `follow_up`."""
    return "--" + name.replace("_", "-")
