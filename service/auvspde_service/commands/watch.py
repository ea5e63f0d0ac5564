"""`auvspde watch`."""

from contextlib import suppress
from typing import Annotated

from auvspde.errors import InputError, require_extra
from auvspde_service.client import Client
from auvspde_service.commands import connection
from auvspde_service.commands.help import main
from auvspde_service.protocol.endpoints import REQUESTS


def watch(
    port: Annotated[
        int, main("The page's port, on loopback; 0 picks a free one.", "PORT", min=0, max=65535)
    ] = 8555,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
) -> None:
    """Serve a live page of a running daemon's maps, tracks and warnings."""
    require_extra("plot", "the live page")
    from auvspde_service.report.live import View, live_server

    with Client(requests, 3.0, 0, connection.client_keys(key, server_key)) as client:
        try:
            server = live_server(View(client), port)
        except OSError as error:
            raise InputError(f"port {port} cannot be used: {error.strerror}") from None
        with server, suppress(KeyboardInterrupt):
            print(f"http://127.0.0.1:{server.server_port}/", flush=True)
            server.serve_forever()
