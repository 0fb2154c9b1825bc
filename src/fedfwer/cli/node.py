"""`fedfwer node`: answer the centre over Flower, under one protocol and with no code but our own."""

import shlex
from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import TABLE, taking, text
from fedfwer.files.protocols import load_protocol
from fedfwer.render.terminal import tell
from fedfwer.workflow.make_report import known_site


@taking(TABLE)
def node(
    protocol: flags.ProtocolFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", show_default=False)],
    site: Annotated[str, text("NAME", "This site's name in the protocol.")],
    superlink: Annotated[str, text("HOST:PORT", "The address that the centre gave.")],
    root_certificates: Annotated[str | None, text("PEM", "The centre's ca.crt.")] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Reach a SuperLink that has no TLS.")] = False,
    folder: Annotated[
        str | None, text("FOLDER", "Keep the key, the log and what was sent here. Default: node-SITE.")
    ] = None,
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
    approving = Site(name, table, agreed.fingerprint, options, protocol_file=agreed.source)
    report = approving.report(agreed, lambda notes: tell("note", notes))
    print(report.summary(), flush=True)
    tell("warning", [*agreed.warnings, *report.warnings])
    if most := agreed.settings.follow_up:
        tell(
            "note",
            [
                f"this protocol has a second round. The node will answer one request, for at most {most:,} "
                "hypotheses, with their p-values, and their effects, standard errors and sizes if the table has them."
            ],
        )

    home = private_folder(folder or f"node-{file_label(name)}")
    with holding(home, "node"):
        key = None if insecure else home / f"{file_label(name)}.key"
        if key is not None:
            public = node_key(key)
            admit = shlex.join(["fedfwer", "admit", public.name, "--site", name])
            tell("note", [f"send {public} to the centre, which runs: {admit}"])
        SiteNode(approving._replace(folder=home), home, link, key).serve()
