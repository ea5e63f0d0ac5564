"""`auvspde status`."""

from typing import Annotated

from typer import Option

from auvspde_service.client import Client
from auvspde_service.commands import connection, flags
from auvspde_service.commands.terminal import plain, print_result
from auvspde_service.protocol.endpoints import REQUESTS


def status(
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    timeout: Annotated[float, Option(min=0, max=3600, help="Seconds to wait.")] = 3.0,
    variable: connection.Variable = None,
    as_json: flags.Json = False,
) -> None:
    """Print a running daemon's state and health."""
    with Client(requests, timeout, 0, connection.client_keys(key, server_key), variable) as client:
        reply = client.status()
    if as_json:
        print_result(reply, as_json)
        return
    # A daemon of the first release sends none.
    warnings = reply["health"].pop("warnings", [])
    print_result({name: reply[name] for name in reply if name != "ok"}, as_json)
    for warning in warnings:
        print(f"WARNING: {plain(warning)}")
