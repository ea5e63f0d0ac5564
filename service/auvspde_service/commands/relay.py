"""`auvspde relay`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument

from auvspde import InputError
from auvspde_service.client.link import LinkClient
from auvspde_service.commands import connection
from auvspde_service.commands.help import main
from auvspde_service.commands.terminal import print_result, start_logging, stop_on_signal

_MOST_BYTES = 2**20


def relay(
    origin: Annotated[str, Argument(metavar="FROM", help="The request socket to copy from.")],
    target: Annotated[str, Argument(metavar="TO", help="The request socket to copy to.")],
    size: Annotated[
        int,
        main(
            "The most bytes in one digest. More is thinned.",
            "N",
            "--bytes",
            min=32,
            max=_MOST_BYTES,
        ),
    ] = _MOST_BYTES,
    every: Annotated[float, main("The pause between digests.", "SECONDS")] = 1.0,
    once: Annotated[bool, main("Copy what there is, and exit.", names="--once")] = False,
    key: connection.SecretKey = None,
    from_key: Annotated[
        Path | None, connection.reaching("FROM's public .key, if it uses CURVE.", "FILE")
    ] = None,
    to_key: Annotated[
        Path | None, connection.reaching("TO's public .key, if it uses CURVE.", "FILE")
    ] = None,
) -> None:
    """Copy one daemon's own measurements to another, whenever both can be reached."""
    from auvspde_service.relay import Relay

    if origin == target or not 0 < every < math.inf:
        raise InputError("FROM and TO must differ, and --every must be a positive number")
    if bool(key) != bool(from_key or to_key):
        raise InputError("CURVE needs --key, and --from-key or --to-key")
    keys = [connection.client_keys(key, path) if path else None for path in (from_key, to_key)]
    stop = stop_on_signal()
    start_logging()
    with LinkClient(origin, keys[0], stop) as sender, LinkClient(target, keys[1], stop) as receiver:
        copier = Relay(sender, receiver, size)
        if once:
            copier.catch_up()
        else:
            copier.run(stop, every)
    print_result({"accepted": copier.accepted, "rejected": dict(copier.rejected.counts)}, False)
