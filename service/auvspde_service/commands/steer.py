"""`auvspde steer`."""

import logging
import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated

from typer import Argument, Typer

from auvspde.errors import InputError, require_extra
from auvspde_service.client import Client
from auvspde_service.commands import connection
from auvspde_service.commands.help import Command, Commands, Group, main
from auvspde_service.commands.terminal import print_facts
from auvspde_service.protocol.endpoints import REQUESTS
from auvspde_service.steering.timing import Timing

MAX_SPEED = 3.0
# DUNE's bottom tracker takes over at 2.5 m. A chart's floor is a level, so it is cautious already.
CHART_CLEARANCE_METRES, ALTITUDE_METRES = 1.0, 3.0

app = Typer(cls=Commands, help="Let the planner command a live vehicle.")

_water = Group("Keeping to safe water")
_vehicle = Group("The vehicle")
_ends = Group("Starting and ending")


@app.command(cls=Command)
def imc(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="DUNE's backseat TCP server.")],
    minutes: Annotated[float, main("How long the mission lasts, with the way home.", "MINUTES")],
    max_depth: Annotated[
        float, main("The vehicle stays above this, and all the area must be deeper.", "METRES")
    ],
    area: Annotated[
        Path | None,
        main(
            "A GeoJSON polygon to stay inside. Default: the emulator's water.",
            "FILE",
            "--area --polygon",
        ),
    ] = None,
    home: Annotated[
        tuple[float, float] | None,
        main("Where to end, in degrees. Default: wherever the survey ends.", "LAT LON"),
    ] = None,
    threshold: Annotated[
        float | None,
        main(
            "Map where the variable crosses this. Default: map all of it.",
            "VALUE",
            "--threshold --front",
        ),
    ] = None,
    variable: connection.Variable = None,
    dry_run: Annotated[bool, main("Check, and command nothing.", names="--dry-run")] = False,
    min_depth: Annotated[
        float | None, _water("The survey's least depth. Default: 0.5.", "METRES")
    ] = None,
    clearance: Annotated[
        float | None,
        _water("Kept above the sea floor. Default: 3 if measured, 1 by the chart.", "METRES"),
    ] = None,
    margin: Annotated[
        float, _water("Kept from land, and from the edges of the grid and the area.", "METRES")
    ] = 15.0,
    max_current: Annotated[float, _water("The strongest current that you expect.", "M/S")] = 0.5,
    surface_every: Annotated[
        float, _water("The longest time between position fixes.", "MINUTES")
    ] = Timing.surface_every / 60,
    return_within: Annotated[
        float, _water("Come back in from this far outside the area.", "METRES")
    ] = 50.0,
    speed: Annotated[float, _vehicle(f"The speed to command, at most {MAX_SPEED:g}.", "M/S")] = 1.2,
    turn_radius: Annotated[float, _vehicle("The radius of its tightest turn.", "METRES")] = 15.0,
    max_pitch: Annotated[float, _vehicle("Its steepest climb or dive.", "DEGREES")] = 15.0,
    system: Annotated[
        str | None, _vehicle("Its name or number. Default: the only one.", "NAME")
    ] = None,
    imc_id: Annotated[
        str, _vehicle("The IMC id by which it knows this program.", "NUMBER")
    ] = "0x4123",
    wait: Annotated[
        float, _ends("How long to wait for the vehicle to be ready.", "SECONDS")
    ] = Timing.wait,
    patience: Annotated[
        float, _ends("End after this long with no daemon or samples.", "SECONDS")
    ] = Timing.patience,
    min_battery: Annotated[
        float, _ends("Be home with this much charge left.", "PERCENT", min=0, max=100)
    ] = 30.0,
    hold: Annotated[float, _ends("Hold the position this long at the end.", "MINUTES")] = 0.0,
    requests: connection.Requests = REQUESTS,
    key: connection.SecretKey = None,
    server_key: connection.ServerKey = None,
) -> None:
    """Fly one mission on a DUNE vehicle, by FollowReference. Never restart it automatically."""
    require_extra("imc", "steering")
    from auvspde_service.commands.dry_run import rehearse
    from auvspde_service.planner.limits import Limits
    from auvspde_service.steering.loop import Orders, Steering
    from auvspde_service.steering.pilot import ARRIVAL_METRES, DEPTH_TOLERANCE_METRES

    _check_positive(minutes=minutes, surface_every=surface_every, patience=patience, wait=wait)
    if not (0 <= hold < math.inf and 0 <= return_within < math.inf and min_battery >= 0):
        raise InputError("--hold, --return-within and --min-battery must be 0 or more")
    if not 0 <= max_depth < math.inf:
        raise InputError("--max-depth must be 0 or more metres")
    if not 0 < speed <= MAX_SPEED:
        raise InputError(f"--speed must be above 0 and at most {MAX_SPEED:g} metres a second")
    if home is not None and not (abs(home[0]) <= 90 and abs(home[1]) <= 360):
        raise InputError("--home must be a latitude and a longitude, in degrees")
    if threshold is not None and not math.isfinite(threshold):
        raise InputError("--threshold must be a finite number")
    limits = Limits(
        speed,
        max_depth=max_depth,
        min_depth=min(0.5, max_depth) if min_depth is None else min_depth,
        margin=margin,
        slack=ARRIVAL_METRES,
        clearance=CHART_CLEARANCE_METRES if clearance is None else clearance,
        least_altitude=ALTITUDE_METRES if clearance is None else clearance,
        least_charge=min_battery,
        turn_radius=turn_radius,
        max_pitch=max_pitch,
        max_current=max_current,
        overshoot=DEPTH_TOLERANCE_METRES,
    )
    timing = Timing(60 * minutes, 60 * surface_every, wait, patience, 60 * hold)
    vehicle = connection.vehicle_address(address)
    orders = Orders(
        vehicle, limits, timing, _imc_id(imc_id), system, area, home, threshold, return_within
    )
    keys = connection.client_keys(key, server_key)
    steering = Steering(orders, lambda: Client(requests, 2.0, 1, keys, variable))

    if dry_run:
        rehearse(steering)
        return

    signals: SimpleQueue[str] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        # Under nohup, a lost terminal is meant to change nothing.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda n, _: signals.put(f"got {signal.Signals(n).name}"))
    recalls: SimpleQueue[str] = SimpleQueue()
    signal.signal(signal.SIGUSR1, lambda *_: recalls.put("got SIGUSR1, to come home"))
    with _logging_aside():
        helm = steering.run(signals, recalls)
    if not helm.is_sound:
        raise InputError(f"steering has stopped for good: {helm.reason}")
    print_facts({"ended": helm.reason})


@contextmanager
def _logging_aside() -> Iterator[None]:
    """A thread writes the log, so that a stalled terminal or pipe holds up no reference."""
    lines: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.basicConfig(
        level=logging.INFO,
        format="%(asctime)s %(levelname)s: %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S%z",
        handlers=[QueueHandler(lines)],
    )
    writer = QueueListener(lines, logging.StreamHandler())
    writer.start()
    try:
        yield
    finally:
        writer.stop()


def _check_positive(**flags: float) -> None:
    for name, value in flags.items():
        if not 0 < value < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be a positive number")


def _imc_id(text: str) -> int:
    """0xFFFF would let anybody's references steer the vehicle."""
    with suppress(ValueError):
        if 0 < int(text, 0) < 0xFFFF:
            return int(text, 0)
    raise InputError("--imc-id must be a number from 1 to 0xfffe")
