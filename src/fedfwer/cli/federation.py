"""The commands on Flower. The centre runs `link`, `admit` and `collect`, and each site runs `node`."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.centre import check_result_outputs, present
from fedfwer.cli.options import taking, text
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import report_files
from fedfwer.procedure.description import results_in_full
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.options import TABLE_OPTIONS
from fedfwer.workflow import combine as centre
from fedfwer.workflow.make_report import known_site
from fedfwer.workflow.save import Exports

Folder = Annotated[str, text("FOLDER", "The link's certificates, admitted keys and logs. Default: link.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Reach a SuperLink that has no TLS.")]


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
    from fedfwer.flower.superlink import SuperLink, split_address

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

    def show_next_steps(superlink: SuperLink) -> None:
        authority = shlex.quote(str(superlink.root_certificates))
        steps = [
            f"the link is up. Send {authority} and the protocol to each site, which runs: fedfwer node PROTOCOL "
            f"TABLE --site NAME --superlink {address} --root-certificates ca.crt",
            f"for each site's key, run: fedfwer admit KEY --site NAME --folder {shlex.quote(folder)}",
            f"then run: fedfwer collect PROTOCOL --superlink {superlink.address} --root-certificates "
            f"{authority} --reports reports",
        ]
        tell("note", steps)

    Link(private_folder(folder), address, listen or address, port).serve(nginx, show_next_steps)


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
    insecure: Insecure = False,
    timeout: Annotated[
        float,
        text("SECONDS", "How long to wait for the sites to connect and answer, in each round. Default: 300."),
    ] = 300,
    allow_absent_sites: flags.AbsentSites = False,
    allow_doubts: Annotated[
        bool,
        typer.Option("--allow-doubts", help="Go on to the second round although the checks name a site."),
    ] = False,
    output: flags.Results = None,
    html: flags.Page = None,
    site_results: flags.SiteResults = None,
    gwas_ssf: flags.GwasSsf = None,
    json: flags.Json = False,
) -> None:
    """Gather the sites' reports over Flower, and decide the family.

    Run it on the SuperLink's machine. If a site is down, late, doubled or refusing, the other reports are kept,
    and the same command then asks only for the rest. With --follow-up in the protocol, it runs both rounds,
    and asks again after a corrected or late report if --requests allows.
    """
    from fedfwer.flower.collection import collecting
    from fedfwer.flower.programs import require_flower
    from fedfwer.flower.superlink import SuperLink

    require_flower("collect")
    link = SuperLink(superlink, root_certificates, insecure)
    if not 0 < timeout < math.inf:
        raise FedfwerError(f"--timeout is {timeout:g}, but must be a number of seconds above 0.")
    agreed = load_protocol(protocol)
    exports = Exports(site_results, gwas_ssf)
    exports.check(agreed.settings.statistic, agreed.settings.follow_up, agreed.family)
    with collecting(agreed, reports, allow_doubts=allow_doubts) as kept:
        check_result_outputs(output, [html, *exports], [protocol, root_certificates, *kept.paths])
        check_outputs([output, html, *exports], [side_file(agreed, protocol)])
        for path in (output, html, *exports):
            if path is not None and kept.would_read(Path(path)):
                raise FedfwerError(
                    f"{path} would be taken for a report next time; write it outside {reports}."
                )
        files = report_files(kept.fill(link.run, timeout, allow_absent_sites=allow_absent_sites))
        result = centre.combine(agreed, files, allow_absent_sites=allow_absent_sites)
        present(result, output, html, exports, json=json)


@taking(TABLE_OPTIONS)
def node(
    protocol: flags.ProtocolFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", show_default=False)],
    site: Annotated[str, text("NAME", "This site's name in the protocol.")],
    superlink: Annotated[str, text("HOST:PORT", "The address that the centre gave.")],
    root_certificates: Annotated[str | None, text("PEM", "The centre's ca.crt.")] = None,
    insecure: Insecure = False,
    folder: Annotated[
        str | None, text("FOLDER", "Keep the key, the log and what was sent here. Default: node-SITE.")
    ] = None,
    key: flags.Key = None,
    **options: Any,
) -> None:
    """Approve a protocol, and answer the centre over Flower until stopped.

    It shows what the report discloses, and makes a key for the centre to admit. It runs no code that the centre
    sends, answers no other protocol, and logs all that it sends.
    """
    from fedfwer.flower.programs import holding, private_folder, require_flower

    require_flower("node")

    from fedfwer.flower.keys import node_key
    from fedfwer.flower.node import SiteNode, check_flower
    from fedfwer.flower.site import Site, check_rereadable, file_label
    from fedfwer.flower.superlink import SuperLink

    check_flower()
    link = SuperLink(superlink, root_certificates, insecure)
    agreed = load_protocol(protocol)
    name = known_site(agreed, site)
    check_rereadable(table)
    approving = Site(name, table, agreed.fingerprint, options, protocol_file=agreed.source, key=key)
    report = approving.report(agreed, lambda notes: tell("note", notes))
    print(report.summary(), flush=True)
    tell("warning", [*agreed.warnings, *report.warnings])
    if most := agreed.settings.follow_up:
        n_requests = agreed.settings.requests
        requests = "one request" if n_requests == 1 else f"up to {n_requests} requests"
        note = (
            f"this protocol has a second round. The node will answer {requests}, for at most {most:,} "
            f"hypotheses, with {results_in_full(agreed.procedure.encoding)} of each, as far as the table has them."
        )
        if n_requests > 1:
            note += f" If the table is corrected, it will send up to {n_requests} versions of its report."
        tell("note", [note])

    home = private_folder(folder or f"node-{file_label(name)}")
    with holding(home, "node"):
        own_key = None if insecure else home / f"{file_label(name)}.key"
        if own_key is not None:
            public = node_key(own_key)
            admit = shlex.join(["fedfwer", "admit", public.name, "--site", name])
            tell("note", [f"send {public} to the centre, which runs: {admit}"])
        SiteNode(approving._replace(folder=home), home, link, own_key).serve()
