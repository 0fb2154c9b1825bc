"""`fedfwer power`: one design's power and error rate."""

from json import dumps
from typing import Any

from fedfwer.cli import options as flags
from fedfwer.cli.options import taking
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.planning import power as planning
from fedfwer.render.terminal import tell


@taking(STUDY_OPTIONS)
def power(
    n_hypotheses: flags.Hypotheses, n_sites: flags.Sites, json: flags.Json = False, **options: Any
) -> None:
    """Compute one design's power and error rate, beside full reports and the oracle."""
    found = planning.power(n_hypotheses=n_hypotheses, n_sites=n_sites, **options)
    everything = found.to_dict()  # This computes the comparisons, so the summary shows them too.
    print(dumps(everything, indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)
