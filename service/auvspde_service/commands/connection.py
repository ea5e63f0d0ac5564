"""The flags with which a command reaches a running daemon."""

from pathlib import Path
from typing import Annotated

from auvspde.errors import InputError
from auvspde_service.commands.help import Group, main
from auvspde_service.protocol.keys import Keys

reaching = Group("Reaching the daemon")

Requests = Annotated[str, reaching("The daemon's request socket.", "ENDPOINT")]
SecretKey = Annotated[
    Path | None, reaching("This client's .key_secret, for CURVE. Default: no encryption.", "FILE")
]
ServerKey = Annotated[Path | None, reaching("The daemon's public .key, needed with --key.", "FILE")]
Variable = Annotated[
    str | None, main("One of those that the daemon maps. Default: its first.", "NAME")
]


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
