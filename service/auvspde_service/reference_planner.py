"""Runs the planner on a vehicle that moves from cell to cell, as the demo's simulated one does."""

from typing import Any, Protocol, cast

from auvspde_service.client import Client
from auvspde_service.planner.chart import Chart, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, NoRoom, SafeWater
from auvspde_service.planner.planner import Planner

__all__ = ["Vehicle", "steer"]

Cell = tuple[int, int]


class Vehicle(Protocol):
    """With levels it also has `depth`, and `move_to` takes the depth to arrive at."""

    speed: float
    seconds: float
    """Since step 0 began."""

    @property
    def cell(self) -> Cell:
        """The cell `(ix, iy)` that it is in."""

    @property
    def seconds_left(self) -> float:
        """The seconds until its mission ends."""

    def move_to(self, cell: Cell) -> None:
        """Go to a neighbouring cell, measuring on the way."""


def steer(client: Client, vehicle: Vehicle, threshold: float | None = None) -> None:
    """Map the front at `threshold` or, without one, the whole field, until time is up."""
    chart = Chart(client.site())
    try:
        lattice = Lattice(SafeWater(chart, Limits(vehicle.speed)))
    except NoRoom:
        return
    if not (lattice.cells == vehicle.cell).all(axis=1).any():
        return  # no move leads out of its cell
    planner, diver = Planner(client, lattice, threshold), cast(Any, vehicle)
    flown = [Waypoint(chart.point(*vehicle.cell), 0.0 if chart.depths is None else diver.depth)]
    while vehicle.seconds_left > 0:
        plan = planner.plan(flown[-2:], vehicle.seconds_left)
        for waypoint in plan.waypoints[: plan.firm]:
            if vehicle.seconds_left <= 0:
                return
            if chart.depths is None:
                vehicle.move_to(chart.cell(waypoint.point))
            else:
                diver.move_to(chart.cell(waypoint.point), waypoint.depth)
            flown.append(waypoint)
