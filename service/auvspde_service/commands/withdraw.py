"""`auvspde withdraw`."""

from typing import Annotated

from auvspde import InputError, Refused
from auvspde_service.client import Client
from auvspde_service.commands import connection, flags
from auvspde_service.commands.help import main
from auvspde_service.commands.terminal import print_result, remark
from auvspde_service.protocol.endpoints import REQUESTS

# A rebuild applies the whole journal.
_SECONDS, _REBUILD_SECONDS = 60.0, 3600.0


def withdraw(
    first: Annotated[
        str | None,
        main(
            "The first time to take back, in Unix seconds or ISO 8601. Default: the oldest.",
            "TIME",
            "--from",
        ),
    ] = None,
    last: Annotated[
        str | None, main("The last time to take back. Default: the newest.", "TIME", "--until")
    ] = None,
    ids: Annotated[
        list[str] | None, main("In place of times, a measurement's id; repeatable.", "ID", "--id")
    ] = None,
    rebuild: Annotated[
        bool, main("Rebuild from the journal, if they have left the window.", names="--rebuild")
    ] = False,
    source: Annotated[
        str | None, main("The vehicle that measured them. Default: this one.", "NAME")
    ] = None,
    variable: connection.Variable = None,
    as_json: flags.Json = False,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
) -> None:
    """Take bad measurements back out of a running daemon's maps."""
    from auvspde_service.mission.settings import unix_seconds

    if bool(ids) == (first is not None or last is not None):
        raise InputError("give either a span of time, with --from and --until, or --id")
    try:
        span = [None if time is None else unix_seconds(time) for time in (first, last)]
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
    print_result({name: value for name, value in reply.items() if name != "ok"}, as_json)
    if not reply["withdrawn"]:
        remark("warning: nothing was withdrawn: no accepted measurement that remains fits")
