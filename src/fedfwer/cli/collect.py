"""`fedfwer collect`: gather the reports over Flower."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import text
from fedfwer.cli.results import check_result_outputs, present
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import ReportFiles
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted, listing
from fedfwer.workflow import combine as centre

if TYPE_CHECKING:
    from fedfwer.flower.collection import Collection
    from fedfwer.flower.roster import Roll


def collect(
    protocol: flags.ProtocolFile,
    superlink: Annotated[str, text("HOST:PORT", "The address of the Flower SuperLink.")],
    reports: Annotated[str, text("FOLDER", "Keep the reports here. Those already here are not asked for.")],
    root_certificates: Annotated[
        str | None, text("PEM", "The authority that signed the SuperLink's certificate.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Reach a SuperLink that has no TLS.")] = False,
    timeout: Annotated[
        float, text("SECONDS", "How long to wait for the sites to connect and answer. Default: 300.")
    ] = 300,
    allow_absent_sites: flags.AbsentSites = False,
    output: flags.Results = None,
    html: flags.Page = None,
    json: flags.Json = False,
) -> None:
    """Gather the sites' reports over Flower, and decide the family.

    Run it on the SuperLink's machine. If a site is down, late, doubled or refusing, the other reports are kept,
    and the same command then asks only for the rest.
    """
    from fedfwer.flower.collection import Collection
    from fedfwer.flower.programs import require_flower
    from fedfwer.flower.superlink import SuperLink

    require_flower("collect")
    link = SuperLink(superlink, root_certificates, insecure)
    if not 0 < timeout < math.inf:
        raise FedfwerError(f"--timeout is {timeout:g}, but must be a number of seconds above 0.")
    agreed = load_protocol(protocol)
    kept = Collection(agreed, reports)
    check_result_outputs(output, [html], [protocol, root_certificates, *kept.paths.values()])
    check_outputs([output, html], [side_file(agreed, protocol)])
    for path in (output, html):
        if path is not None and kept.would_read(Path(path)):
            raise FedfwerError(f"{path} would be taken for a report next time; write it outside {reports}.")
    if kept.paths:
        tell("note", [f"the folder {reports} already has {counted(len(kept.paths), 'report')}."])
    if kept.wanted:
        tell("note", [f"asking {listing(kept.wanted)}."])
        _check_roll(kept.ask(link.run, timeout), kept, allow_absent_sites)
    files = ReportFiles([kept.paths[site] for site in agreed.sites if site in kept.paths])
    present(centre.combine(agreed, files, allow_absent_sites=allow_absent_sites), output, html, json)


def _check_roll(roll: "Roll", kept: "Collection", allow_absent_sites: bool) -> None:
    """Name every site without a report, and stop unless they may all count as absent."""
    from fedfwer.flower.handover import Status
    from fedfwer.flower.roster import reasons

    if roll.reporting:
        tell("note", [f"saved {counted(len(roll.reporting), 'report')} in {kept.folder}."])
    if unproven := [site for site, node in roll.reporting.items() if node.registered is None]:
        tell(
            "warning",
            [
                f"{listing(unproven)}: the node that reported is not registered under the site's name, so its own "
                "word was taken. Admit each key under its site's name, as `fedfwer admit --site` does."
            ],
        )
    may_be_absent = (
        bool(kept.paths)
        and Status.DOUBLED not in roll.faults.values()
        and kept.protocol.settings.policy is None
    )
    if not roll.faults or (may_be_absent and allow_absent_sites):
        tell("warning", reasons(roll))
        return
    tell("error", reasons(roll))
    otherwise = ", or add --allow-absent-sites to count them as gaps" * may_be_absent
    raise FedfwerError(
        f"the folder {kept.folder} has {len(kept.paths):,} of {counted(kept.protocol.n_sites, 'report')}. "
        f"Run the same command again to ask for the rest{otherwise}."
    )
