"""`auvspde status`."""

from typing import Annotated

from auvspde_service.client import Client
from auvspde_service.commands import connection, flags
from auvspde_service.commands.terminal import plain, print_result
from auvspde_service.protocol.endpoints import REQUESTS


def status(
    variable: connection.Variable = None,
    as_json: flags.Json = False,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    timeout: Annotated[
        float, connection.reaching("How long to wait for an answer.", "SECONDS", min=0, max=3600)
    ] = 3.0,
) -> None:
    """Print a running daemon's state and health."""
    with Client(requests, timeout, 0, connection.client_keys(key, server_key), variable) as client:
        reply = client.status()
    if as_json:
        print_result(reply, as_json)
        return
    # A daemon of the first release sends none.
    warnings = reply["health"].pop("warnings", [])
    print_result({name: value for name, value in reply.items() if name != "ok"}, as_json)
    for warning in warnings:
        print(f"WARNING: {plain(warning)}")
