"""Whole missions without sockets or waiting: the helm, the planner and the scripted vehicle."""

import numpy as np

from auvspde import Georeference
from auvspde.formats.logs.imc import Unpacker
from auvspde.formats.logs.reading import Skipped
from auvspde_service.planner.chart import Chart
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.planner.planner import Planner
from auvspde_service.steering.authority import Authority
from auvspde_service.steering.helm import Helm
from auvspde_service.steering.link import KINDS, decode, encode
from auvspde_service.steering.pilot import ARRIVAL_METRES, Pilot
from auvspde_service.steering.timing import Timing
from tests.scripted_vehicle import ScriptedVehicle

OWN_ID = 0x4123
LEVELS = np.array([0.0, 2.0, 5.0, 9.0])


def site_reply(floor, spacing=(40.0, 40.0), depths=LEVELS, corner=(63.4, 10.3, 30.0)):
    """As the daemon would describe a sea whose floor is `[ny, nx]` metres; negative is land."""
    x, y = (np.arange(n) * step for n, step in zip(floor.shape[::-1], spacing, strict=True))
    georeference = Georeference.rotated(*corner, x, y)
    water = floor >= (0 if depths is None else depths[:, None, None])
    site = {"x": x, "y": y, "water": water, "lat": georeference.lat, "lon": georeference.lon}
    return site if depths is None else site | {"depths": depths}


def vehicle_limits(**changes):
    usual = {"max_depth": 6.0, "min_depth": 0.5, "margin": 15.0, "clearance": 1.0}
    usual |= {"speed": 1.2, "slack": ARRIVAL_METRES, "turn_radius": 15.0}
    return Limits(**usual | changes)


class FixedMap:
    """Stands in for the client, with one fixed map as both variance and information."""

    def __init__(self, site, information=1.0, reach=100.0):
        self._site, self._chart, self._reach = site, Chart(site), reach
        self._information = np.where(site["water"], information, np.nan)
        self.mean = np.zeros_like(self._information)

    def site(self):
        return self._site

    def status(self):
        return {"step": 0, "first_step": 0, "last_step": 0, "step_seconds": 600}

    def field(self, step):
        return {"mean": self.mean, "variance": self._information}

    def information(self):
        return self._information

    def predict(self, places, covariance):
        points = np.array([self._chart.point(*place["cell"]) for place in places])
        ix, iy = np.transpose([place["cell"] for place in places])
        depths = np.array([place.get("depth", 0) for place in places])
        sd = np.sqrt(self._information.reshape(self._chart.wet.shape)[0, iy, ix])
        apart = (abs(points - points[:, None]) / self._reach) ** 1.5 + abs(depths - depths[:, None])
        return {"covariance": np.outer(sd, sd) * np.exp(-apart)}


class Rig:
    """It is also the helm's adviser, which `has_daemon`, `has_samples` and `has_plans`."""

    def __init__(
        self, site, start, limits=None, home=None, information=1.0, system=None, rounds=1, **timing
    ):
        self.chart, timing = Chart(site), Timing(**{"mission": 300.0, "lull": 5.0} | timing)
        self.lattice = Lattice(SafeWater(self.chart, limits or vehicle_limits()))
        self._planner = Planner(FixedMap(site, information), self.lattice, rounds=rounds)
        self.vehicle = ScriptedVehicle(*self.chart.degrees(self.chart.point(*start)))
        self.answered_at, self.measured_at, self.fault = 0.0, 0.0, None
        self.is_stuck = False
        self.has_daemon = self.has_samples = self.has_plans = True
        pilot = Pilot(self.lattice, None if home is None else self.chart.point(*home))
        authority = Authority(OWN_ID, "auvspde-test", timing, system)
        self.helm = Helm(authority, self.lattice, pilot, self, timing, 0.0)
        self._unpacker = Unpacker(Skipped(), KINDS)

    def route_after(self, question):
        if self.has_daemon and self.has_plans:
            plan = self._planner.plan(*question)
            return plan.waypoints[: plan.firm]
        return None

    def run(self, seconds=5000, until=lambda: False, tick=3):
        """Goes on asking the helm for a while after it is over, which must bring no command."""
        afterwards = 0
        for _ in range(0, seconds, tick):
            said, now = self.vehicle.step(tick), self.vehicle.now
            if self.has_daemon:
                self.answered_at = now
                self.measured_at = (
                    now if self.has_samples and not self.is_stuck else self.measured_at
                )
            for report in filter(None, map(decode, self._unpacker.feed(said))):
                self.helm.hear(report, now)
            if command := self.helm.command(now):
                assert not self.helm.is_over
                for each in (*self.helm.take_notes(), command):
                    self.vehicle.hear(encode(each, OWN_ID, self.helm.authority.vehicle))
            afterwards += self.helm.is_over
            if afterwards > 4 or until():
                break
        return self

    def point(self, place):
        return self.chart.locate(*place[:2])
