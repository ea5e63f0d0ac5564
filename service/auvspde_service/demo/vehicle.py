"""A simulated vehicle that measures a simulated truth and reports to a real daemon."""

from typing import Any

import numpy as np

from auvspde import Emulator, InputError
from auvspde.simulation.paths import (
    SPEED_METRES_PER_SECOND,
    Cell,
    Track,
    distance,
    level_passes,
    neighbours,
)
from auvspde.types import Floats
from auvspde_service.client import Client
from auvspde_service.replay.tally import Tally


class SimulatedVehicle:
    """It samples `truth`, a map for each step, on each new cell, step and level until that ends.

    `seconds` is the time since step 0 began, `depth` is in metres, and `track` lists the cells
    visited. `samples` has a row for each sample: seconds, ix, iy, depth and value.
    """

    def __init__(
        self,
        client: Client,
        emulator: Emulator,
        truth: Floats,
        start: Cell,
        depth: float | None = None,
    ) -> None:
        site = emulator.site
        self._client, self._site = client, site
        self._truth = truth.reshape(-1, site.levels, *site.shape)
        self.speed = SPEED_METRES_PER_SECOND
        self.seconds = 0.0
        self.depth = (site.depth_band or (0.0,))[0] if depth is None else depth
        self.track = [site.locate(cell=start)]
        self.samples: list[tuple[float, int, int, float, float]] = []
        self.tally = Tally(emulator)
        self._measure(0.0, self.depth)

    @property
    def cell(self) -> Cell:
        return self.track[-1]

    @property
    def seconds_left(self) -> float:
        return len(self._truth) * self._site.step_seconds - self.seconds

    def move_to(self, cell: Cell, depth: float | None = None) -> None:
        """Go to a neighbouring cell, changing evenly to `depth`. A move over land is refused."""
        times = [self.seconds, self._arrival(cell)]
        self._travel(cell, np.array([times, [self.depth, self.depth if depth is None else depth]]))

    def follow(self, track: Track) -> None:
        began = self.seconds
        for ix, iy in track.cells[1:].tolist():
            if track.profile is None:
                self.move_to((ix, iy))
                continue
            turns, arrival = began + track.profile[0], self._arrival((ix, iy))
            between = turns[(turns > self.seconds + 1e-6) & (turns < arrival - 1e-6)]
            times = np.array([self.seconds, *between, arrival])
            self._travel((ix, iy), np.array([times, track.depth_at(times - began)]))

    def _arrival(self, cell: Cell) -> float:
        if cell not in neighbours(self._site.water, self.cell).values():
            raise InputError(f"{cell} is not one move through water from {self.cell}")
        return self.seconds + distance(self._site, self.cell, cell) / self.speed

    def _travel(self, cell: Cell, profile: Floats) -> None:
        """Until it arrives, at the end of `profile`, the vehicle counts as in the cell it left."""
        site, (arrival, depth) = self._site, profile[:, -1].tolist()
        steps = np.arange(self.seconds // site.step_seconds, arrival // site.step_seconds) + 1
        times = steps * site.step_seconds
        if site.depths is not None:
            passes = level_passes(profile, site.depths)
            times = np.union1d(times, passes[passes < arrival])
        for seconds in times[times < len(self._truth) * site.step_seconds].tolist():
            self._measure(seconds, float(np.interp(seconds, *profile)))
        self.seconds, self.depth = arrival, depth
        if self.seconds_left > 0:
            self.track.append(cell)
            self._measure(arrival, depth)

    def _measure(self, seconds: float, depth: float) -> None:
        (ix, iy), step = self.cell, int(seconds // self._site.step_seconds)
        column = np.nan_to_num(self._truth[step, :, iy, ix])
        value = float(self._site.depth_weights(ix, iy, depth) @ column)
        sample: dict[str, Any] = {"cell": [ix, iy], "step": step, "value": value}
        if self._site.depths is not None:
            sample["depth"] = depth
        self.samples.append((seconds, ix, iy, depth, value))
        (result,) = self._client.observe([sample], details=True)["results"]
        self.tally.add(sample, result)
