"""`fedfwer plan`: power against bits."""

from json import dumps
from typing import Annotated, Any

from fedfwer.cli import options as flags
from fedfwer.cli.options import taking, text
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs
from fedfwer.planning import plan as planning
from fedfwer.render.terminal import tell
from fedfwer.workflow.save import save_all


@taking({name: flag for name, flag in STUDY_OPTIONS.items() if name != "report"})
def plan(
    n_hypotheses: flags.Hypotheses,
    n_sites: flags.Sites,
    retain: Annotated[float, text("SHARE", "The share of full-report power to keep. Default: 0.95.")] = 0.95,
    html: flags.Page = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    """Compare power against bits, and find the fewest bits that keep enough."""
    check_outputs([html])
    found = planning.plan(n_hypotheses=n_hypotheses, n_sites=n_sites, retain=retain, **options)
    save_all([], pages=[(found, html)])
    print(dumps(found.to_dict(), indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)
