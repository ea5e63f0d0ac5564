"""`auvspde replay`."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Context

from auvspde import InputError
from auvspde_service.client import Client
from auvspde_service.commands import area_flags, connection, flags, log_flags
from auvspde_service.commands.help import main
from auvspde_service.commands.terminal import print_result, progress_bars, remark


def replay(
    context: Context,
    log: flags.Logs,
    variable: area_flags.Variables = None,
    horizon: Annotated[
        float | None,
        main(
            "Score each sample as predicted from those this much older. With a log alone, the step "
            "then defaults to twice this. Default: score one step ahead.",
            "SECONDS",
        ),
    ] = None,
    speedup: Annotated[
        float | None,
        main(
            "Send samples one by one, at this many times real time. Default: in batches, at full "
            "speed.",
            "FACTOR",
            "--speedup --speed",
            min=1e-3,
        ),
    ] = None,
    state: Annotated[
        Path | None, main("Keep the mission in this state folder. Default: keep nothing.", "FOLDER")
    ] = None,
    as_json: flags.Json = False,
    emulator: flags.MissionEmulator = None,
    truth: Annotated[
        Path | None,
        flags.with_emulator(
            "Also score the maps against this truth from auvspde simulate.", "FILE"
        ),
    ] = None,
    requests: Annotated[
        str | None,
        connection.reaching(
            "Send to this running daemon, which needs --emulator. Default: start one.", "ENDPOINT"
        ),
    ] = None,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
    sensor_sd: flags.SensorSd = None,
    depth_band: flags.DepthBand = None,
    calibrate: flags.Calibrate = None,
    despike: flags.Despike = None,
    start: flags.Start = None,
    engine: flags.Engine = None,
    steps: flags.CholeskySteps = None,
    cell_metres: area_flags.CellMetres = None,
    levels: area_flags.Levels = None,
    max_depth: area_flags.MaxDepth = None,
    step_seconds: area_flags.StepSeconds = None,
    column: log_flags.Column = None,
    column_unit: log_flags.ColumnUnit = None,
    angles: log_flags.Angles = None,
    date_order: log_flags.DateOrder = None,
    timezone: log_flags.Timezone = None,
    decimal: log_flags.Decimal = None,
    keep_flagged: log_flags.KeepFlagged = False,
    max_gap: log_flags.MaxGap = None,
    system: log_flags.System = None,
    entity: log_flags.Entity = None,
) -> None:
    """Send a log through a daemon, and report counts, latency and scores."""
    from auvspde.formats.overwriting import check_state_folder
    from auvspde.formats.simulated import read_truth
    from auvspde_service.daemon.local import local_daemon
    from auvspde_service.daemon.status import latency_ms
    from auvspde_service.mission.settings import MissionSettings
    from auvspde_service.replay.horizon import lead_steps, predict_at_horizon
    from auvspde_service.replay.player import Player
    from auvspde_service.replay.recording import open_recording
    from auvspde_service.replay.tally import Tallies, Tally

    given = flags.given(context, MissionSettings.model_fields)
    if requests is not None and (given or state):
        raise InputError("a running daemon keeps its own settings: give them to auvspde serve")
    if state is not None:
        check_state_folder(state, *log, *(emulator or ()), truth)
    if not emulator:
        needing = {"requests": requests, "truth": truth, "sensor_sd": sensor_sd or None}
        flags.refuse(needing, "a log alone: give --emulator too")
        if horizon is not None and not 0 <= horizon < math.inf:
            raise InputError("--horizon must be a number of seconds, 0 or more")
    step = 2 * horizon if horizon else None
    emulators, files = area_flags.mission_emulators(context, log, emulator, state, step)
    site = emulators[0].site
    if horizon is not None:
        lead_steps(horizon, site.step_seconds)
    recording = open_recording(log, emulators, area_flags.mission_options(context))
    maps, truth_start = (None, None) if truth is None else read_truth(truth, site)
    if truth_start is not None:
        given.setdefault("start", truth_start)
    settings = recording.settings.changed(given)

    with ExitStack() as stack:
        if requests is None:
            daemon = local_daemon(files[0], settings, state, files[1:])
            endpoint, timeout = stack.enter_context(daemon).requests, 60.0
        else:
            endpoint, timeout = requests, 5.0
        keys = connection.client_keys(key, server_key)
        client = stack.enter_context(Client(endpoint, timeout, 3, keys))
        tallies = Tallies({loaded.site.variable: Tally(loaded) for loaded in emulators})
        names = [None, *list(tallies)[1:]]
        before = [client.request("status", variable=name) for name in names]
        for index, (loaded, status) in enumerate(zip(emulators, before, strict=True)):
            if status["emulator"] != loaded.checksum:
                why = f"the daemon at {endpoint} serves another emulator than {files[index]}"
                raise InputError(why)
            for line in recording.explain(index, settings):
                remark(line)
        player = Player(client, tallies, speedup, maps)
        player.play(recording)
        after = [client.request("status", variable=name) for name in names]
        truth_scores = {"truth_scores": player.truth.finish()} if player.truth else {}

    results = []
    for index, (tally, status) in enumerate(zip(tallies.values(), after, strict=True)):
        tally.rejected += recording.skipped(index)
        scorecard = tally.scorecard()
        result = {
            "read": tally.read,
            "accepted": tally.accepted,
            "withdrawn": status["withdrawn"] - before[index]["withdrawn"],
            "duplicates": tally.duplicates,
            "rejected": dict(tally.rejected.most_common()),
            "cell_steps": len(scorecard.cell_steps),
            "scores": scorecard.scores(),
            "variance_scale": status["variance_scale"],
            "sensor_sd_estimate": scorecard.sensor_sd(),
            "latency_ms": latency_ms(player.latencies),
            "batch": player.batch_size,
            **({} if index else truth_scores),
        }
        if horizon is not None:
            # A running daemon's settings are its own, but one that does not learn stays at 1.
            learns = status["variance_scale"] != 1 if requests else settings.calibrate
            with progress_bars() as progress:
                scores = predict_at_horizon(
                    tally.emulator,
                    tally.kept(),
                    horizon,
                    start=status["start"],
                    sensor_sd=status["sensor_sd"],
                    calibrate=learns,
                    progress=progress,
                ).scores()
            result |= {"scores": scores, "horizon": horizon, "one_step_scores": result["scores"]}
        results.append(result)
        for line in recording.remarks(index):
            remark(line)
    by_name = dict(zip(tallies, results, strict=True))
    if as_json or len(results) == 1:
        print_result(results[0] | ({"variables": by_name} if results[1:] else {}), as_json)
    else:
        for name, result in by_name.items():
            print_result({"variable": name, **result}, as_json)
    for name, tally in tallies.items():
        label = f"{name}: " * (len(tallies) > 1)
        if failure := tally.why_nothing():
            raise InputError(label + failure)
        if not tally.accepted:
            remark(f"{label}nothing was accepted: the daemon has these measurements already")
