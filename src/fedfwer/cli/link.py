"""`fedfwer link` and `fedfwer admit`: the centre's side of a Flower federation."""

import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from fedfwer.cli.options import text
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name

if TYPE_CHECKING:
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
