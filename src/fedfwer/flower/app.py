"""The Flower app. This file is all the code that `collect` sends; it calls the fedfwer installed where it runs."""

import logging
from typing import cast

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
    status: str
    try:
        from fedfwer.flower.site import answer

        wanted = cast(list[str], message.content.config_records["fields"]["wanted"])
        files = message.content.array_records["files"]
        site, status, report = answer(
            context.node_config,
            wanted,
            files["protocol"].data,
            files["family"].data if "family" in files else b"",
        )
    except Exception:  # Flower would send the exception's text to the centre.
        logging.getLogger("flwr.fedfwer").exception("fedfwer: install the same version as the centre.")
        site, status, report = str(context.node_config.get("site", "")), "failed", b""
    return Message(pack({"site": site, "status": str(status)}, {"report": report}), reply_to=message)


def pack(fields: dict[str, str | list[str]], files: dict[str, bytes]) -> RecordDict:
    """A message's content. Files travel as arrays, which Flower sends in chunks; empty ones are left out."""
    arrays = {name: Array("uint8", (len(data),), "bytes", data) for name, data in files.items() if data}
    return RecordDict({"fields": ConfigRecord({**fields}), "files": ArrayRecord(arrays)})
