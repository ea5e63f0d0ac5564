"""A reference planner. All it knows of the ocean comes through the client.

Every few cells it scores a fan of paths, each two steps long, and follows the start of the best.
`auvspde demo --adaptive` runs it on a simulated vehicle; give `steer` a real one instead.
"""

import math
from typing import Any, Protocol

import numpy as np

from auvspde_service.client import Client

Cell = tuple[int, int]

HEADINGS = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
LOOKAHEAD_STEPS = 2
CELLS_PER_PLAN = 4


class Vehicle(Protocol):
    speed: float
    seconds: float
    """Since step 0 began."""

    @property
    def cell(self) -> Cell: ...

    @property
    def seconds_left(self) -> float: ...

    def move_to(self, cell: Cell) -> None:
        """Go to a neighbouring cell, measuring on the way."""


def steer(client: Client, vehicle: Vehicle, threshold: float | None = None) -> None:
    """Map the front at `threshold` or, without one, the whole field, until time is up."""
    water = np.isfinite(client.field()["mean"])
    course = None
    while vehicle.seconds_left > 0:
        status = client.status()
        fan = {heading: _path(water, status, vehicle, heading) for heading in range(8)}
        # Turning back between two nearly equal plans would waste the mission in one spot.
        onward = [h for h in fan if course is None or np.dot(HEADINGS[h], course) >= 0]
        paths = [fan[h] for h in onward if fan[h]] or [path for path in fan.values() if path]
        if not paths:
            return
        target = max(place["step"] for path in paths for place in path)
        if threshold is None:
            best = client.score(paths, "variance_reduction", target).argmax()
        else:
            best = client.score(paths, "eibv", target, threshold).argmin()
        for place in paths[best][:CELLS_PER_PLAN]:
            if vehicle.seconds_left > 0:
                course = np.subtract(place["cell"], vehicle.cell)
                vehicle.move_to(place["cell"])


def _path(
    water: np.ndarray, status: dict[str, Any], vehicle: Vehicle, heading: int
) -> list[dict[str, Any]]:
    """Straight on from the vehicle, turning as little as the coast and the edges allow."""
    grid, step_seconds = status["grid"], status["step_seconds"]
    (ix, iy), seconds = vehicle.cell, vehicle.seconds
    end = seconds + min(LOOKAHEAD_STEPS * step_seconds, vehicle.seconds_left)
    path: list[dict[str, Any]] = []
    while seconds < end:
        turns = (0, 1, -1, 2, -2, 3, -3, 4) if path else (0,)
        clear = [
            turn for turn in turns if _is_clear(water, ix, iy, *HEADINGS[(heading + turn) % 8])
        ]
        if not clear:
            break
        heading = (heading + clear[0]) % 8
        dx, dy = HEADINGS[heading]
        ix, iy = ix + dx, iy + dy
        seconds += math.hypot(dx * grid["dx"], dy * grid["dy"]) / vehicle.speed
        step = min(int(min(seconds, end - 1e-6) // step_seconds), status["last_step"])
        path.append({"cell": (ix, iy), "step": step})
    return path


def _is_clear(water: np.ndarray, ix: int, iy: int, dx: int, dy: int) -> bool:
    ny, nx = water.shape
    if not (0 <= ix + dx < nx and 0 <= iy + dy < ny):
        return False
    return bool(water[iy + dy, ix + dx] and water[iy, ix + dx] and water[iy + dy, ix])
