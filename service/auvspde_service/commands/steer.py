"""`auvspde steer`."""

import logging
import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated, Any

from typer import Argument, Option, Typer

from auvspde.errors import InputError, require_extra
from auvspde_service.client import Client
from auvspde_service.commands import connection
from auvspde_service.commands.terminal import print_facts
from auvspde_service.protocol.endpoints import REQUESTS
from auvspde_service.steering.timing import Timing

MAX_SPEED = 3.0
# DUNE's bottom tracker takes over at 2.5 m. A chart's floor is a level, so it is cautious already.
CHART_CLEARANCE_METRES, ALTITUDE_METRES = 1.0, 3.0

app = Typer(help="Let the planner command a live vehicle.")


def _metres(text: str) -> Any:
    return Option(metavar="METRES", help=text)


@app.command()
def imc(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="DUNE's backseat TCP server.")],
    minutes: Annotated[float, Option(help="How long the mission lasts, with the way home.")],
    max_depth: Annotated[
        float,
        _metres("The vehicle stays above this, and all the area must be deeper."),
    ],
    min_depth: Annotated[float | None, _metres("The survey's least depth. Default: 0.5.")] = None,
    clearance: Annotated[
        float | None, _metres("Kept above the sea floor. Default: 3 if measured, 1 by the chart.")
    ] = None,
    margin: Annotated[float, _metres("Kept from land, and the grid's and area's edges.")] = 15.0,
    area: Annotated[
        Path | None, Option("--area", "--polygon", help="A GeoJSON polygon to stay inside.")
    ] = None,
    home: Annotated[
        tuple[float, float] | None, Option(metavar="LAT LON", help="Where to end, in degrees.")
    ] = None,
    front: Annotated[
        float | None,
        Option(metavar="VALUE", help="Map where the field crosses this. Default: map all of it."),
    ] = None,
    speed: Annotated[float, Option(help="In metres a second.")] = 1.2,
    max_current: Annotated[
        float, Option(metavar="M/S", help="The strongest current that you expect.")
    ] = 0.5,
    turn_radius: Annotated[float, _metres("Of the vehicle's tightest turn.")] = 15.0,
    max_pitch: Annotated[float, Option(metavar="DEGREES", help="Of a climb or dive.")] = 15.0,
    surface_every: Annotated[
        float, Option(metavar="MINUTES", help="Between position fixes.")
    ] = Timing.surface_every / 60,
    patience: Annotated[
        float, Option(metavar="SECONDS", help="End after this long with no daemon or samples.")
    ] = Timing.patience,
    wait: Annotated[
        float, Option(metavar="SECONDS", help="How long to wait for the vehicle to be ready.")
    ] = Timing.wait,
    min_battery: Annotated[
        float, Option(metavar="PERCENT", min=0, max=100, help="Be home with this much left.")
    ] = 30.0,
    return_within: Annotated[float, _metres("Come back in from this far outside the area.")] = 50.0,
    hold: Annotated[
        float, Option(metavar="MINUTES", help="Hold the position this long at the end.")
    ] = 0.0,
    dry_run: Annotated[bool, Option("--dry-run", help="Check, and command nothing.")] = False,
    system: Annotated[str | None, Option(help="The vehicle, by name or number.")] = None,
    imc_id: Annotated[str, Option(metavar="NUMBER", help="This program's IMC id.")] = "0x4123",
    variable: connection.Variable = None,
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
    if front is not None and not math.isfinite(front):
        raise InputError("--front must be a finite number")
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
        vehicle, limits, timing, _imc_id(imc_id), system, area, home, front, return_within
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
