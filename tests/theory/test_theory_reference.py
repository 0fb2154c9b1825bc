"""The public names, their reference page and their examples agree."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fedfwer import theory

PAGE = Path(__file__).parents[2] / "docs" / "theory.md"


def test_the_page_lists_every_function_with_its_options():
    listed = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", PAGE.read_text(), re.MULTILINE))
    assert listed == {
        name: ", ".join(inspect.signature(getattr(theory, name)).parameters) for name in theory.__all__
    }


def test_the_pages_examples_run():
    outcome = doctest.testfile(str(PAGE), module_relative=False)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.mark.parametrize("name", [name for name in theory.__all__ if ">>>" in getattr(theory, name).__doc__])
def test_a_docstrings_example_runs(name):
    (example,) = doctest.DocTestFinder().find(getattr(theory, name))
    assert doctest.DocTestRunner().run(example).failed == 0


def test_importing_the_tools_leaves_scipy_stats_unloaded():
    script = "import sys, fedfwer.theory; print('scipy.stats' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
