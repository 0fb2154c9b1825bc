"""The centre's commands on Flower: `link` runs the servers, `admit` lets a node in, and `collect` asks."""

import math
import shlex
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
from fedfwer.support.text import clean_name, counted, listing
from fedfwer.workflow import combine as centre

if TYPE_CHECKING:
    from fedfwer.flower.collection import Collection
    from fedfwer.flower.roster import Roll
    from fedfwer.flower.superlink import SuperLink

Folder = Annotated[str, text("FOLDER", "The link's certificates, admitted keys and logs. Default: link.")]


def link(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", show_default=False)],
    listen: Annotated[
        str | None, text("HOST:PORT", "Where the proxy listens, such as 0.0.0.0:8443. Default: ADDRESS.")
    ] = None,
    port: Annotated[int, text("N", "The SuperLink's own port, on loopback. Default: 9093.")] = 9093,
    no_proxy: Annotated[
        bool, typer.Option("--no-proxy", help="Write nginx.conf, but leave the proxy to you.")
    ] = False,
    folder: Folder = "link",
) -> None:
    """Run the centre's Flower servers until stopped, for sites that call ADDRESS (HOST:PORT).

    The SuperLink stays on loopback, behind an nginx that passes only the calls of nodes.
    """
    from fedfwer.flower.programs import private_folder, require_flower

    require_flower("link")

    from fedfwer.flower.link import Link, find_nginx
    from fedfwer.flower.superlink import split_address

    host, public_port = split_address(address, "ADDRESS")
    if host in ("0.0.0.0", "[::]"):
        raise FedfwerError(
            f"ADDRESS is {address}, which no site can call; give the host's name, and --listen."
        )
    if listen is not None:
        _, public_port = split_address(listen, "--listen")
    if not 0 < port < 2**16 or (port == public_port and not no_proxy):
        raise FedfwerError(f"--port is {port}, but must be from 1 to 65535 and differ from the proxy's port.")
    nginx = None if no_proxy else find_nginx()

    def say_how(superlink: "SuperLink") -> None:
        authority = shlex.quote(str(superlink.root_certificates))
        tell(
            "note",
            [
                f"the link is up. Send {authority} and the protocol to each site, which runs: fedfwer node PROTOCOL "
                f"TABLE --site NAME --superlink {address} --root-certificates ca.crt",
                f"for each site's key, run: fedfwer admit KEY --site NAME --folder {shlex.quote(folder)}",
                f"then run: fedfwer collect PROTOCOL --superlink {superlink.address} --root-certificates "
                f"{authority} --reports reports",
            ],
        )

    Link(private_folder(folder), address, listen or address, port).serve(nginx, say_how)


def admit(
    key: Annotated[str, typer.Argument(metavar="KEY", show_default=False)],
    site: Annotated[str, text("NAME", "The name in the protocol of the site that sent this key.")],
    folder: Folder = "link",
) -> None:
    """Let the node with this public key connect to the running link, and speak for one site."""
    from fedfwer.flower.programs import require_flower

    require_flower("admit")

    from fedfwer.flower.keys import check_public_key
    from fedfwer.flower.link import superlink_of

    if not (name := clean_name(site)):
        raise FedfwerError("--site is empty; give the site's name in the protocol.")
    check_public_key(key)
    print(f"Admitted site {name} as node {superlink_of(folder).admit(key, name)}.")


