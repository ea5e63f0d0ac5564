"""`auvspde replay`."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from auvspde import InputError
from auvspde_service.client import Client
from auvspde_service.commands import area_flags, connection, flags, log_flags
from auvspde_service.commands.terminal import print_result, progress_bars, remark


def replay(
    context: Context,
    log: flags.MissionSource,
    emulator: flags.MissionEmulator = None,
    truth: Annotated[Path | None, Option(help="Also score the maps against this truth.")] = None,
    horizon: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="Score each sample as predicted from those this much older."
        ),
    ] = None,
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
    despike: flags.Despike = None,
    depth_band: flags.DepthBand = None,
    start: flags.Start = None,
    steps: flags.Steps = None,
) -> None:
    """Send a log through a daemon, and report counts, latency and scores."""
    from auvspde.formats.overwriting import check_state_folder
    from auvspde.formats.simulated import read_truth
    from auvspde_service.daemon.local import local_daemon
    from auvspde_service.mission.settings import MissionSettings
    from auvspde_service.replay.horizon import lead_steps, predict_at_horizon
    from auvspde_service.replay.player import Player
    from auvspde_service.replay.samples import Samples
    from auvspde_service.replay.source import cares_about_depth, open_source

    given = flags.given(context, MissionSettings.model_fields)
    if requests is not None and (given or state):
        raise InputError("a running daemon keeps its own settings: give them to auvspde serve")
    if state is not None:
        check_state_folder(state, *log, emulator, truth)
    if emulator is None:
        needing = {"requests": requests, "truth": truth, "sensor_sd": sensor_sd or None}
        flags.refuse(needing, "a log alone: give --emulator too")
        if horizon is not None and not 0 <= horizon < math.inf:
            raise InputError("--horizon must be a number of seconds, 0 or more")
    step = 2 * horizon if horizon else None
    loaded, emulator = area_flags.mission_emulator(context, log, emulator, state, step)
    if horizon is not None:
        lead_steps(horizon, loaded.site.step_seconds)
    source = open_source(log, loaded, log_flags.options(context))
    maps, truth_start = (None, None) if truth is None else read_truth(truth, loaded.site)
    if truth_start is not None:
        given.setdefault("start", truth_start)
    settings = source.settings.changed(given)

    with ExitStack() as stack:
        if requests is None:
            daemon = local_daemon(emulator, settings, state)
            endpoint, timeout = stack.enter_context(daemon).requests, 60.0
        else:
            endpoint, timeout = requests, 5.0
        keys = connection.client_keys(key, server_key)
        client = stack.enter_context(Client(endpoint, timeout, keys=keys))
        if client.status()["emulator"] != loaded.checksum:
            raise InputError(f"the daemon at {endpoint} serves another emulator than {emulator}")
        for line in source.explain(cares_about_depth(loaded.site, settings)):
            remark(line)
        samples = Samples()
        player = Player(client, loaded, speed, maps, None if horizon is None else samples)
        result = player.play(source)
        status = client.status()
    if horizon is not None:
        with progress_bars() as progress:
            scores = predict_at_horizon(
                loaded,
                samples,
                horizon,
                start=status["start"],
                sensor_sd=status["sensor_sd"],
                # A running daemon's settings are its own, but one that does not learn stays at 1.
                calibrate=status["variance_scale"] != 1 if requests else settings.calibrate,
                progress=progress,
            ).scores()
        result |= {"scores": scores, "horizon": horizon, "one_step_scores": result["scores"]}
    for line in source.remarks:
        remark(line)
    print_result(result, as_json)
    if failure := player.outcomes.why_nothing():
        raise InputError(failure)
    if not result["accepted"]:
        remark("nothing was accepted: the daemon has these measurements already")
