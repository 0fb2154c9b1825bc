"""The command that serves a study better than the defaults do. Those stay as they were released."""

import shlex
import sys
from collections.abc import Mapping
from typing import Any

_ANY_STUDY = ("alpha", "significance", "correction", "sample_sizes")
"""The options that leave the test and the report at their defaults, and that inverse variance takes too."""
_SHORTEST_LIST, _LONGEST_LIST, _SHARE_LISTED = 100, 5000, 20


def better_command(options: Mapping[str, Any], n_hypotheses: int) -> str | None:
    """Return the advice for tables with effects and their errors, unless the options have chosen a test or a report."""
    if any(value for name, value in options.items() if name not in _ANY_STUDY):
        return None
    if str(options.get("correction")).startswith("e-"):
        return None
    longest = min(max(n_hypotheses // _SHARE_LISTED, _SHORTEST_LIST), _LONGEST_LIST, n_hypotheses)
    command = shlex.join(
        ["fedfwer", *sys.argv[1:], "--statistic", "inverse-variance", "--follow-up", str(longest)]
    )
    return (
        "the tables have effects and standard errors, which the default test leaves unused. For the findings and "
        f"estimates of the usual meta-analysis, run: {command}"
    )
