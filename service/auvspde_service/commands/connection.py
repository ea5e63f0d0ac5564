"""The flags with which a command reaches a running daemon."""

from pathlib import Path
from typing import Annotated

from typer import Option

from auvspde.errors import InputError
from auvspde_service.protocol.keys import Keys

Requests = Annotated[str, Option(metavar="ENDPOINT", help="The daemon's request socket.")]
Variable = Annotated[str | None, Option(help="Of those that the daemon maps. Default: its first.")]
SecretKey = Annotated[Path | None, Option("--key", help="This client's .key_secret, for CURVE.")]
ServerKey = Annotated[Path | None, Option("--server-key", help="The daemon's .key, for CURVE.")]


def client_keys(key: Path | None, server_key: Path | None) -> Keys | None:
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise InputError("CURVE needs both --key and --server-key")
    return Keys(key, server_key)


def vehicle_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"{text!r} is not HOST:PORT")
    return host.strip("[]"), int(port)
