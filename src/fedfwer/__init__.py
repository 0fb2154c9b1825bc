"""Federated meta-analysis and multiple testing, with a guarantee on the family-wise error rate.

The public names are those of `__all__` and of `fedfwer.theory`; docs/api.md describes them. All else is private.
They are loaded when the first is used, so that a command can prepare its process before NumPy starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fedfwer._version import __version__ as __version__

if TYPE_CHECKING:
    from fedfwer._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        public = import_module("fedfwer._public")
        globals().update({each: getattr(public, each) for each in [*public.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module 'fedfwer' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
