"""`auvspde withdraw`."""

from typing import Annotated

from typer import Option

from auvspde import InputError, Refused
from auvspde_service.client import Client
from auvspde_service.commands import connection, flags
from auvspde_service.commands.terminal import print_result, remark
from auvspde_service.protocol.endpoints import REQUESTS

# A rebuild applies the whole journal.
_SECONDS, _REBUILD_SECONDS = 60.0, 3600.0


def withdraw(
    first: Annotated[
        str | None,
        Option("--from", metavar="TIME", help="The first time to take back: Unix or ISO 8601."),
    ] = None,
    last: Annotated[
        str | None, Option("--until", metavar="TIME", help="The last one. Default: the newest.")
    ] = None,
    ids: Annotated[
        list[str] | None, Option("--id", help="Or a measurement's id; repeatable.")
    ] = None,
    rebuild: Annotated[
        bool, Option("--rebuild", help="Rebuild from the journal, if they have left the window.")
    ] = False,
    source: Annotated[
        str | None, Option(metavar="NAME", help="Another vehicle's. Default: this one's.")
    ] = None,
    variable: connection.Variable = None,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    as_json: flags.Json = False,
) -> None:
    """Take bad measurements back out of a running daemon's maps."""
    from auvspde_service.mission.settings import unix_seconds

    if bool(ids) == (first is not None or last is not None):
        raise InputError("give either a span of time, with --from and --until, or --id")
    try:
        span = [None if at is None else unix_seconds(at) for at in (first, last)]
    except ValueError:
        raise InputError("--from and --until take Unix seconds or ISO 8601") from None
    seconds, keys = (
        _REBUILD_SECONDS if rebuild else _SECONDS,
        connection.client_keys(key, server_key),
    )
    with Client(requests, 5.0, 0, keys, variable) as client:
        client.status()
        client.timeout = seconds
        try:
            reply = client.withdraw(
                ids or None, first_time=span[0], last_time=span[1], rebuild=rebuild, source=source
            )
        except Refused as refusal:
            raise InputError(str(refusal).replace("with rebuild", "with --rebuild")) from None
    print_result({name: reply[name] for name in reply if name != "ok"}, as_json)
    if not reply["withdrawn"]:
        remark("warning: nothing was withdrawn: no accepted measurement that remains fits")
