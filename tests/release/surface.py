"""The public surface of the installed package, as plain data: names, parameters, attributes and flags."""

import inspect

import typer

import fedfwer
from fedfwer import theory
from fedfwer.cli import app


def parameters_of(function):
    """Each parameter's name, kind and default. One that has no default is required."""
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.kind is not each.VAR_KEYWORD
    ]


def functions():
    found = {}
    for module in (fedfwer, theory):
        for name in module.__all__:
            item = getattr(module, name)
            is_called = inspect.isfunction(item) or item is fedfwer.Pilot
            found[f"{module.__name__}.{name}"] = parameters_of(item) if is_called else None
    return found


def commands():
    """For each command, its flags and arguments in order: whether each is required, its default, and its form."""
    return {
        name: {
            " ".join(each.opts): {
                "required": each.required,
                "default": None if each.required else each.default,
                "switch": getattr(each, "is_flag", False),
                "repeats": each.multiple or each.nargs == -1,
            }
            for each in command.params
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
