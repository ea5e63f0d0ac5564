"""`auvspde bridge`."""

from typing import Annotated

from typer import Argument, Typer

from auvspde.errors import require_extra
from auvspde.formats.logs import LogOptions
from auvspde_service.client import Client
from auvspde_service.commands import connection, log_flags
from auvspde_service.commands.help import Command, Commands, main
from auvspde_service.commands.terminal import print_result, start_logging, stop_on_signal
from auvspde_service.protocol.endpoints import REQUESTS

app = Typer(cls=Commands, help="Feed a daemon from a live vehicle.")


@app.command(cls=Command)
def imc(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="DUNE's backseat TCP server.")],
    variable: Annotated[
        str | None, main("What to send. Default: all that the daemon maps.", "NAME")
    ] = None,
    system: log_flags.System = None,
    entity: log_flags.Entity = None,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
) -> None:
    """Forward a DUNE vehicle's CTD samples, with their positions."""
    require_extra("imc", "the bridge")
    from auvspde_service.bridge.imc import ImcBridge
    from auvspde_service.bridge.outbox import Outbox

    vehicle = connection.vehicle_address(address)
    stop = stop_on_signal()
    start_logging()
    with Client(requests, 2.0, 0, connection.client_keys(key, server_key)) as client:
        options = LogOptions(variable, system=system, entity=entity)
        outbox = Outbox(client, variable)
        try:
            bridge = ImcBridge(vehicle, options, outbox)
            bridge.run(stop)
        finally:
            outbox.close()
    result = {
        "accepted": outbox.accepted,
        "rejected": dict(outbox.rejected.counts),
        "skipped": dict(bridge.skipped.counts),
        "dropped": outbox.dropped,
        "unsent": outbox.unsent,
    }
    print_result(result, as_json=False)
