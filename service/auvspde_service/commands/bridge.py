"""`auvspde bridge`."""

import signal
import threading
from typing import Annotated

from typer import Argument, Typer

from auvspde.errors import InputError, require_extra
from auvspde.formats.logs import LogOptions
from auvspde_service.client import Client, NoReply
from auvspde_service.commands import connection, log_flags
from auvspde_service.commands.terminal import print_result, remark, start_logging
from auvspde_service.endpoints import REQUESTS

app = Typer(help="Feed a daemon from a live vehicle.")


@app.command()
def imc(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="DUNE's backseat TCP server.")],
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    variable: log_flags.Variable = None,
    system: log_flags.System = None,
    entity: log_flags.Entity = None,
) -> None:
    """Forward a DUNE vehicle's CTD samples, with their positions."""
    require_extra("imc", "the bridge")
    from auvspde_service.bridge.imc import ImcBridge
    from auvspde_service.bridge.outbox import Outbox

    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"{address!r} is not HOST:PORT")
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    start_logging()
    with Client(requests, 2.0, 0, connection.client_keys(key, server_key)) as client:
        variable = variable or _daemons_variable(client, stop)
        outbox = Outbox(client)
        try:
            options = LogOptions(variable, system=system, entity=entity)
            bridge = ImcBridge((host.strip("[]"), int(port)), options, outbox)
            bridge.run(stop)
        finally:
            outbox.close()
    print_result({"skipped": dict(bridge.skipped.counts), "dropped": outbox.dropped}, as_json=False)


def _daemons_variable(client: Client, stop: threading.Event) -> str | None:
    is_first = True
    while not stop.is_set():
        try:
            return str(client.status()["variable"])
        except NoReply:
            if is_first:
                remark("waiting for the daemon to name its variable; --variable skips the wait")
            is_first = False
    return None