def collect(
    protocol: flags.ProtocolFile,
    superlink: Annotated[str, text("HOST:PORT", "The address of the Flower SuperLink.")],
    reports: Annotated[str, text("FOLDER", "Keep the reports here. Those already here are not asked for.")],
    root_certificates: Annotated[
        str | None, text("PEM", "The authority that signed the SuperLink's certificate.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Reach a SuperLink that has no TLS.")] = False,
    timeout: Annotated[
        float,
        text("SECONDS", "How long to wait for the sites to connect and answer, in each round. Default: 300."),
    ] = 300,
    allow_absent_sites: flags.AbsentSites = False,
    output: flags.Results = None,
    html: flags.Page = None,
    json: flags.Json = False,
) -> None:
    """Gather the sites' reports over Flower, and decide the family.

    Run it on the SuperLink's machine. If a site is down, late, doubled or refusing, the other reports are kept,
    and the same command then asks only for the rest. With --follow-up in the protocol, it runs both rounds.
    """
    from fedfwer.flower.collection import collecting
    from fedfwer.flower.programs import require_flower
    from fedfwer.flower.superlink import SuperLink

    require_flower("collect")
    link = SuperLink(superlink, root_certificates, insecure)
    if not 0 < timeout < math.inf:
        raise FedfwerError(f"--timeout is {timeout:g}, but must be a number of seconds above 0.")
    agreed = load_protocol(protocol)
    with collecting(agreed, reports) as kept:
        check_result_outputs(output, [html], [protocol, root_certificates, *kept.paths])
        check_outputs([output, html], [side_file(agreed, protocol)])
        for path in (output, html):
            if path is not None and kept.would_read(Path(path)):
                raise FedfwerError(
                    f"{path} would be taken for a report next time; write it outside {reports}."
                )
        _check_left_out(kept, allow_absent_sites)
        if kept.paths:
            tell("note", [f"the folder {reports} already has {counted(len(kept.paths), 'report')}."])
        if wanted := kept.wanted():
            tell("note", [f"asking {listing(wanted)}."])
            _check_roll(kept.ask(link.run, timeout), kept, allow_absent_sites)
        if agreed.settings.follow_up and (wanted := kept.wanted(is_second=True)):
            request = kept.fix_request()
            size = counted(len(request.positions), "hypothesis", "hypotheses")
            tell("note", [f"second round: asking {listing(wanted)} about {size}."])
            _check_roll(kept.ask(link.run, timeout, request), kept, allow_absent_sites, is_second=True)
        result = centre.combine(
            agreed, ReportFiles(kept.counted_paths), allow_absent_sites=allow_absent_sites
        )
        present(result, output, html, json)


def _check_left_out(kept: "Collection", allow_absent_sites: bool) -> None:
    """Name the sites that the second round began without."""
    left_out = [site for site in kept.protocol.sites if site not in kept.sites]
    if left_out and not allow_absent_sites:
        raise FedfwerError(
            f"the second round began without {listing(left_out)}, and a site answers only one request, so no report "
            "can be added now. Add --allow-absent-sites to finish the study as it began."
        )
    if late := [site for site in left_out if site in kept.first]:
        tell("warning", [f"{listing(late)}: a report that came after the second round began is left out."])


def _check_roll(
    roll: "Roll", kept: "Collection", allow_absent_sites: bool, *, is_second: bool = False
) -> None:
    """Name every site without a report, and stop unless they may all count as absent."""
    from fedfwer.flower.handover import Status
    from fedfwer.flower.roster import reasons

    at_hand, kind = (kept.second, "second report") if is_second else (kept.first, "report")
    if roll.reporting:
        tell("note", [f"saved {counted(len(roll.reporting), kind)} in {kept.folder}."])
    if unproven := [site for site, node in roll.reporting.items() if node.registered is None]:
        tell(
            "warning",
            [
                f"{listing(unproven)}: the node that reported is not registered under the site's name, so its own "
                "word was taken. Admit each key under its site's name, as `fedfwer admit --site` does."
            ],
        )
    may_be_absent = (
        bool(at_hand)
        and Status.DOUBLED not in roll.faults.values()
        and kept.protocol.settings.policy is None
        and (is_second or not kept.is_closed)
    )
    if not roll.faults or (may_be_absent and allow_absent_sites):
        tell("warning", reasons(roll))
        return
    tell("error", reasons(roll))
    treatment = "go by their cells alone" if is_second else "count them as gaps"
    otherwise = f", or add --allow-absent-sites to {treatment}" * may_be_absent
    raise FedfwerError(
        f"the folder {kept.folder} has {len(kept.sites) - len(roll.faults):,} of {counted(len(kept.sites), kind)}. "
        f"Run the same command again to ask for the rest{otherwise}."
    )
