"""A simulated vehicle that measures a simulated truth and reports to a real daemon."""

from auvspde import InputError, Site
from auvspde.simulation.paths import SPEED_METRES_PER_SECOND, Cell, Track, distance, neighbours
from auvspde.types import Floats
from auvspde_service.client import Client
from auvspde_service.replay.scores import Scorecard


class SimulatedVehicle:
    """It samples `truth`, `[steps, ny, nx]`, on each new cell and each new step until that ends.

    `seconds` is the time since step 0 began, and `track` lists the cells visited.
    """

    def __init__(self, client: Client, site: Site, truth: Floats, start: Cell) -> None:
        self._client, self._site, self._truth = client, site, truth
        self.speed = SPEED_METRES_PER_SECOND
        self.seconds = 0.0
        self.track = [site.locate(cell=start)]
        self.scorecard = Scorecard()
        self._measure(0)

    @property
    def cell(self) -> Cell:
        return self.track[-1]

    @property
    def seconds_left(self) -> float:
        return len(self._truth) * self._site.step_seconds - self.seconds

    def move_to(self, cell: Cell) -> None:
        """Go to a neighbouring cell, at the vehicle's speed. A move over land is refused."""
        if cell not in neighbours(self._site.water, self.cell).values():
            raise InputError(f"{cell} is not one move through water from {self.cell}")
        step_seconds = self._site.step_seconds
        first = int(self.seconds // step_seconds) + 1
        self.seconds += distance(self._site, self.cell, cell) / self.speed
        last = int(self.seconds // step_seconds)
        for step in range(first, min(last + 1, len(self._truth))):
            self._measure(step)
        if self.seconds_left > 0:
            self.track.append(cell)
            self._measure(last)

    def follow(self, track: Track) -> None:
        for ix, iy in track.cells[1:].tolist():
            self.move_to((ix, iy))

    def _measure(self, step: int) -> None:
        value = float(self._truth[step, self.cell[1], self.cell[0]])
        sample = {"cell": self.cell, "step": step, "value": value}
        (result,) = self._client.observe([sample], details=True)["results"]
        if result["status"] == "accepted":
            self.scorecard.add(value, result)
