"""`auvspde serve`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from auvspde_service.commands import flags, signposts
from auvspde_service.commands.help import Group, main
from auvspde_service.commands.terminal import start_logging
from auvspde_service.protocol.endpoints import PUBLISH, REQUESTS

_network = Group("Sockets and keys")
_load = Group("The load on the computer")


def serve(
    context: Context,
    emulator: Annotated[
        Path | None,
        Argument(
            metavar="[EMULATOR]",
            help="The emulator file, unless the settings name it.",
            callback=signposts.not_a_log,
        ),
    ] = None,
    more_emulators: Annotated[
        list[Path] | None,
        Argument(metavar="[MORE]...", help="Those of further variables, on the same grid."),
    ] = None,
    state: Annotated[
        Path | None, main("The folder that keeps the mission. Default: ./EMULATOR.state.", "FOLDER")
    ] = None,
    config: Annotated[
        Path | None,
        main(
            "A TOML file of settings. AUVSPDE_ variables override it, and flags override both.",
            "FILE",
        ),
    ] = None,
    name: Annotated[
        str | None, main("What this vehicle is called in its digests. Default: auv.", "NAME")
    ] = None,
    requests: Annotated[
        str | None, _network(f"Where to answer requests. Default: {REQUESTS}.", "ENDPOINT")
    ] = None,
    publish: Annotated[
        str | None, _network(f"Where to publish maps. Default: {PUBLISH}.", "ENDPOINT")
    ] = None,
    server_key: Annotated[
        Path | None,
        _network(
            "The daemon's .key_secret, for CURVE. Its setting is server_key. Default: no "
            "encryption.",
            "FILE",
            "--key --server-key",
        ),
    ] = None,
    client_keys: Annotated[
        Path | None,
        _network("The .key files of the clients to let in, needed with --key.", "FOLDER"),
    ] = None,
    insecure: Annotated[
        bool | None,
        _network("Allow an address other than loopback without keys.", names="--insecure"),
    ] = None,
    sensor_sd: flags.SensorSd = None,
    depth_band: flags.DepthBand = None,
    calibrate: flags.Calibrate = None,
    despike: flags.Despike = None,
    start: flags.Start = None,
    engine: flags.Engine = None,
    steps: flags.CholeskySteps = None,
    behind: Annotated[
        int | None,
        flags.steps("The past steps that are kept. Default: the window less one.", "STEPS"),
    ] = None,
    ahead: Annotated[
        int | None,
        flags.steps("The steps that are forecast. Default: the window less one.", "STEPS"),
    ] = None,
    publish_hz: Annotated[
        float | None, _load("The most maps to publish in a second. Default: 2.", "HZ")
    ] = None,
    memory_mb: Annotated[
        float | None, _load("The memory to stay within. Default: the system's limit.", "MB")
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
