"""The Flower app. This file is all the code that `collect` sends; it calls the fedfwer installed where it runs.

Nodes compare the app with their own copy, so a change here parts new centres from old sites. It therefore passes on
whatever fields and files a message holds, and names none of them, except to reach fedfwer 0.1.0.
"""

import logging
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

client = ClientApp()
server = ServerApp()


@server.main()
def ask(grid: Grid, context: Context) -> None:
    from fedfwer.flower.relay import relay

    relay(grid, str(context.run_config["handover"]), pack)


@client.query()
def reply(message: Message, context: Context) -> Message:
    config = context.node_config
    try:
        from fedfwer.flower import site

        fields, files = unpack(message.content)
        if hasattr(site, "respond"):
            fields, files = site.respond(config, fields, files)
        else:  # The site has fedfwer 0.1.0.
            said = site.answer(config, fields["wanted"], files["protocol"], files.get("family", b""))
            fields, files = {"site": said.site, "status": str(said.status)}, {"report": said.report}
    except Exception:  # Flower would send the exception's text to the centre.
        logging.getLogger("flwr.fedfwer").exception("fedfwer: install the same version as the centre.")
        fields, files = {"site": str(config.get("site", "")), "status": "failed"}, {}
    return Message(pack(fields, files), reply_to=message)


def pack(fields: dict[str, Any], files: dict[str, bytes]) -> RecordDict:
    """A message's content. Files travel as arrays, which Flower sends in chunks; empty ones are left out."""
    arrays = {name: Array("uint8", (len(data),), "bytes", data) for name, data in files.items() if data}
    return RecordDict({"fields": ConfigRecord({**fields}), "files": ArrayRecord(arrays)})


def unpack(content: RecordDict) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The fields and files that `pack` was given."""
    arrays = content.array_records.get("files") or ArrayRecord()
    return dict(content.config_records.get("fields") or {}), {
        name: each.data for name, each in arrays.items()
    }
