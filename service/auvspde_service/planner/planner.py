"""Chooses the next waypoints. All that it knows of the ocean comes through the client."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from auvspde import InputError
from auvspde.types import Floats, Ints
from auvspde_service.client import Client
from auvspde_service.planner.chart import Point, Points, Waypoint
from auvspde_service.planner.lattice import ANY_HEADING, Lattice
from auvspde_service.planner.search import Search, Tether
from auvspde_service.planner.sketch import (
    MAX_STEPS,
    Sketch,
    look_ahead,
    measure_reach,
    region_around,
    sketch,
    spread,
    surveyed,
)

# A level must be flown through if each metre of it is worth this share of the column's average.
WORTHWHILE = 0.45
# In units of the distance between the sketch's places: how far a plan looks, and how far apart the
# dives are that stand for its samples.
_HORIZON, _DIVE_SPACING = 18, 0.75
# How much of a plan is flown, in those units, and the rounds of its search. Each sample can move
# the front, but where the variance will be is known ahead, so the field gets fewer, better plans.
_FOR_FRONT, _FOR_FIELD = (1.8, 12), (4.0, 40)
_GOAL_CHOICES = 150
# A sample still improves the maps of past steps. Those are dear to ask about, so each of them adds
# this much to the weight of the present.
_PAST_WEIGHT = 0.6
# A map's errors are taken as Student's, with these degrees of freedom and this share of its sd
# as their scale. Most are smaller than the map says, but a plume not yet found is far larger.
_FREEDOM, _ERROR_SCALE = 4, 0.53


class Plan(NamedTuple):
    """Fly the first `firm` of `waypoints`, then plan again."""

    waypoints: list[Waypoint]
    firm: int
    reason: str


class Planner:
    """Maps the front at `threshold` or, without one, the whole field.

    `rounds` overrides how long each search goes on.
    """

    def __init__(
        self,
        client: Client,
        lattice: Lattice,
        threshold: float | None = None,
        rounds: int | None = None,
    ) -> None:
        if threshold is not None and not math.isfinite(threshold):
            raise InputError("the front's threshold must be a finite number")
        self._client, self._lattice, self._threshold = client, lattice, threshold
        self._water, self._chart = lattice.water, lattice.water.chart
        self._surveyed = surveyed(lattice)
        self._firm, usual_rounds = _FOR_FIELD if threshold is None else _FOR_FRONT
        self._rounds = rounds or usual_rounds
        self._reach: float | None = None
        self._goals = np.zeros(0, int)

    def plan(
        self,
        ahead: Sequence[Waypoint],
        seconds_left: float,
        home: Point | None = None,
        pace: float = 1.0,
    ) -> Plan:
        """What should follow `ahead`, the waypoints from the vehicle's last to its last planned.

        With a `home`, the path keeps it in reach at `pace` times the vehicle's speed.
        """
        lattice, speed, status = self._lattice, self._water.limits.speed, self._client.status()
        if self._reach is None:
            self._reach = measure_reach(self._client, lattice, status["last_step"])
        flown = np.array([waypoint.point for waypoint in ahead])
        field = self._client.field(status["step"])
        mean, variance = self._map(field["mean"]), self._map(field["variance"])
        weights = self._weights(mean, variance) * self._surveyed
        region = region_around(lattice, flown[-1], self._reach, weights.sum(axis=0))
        spacing = max(region.spacing, lattice.lengths.min())
        metres = max(speed * seconds_left - abs(np.diff(flown[1:])).sum(), 1.0)
        horizon = min(metres, 2 * region.radius, _HORIZON * spacing)

        steps, counts = _steps(status, horizon / speed)
        outlook = look_ahead(self._client, lattice, region, steps, mean, variance)
        stakes = self._weights(outlook.means, outlook.variances) * outlook.variances
        stakes *= self._surveyed[:, region.covered[:, 1], region.covered[:, 0]]
        near = sketch(lattice, region, outlook, counts[:, None, None] * stakes)

        dives = math.ceil(horizon / (_DIVE_SPACING * spacing))
        prospects = (variance * weights).sum(axis=0)
        nodes = self._best_path(near, prospects, flown, dives, horizon, metres, home, pace)
        by_level = weights.sum(axis=(1, 2)) / np.maximum(self._surveyed.sum(axis=(1, 2)), 1)
        depths = self._depths(nodes, variance * by_level[:, None, None], ahead)
        goal = "the field" if self._threshold is None else f"the front at {self._threshold:g}"
        return Plan(
            list(map(Waypoint, lattice.points[nodes[1:]].tolist(), depths)),
            min(len(depths), max(2, round(self._firm * spacing / lattice.lengths.mean()))),
            f"they begin the path of {horizon:.0f} m that teaches most about {goal}",
        )

    def _weights(self, mean: Floats, variance: Floats) -> Floats:
        """What it is worth to remove a unit of `variance`, which is 0 where it is dry."""
        wet = variance > 0
        if self._threshold is None:
            return wet.astype(float)
        sd = np.sqrt(np.where(wet, variance, np.inf))
        doubt = stdtr(_FREEDOM, -abs(mean - self._threshold) / (_ERROR_SCALE * sd))
        # With no front in sight, the small constant leaves the whole field to pursue.
        return doubt / sd**2 + 1e-6 * wet / variance[wet].mean()

    def _map(self, values: Floats) -> Floats:
        """`[levels, ny, nx]`, with 0 where it is dry."""
        return np.nan_to_num(values).reshape(self._chart.wet.shape)

    def _best_path(
        self,
        near: Sketch,
        prospects: Floats,
        flown: Points,
        dives: int,
        horizon: float,
        metres: float,
        home: Point | None,
        pace: float,
    ) -> Ints:
        """Up to the horizon a path is judged by the sketch, and past it by the map `prospects`."""
        lattice, start = self._lattice, int(self._lattice.nearest(flown[-1])[0])
        at_nodes = prospects[lattice.cells[:, 1], lattice.cells[:, 0]]
        at_nodes = at_nodes / (at_nodes.max() or 1) + 1e-6
        reachable = np.flatnonzero(lattice.routes_to(start)[0] <= horizon + lattice.lengths.max())
        goals = reachable[spread(lattice.points[reachable], _GOAL_CHOICES)[0]]
        # What follows a path is valued as a share of what the best path here gains.
        sequels = lattice.best_ahead(at_nodes, metres) / at_nodes[reachable].max()
        sequels *= min(1.0, metres / horizon - 1)
        progress, best_gain = (np.arange(dives) + 0.5) / dives, 0.0
        known: dict[bytes, float] = {}

        def merit(nodes: Ints, lengths: Floats) -> Floats:
            nonlocal best_gain
            marks = horizon * np.append(progress, 1)[:, None]
            moves = abs(lengths[:, None, 1:] - marks).argmin(axis=2)
            passed = np.take_along_axis(nodes[:, 1:], moves, axis=1)
            # Many trials differ only in goals that they never reach.
            keys = [row.tobytes() for row in passed[:, :-1]]
            if fresh := {key: row for row, key in enumerate(keys) if key not in known}:
                found = near.gains(passed[list(fresh.values()), :-1], progress)
                known.update(zip(fresh, found, strict=True))
            gains = np.array([known[key] for key in keys])
            best_gain = best_gain or gains.max()
            return gains + best_gain * sequels[passed[:, -1]]

        heading = lattice.heading(*flown[-2:]) if len(flown) > 1 else ANY_HEADING
        tether = None if home is None else Tether(int(lattice.nearest(home)[0]), metres, pace)
        search = Search(lattice, goals, start, heading, horizon, tether)
        odds = near.information(goals)
        odds = odds / (odds.max() or 1) + 1e-6
        nodes, self._goals = search.best(merit, odds, self._goals, self._rounds)
        return nodes

    def _depths(self, nodes: Ints, worth: Floats, ahead: Sequence[Waypoint]) -> list[float]:
        """Up and down, as steeply as the pitch allows, through the levels that are worth it."""
        lattice, water, depths = self._lattice, self._water, []
        levels = np.zeros(1) if self._chart.depths is None else self._chart.depths
        depth, is_rising = ahead[-1].depth, len(ahead) > 1 and ahead[-1].depth < ahead[-2].depth
        # Along the whole path: where it has just been, the levels that vary most look the calmest.
        columns = worth[:, lattice.cells[nodes, 1], lattice.cells[nodes, 0]]
        profile = columns.sum(axis=1) / np.maximum((columns > 0).sum(axis=1), 1)
        metres = np.gradient(levels) if len(levels) > 1 else np.ones(1)
        average = profile.sum() / metres[self._surveyed.any(axis=(1, 2))].sum()
        band = levels[profile / metres >= WORTHWHILE * average][[0, -1]]
        for node, length in zip(nodes[1:], abs(np.diff(lattice.points[nodes])), strict=True):
            top, bottom = np.clip(band, water.top, lattice.deepest[node])
            # A leg has time for `climb` metres anyway, so a thinner band is widened for free.
            climb = water.limits.slope * length
            bottom = min(max(bottom, top + climb), lattice.deepest[node])
            top = max(min(top, bottom - climb), water.top)
            is_rising = depth >= bottom or (is_rising and depth > top)
            depth = np.clip(top if is_rising else bottom, depth - climb, depth + climb)
            depth = float(min(depth, lattice.deepest[node]))
            depths.append(depth)
        return depths


def _steps(status: dict[str, Any], seconds: float) -> tuple[Ints, Floats]:
    """The sketch's steps, from the present on, and how many steps each stands for."""
    now = status["step"]
    coming = min(round(seconds / status["step_seconds"]), status["last_step"] - now)
    steps = now + np.unique(np.linspace(0, coming, MAX_STEPS).round().astype(int))
    nearest = abs(now + np.arange(coming + 1)[:, None] - steps).argmin(axis=1)
    counts = np.bincount(nearest).astype(float)
    counts[0] += _PAST_WEIGHT * (now - status["first_step"])
    return steps, counts
