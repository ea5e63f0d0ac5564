"""`auvspde serve`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from auvspde_service.commands import flags, signposts
from auvspde_service.commands.terminal import start_logging
from auvspde_service.protocol.endpoints import PUBLISH, REQUESTS


def serve(
    context: Context,
    emulator: Annotated[
        Path | None, Argument(help="The emulator file.", callback=signposts.not_a_log)
    ] = None,
    more_emulators: Annotated[
        list[Path] | None, Argument(help="Those of further variables, on the same grid.")
    ] = None,
    name: Annotated[str | None, Option(help="What its digests call it. Default: auv.")] = None,
    state: Annotated[
        Path | None, Option(help="The folder that keeps the mission. Default: ./EMULATOR.state.")
    ] = None,
    requests: Annotated[
        str | None, Option(metavar="ENDPOINT", help=f"Default: {REQUESTS}.")
    ] = None,
    publish: Annotated[str | None, Option(metavar="ENDPOINT", help=f"Default: {PUBLISH}.")] = None,
    config: Annotated[Path | None, Option(help="A TOML file of settings.")] = None,
    engine: flags.Engine = None,
    sensor_sd: flags.SensorSd = None,
    calibrate: flags.Calibrate = None,
    despike: flags.Despike = None,
    depth_band: flags.DepthBand = None,
    start: flags.Start = None,
    behind: Annotated[int | None, Option(help="Past steps kept. Default: the window - 1.")] = None,
    ahead: Annotated[int | None, Option(help="Steps forecast. Default: the window - 1.")] = None,
    steps: flags.Steps = None,
    publish_hz: Annotated[float | None, Option(help="Most maps a second. Default: 2.")] = None,
    memory_mb: Annotated[
        float | None, Option(help="Memory to stay within. Default: the system's limit.")
    ] = None,
    server_key: Annotated[Path | None, Option(help="The daemon's .key_secret, for CURVE.")] = None,
    client_keys: Annotated[Path | None, Option(help="A folder of allowed .key files.")] = None,
    insecure: Annotated[
        bool | None, Option("--insecure", help="Allow a non-loopback address without keys.")
    ] = None,
    follow_stdin: Annotated[bool, Option("--follow-stdin", hidden=True)] = False,
) -> None:
    """Run the daemon: take measurements, answer queries and publish maps."""
    from auvspde_service.daemon import loop
    from auvspde_service.daemon.settings import Settings, load_settings

    settings = load_settings(config, flags.given(context, Settings.model_fields))
    start_logging()
    loop.serve(settings, _announce, follow_stdin)


def _announce(requests: str, publish: str) -> None:
    print(json.dumps({"requests": requests, "publish": publish}), flush=True)
