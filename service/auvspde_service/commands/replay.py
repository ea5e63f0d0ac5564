"""`auvspde replay`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from auvspde import InputError, load_emulator
from auvspde.formats.logs import LogOptions
from auvspde_service.client import Client
from auvspde_service.commands import connection, flags
from auvspde_service.commands.log_flags import with_log_flags
from auvspde_service.commands.terminal import print_result, remark


@with_log_flags
def replay(
    log: flags.MissionSource,
    emulator: flags.EmulatorFile,
    truth: Annotated[Path | None, Option(help="Also score the maps against this truth.")] = None,
    speed: Annotated[
        float | None, Option(min=1e-3, help="Times real time. Default: full speed.")
    ] = None,
    as_json: flags.Json = False,
    requests: Annotated[
        str | None, Option(metavar="ENDPOINT", help="A running daemon. Default: start one.")
    ] = None,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    state: Annotated[Path | None, Option(help="Keep the mission in this folder.")] = None,
    engine: flags.Engine = None,
    sensor_sd: flags.SensorSd = None,
    calibrate: flags.Calibrate = None,
    depth_band: flags.DepthBand = None,
    start: flags.Start = None,
    steps: flags.Steps = None,
    *,
    log_options: LogOptions,
) -> None:
    """Send a log through a daemon, and report counts, latency and scores."""
    arguments = dict(locals())
    from auvspde.formats.simulated import read_truth
    from auvspde_service.local_daemon import local_daemon
    from auvspde_service.replay.player import Player
    from auvspde_service.replay.source import open_source
    from auvspde_service.settings import MissionSettings

    given = {
        name: at for name in MissionSettings.model_fields if (at := arguments.get(name)) is not None
    }
    if requests is not None and (given or state):
        raise InputError("a running daemon keeps its own settings: give them to auvspde serve")
    if state is not None and state.resolve() == log.resolve():
        raise InputError("--state must not be the folder that is being replayed")
    loaded = load_emulator(emulator)
    source = open_source(log, loaded, log_options)
    maps, truth_start = (None, None) if truth is None else read_truth(truth, loaded.site)
    if truth_start is not None:
        given.setdefault("start", truth_start)

    with ExitStack() as stack:
        if requests is None:
            daemon = local_daemon(emulator, source.settings.changed(given), state)
            endpoint, timeout = stack.enter_context(daemon).requests, 60.0
        else:
            endpoint, timeout = requests, 5.0
        keys = connection.client_keys(key, server_key)
        client = stack.enter_context(Client(endpoint, timeout, keys=keys))
        if client.status()["emulator"] != loaded.checksum:
            raise InputError(f"the daemon at {endpoint} serves another emulator than {emulator}")
        player = Player(client, loaded.site, speed, maps)
        result = player.play(source)
    for line in [*source.remarks, *filter(None, [player.why_nothing()])]:
        remark(line)
    print_result(result, as_json)
