"""The planner against lawnmowers, on simulated missions: python -m benchmarks.planner

All fly the same simulated truths, for the same time, from the same cells, and keep the same pitch.
The posterior runs in this process, behind the client's methods.
"""

import itertools
import time
from contextlib import suppress

import numpy as np
from scipy.special import owens_t
from threadpoolctl import threadpool_limits

from auvspde import Posterior, Refused, prepare_model
from auvspde.scoring import rmse
from auvspde.simulation import lawnmower_path, river_plume, simulate_truth
from auvspde_service.demo.flight import FRONT_PSU
from auvspde_service.demo.vehicle import SimulatedVehicle
from auvspde_service.planner.chart import Chart
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.reference_planner import steer

NX, NY, CELL_METRES = 25, 22, 64.0
SITES = {"four levels": (0.0, 1.5, 3.0, 6.0), "one layer": None}
LAUNCHES = (7, 4), (21, 6), (4, 18)
# The planner was tuned on seeds below 100.
FIRST_SEED = 2000
FIELD_MISSIONS = {"four levels": 600, "one layer": 120}
FRONT_MISSIONS = {"four levels": 90, "one layer": 30}


class InProcess:
    """What the planner and the simulated vehicle use of a client."""

    def __init__(self, emulator, calibrate=True):
        self.posterior, self._site = Posterior(emulator, calibrate=calibrate), emulator.site

    def site(self):
        site = self._site
        return {"x": site.x, "y": site.y, "water": site.wet, "depths": site.depths}

    def status(self):
        steps, status = self.posterior.steps, {"step_seconds": self._site.step_seconds}
        return status | {"step": self.posterior.now, "first_step": steps[0], "last_step": steps[-1]}

    def observe(self, samples, details):
        for sample in samples:
            # A Gaussian truth can dip below 0 psu, which the daemon would reject too.
            with suppress(Refused):
                self.posterior.observe(**sample)
        return {"results": [{"status": "unscored"}]}

    def field(self, step=None):
        return vars(self.posterior.field(step))

    def predict(self, places, covariance):
        return vars(self.posterior.predict(places, covariance))


def lawnmowers(lattice, start):
    """Cells to visit: 2 to 4 legs, either way, over the whole area or the plume's part of it."""
    boxes = itertools.product(((0.15, 0.85), (0.3, 0.9)), (1.0, 0.75))
    for ((west, east), north), legs, is_along_x in itertools.product(boxes, (2, 3, 4), (1, 0)):
        south, shares = 0.1, (np.arange(legs) + 0.5) / legs
        if is_along_x:
            lines = [[(west, y), (east, y)] for y in south + (north - south) * shares]
        else:
            lines = [
                [(x, south + 0.1), (x, north - 0.12)]
                for x in west - 0.1 + (east - west + 0.2) * shares
            ]
        options = [
            [
                np.multiply(at, (NX, NY)) - 0.5
                for i, line in enumerate(order)
                for at in line[:: way * (-1) ** i]
            ]
            for order in (lines, lines[::-1])
            for way in (1, -1)
        ]
        corners = min(options, key=lambda corners: np.hypot(*(corners[0] - start)))
        node, cells = lattice.nearest(lattice.water.chart.point(*start))[0], []
        for corner in itertools.chain(corners, corners[-2::-1], corners[1:]):
            toward = lattice.routes_to(lattice.nearest(lattice.water.chart.point(*corner))[0])[1]
            while toward[node] >= 0:
                node = toward[node]
                cells.append(lattice.cells[node])
        yield np.array(cells)


def yoyo(lattice, cells):
    """Moves that dive to the floor and climb to the surface, each in the length of a cell."""
    nodes = [lattice.nearest(lattice.water.chart.point(*cell))[0] for cell in cells]
    depths = np.where(np.arange(len(nodes)) % 2, 0.0, lattice.deepest[nodes])
    return list(zip(map(tuple, cells.tolist()), depths.tolist(), strict=True))


class RecordingVehicle(SimulatedVehicle):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.moves = []

    def move_to(self, cell, depth=None):
        self.moves.append((cell, depth))
        super().move_to(cell, depth)


def fly(emulator, truth, start, moves=None, threshold=None, calibrate=True):
    """The means and variances of every step at the mission's end, and the moves that were made.

    Without `moves` the planner steers.
    """
    client, site = InProcess(emulator, calibrate), emulator.site
    vehicle = RecordingVehicle(client, site, truth, start, 0.0)
    if moves is None:
        steer(client, vehicle, threshold)
    for move in itertools.takewhile(lambda _: vehicle.seconds_left > 0, moves or []):
        vehicle.move_to(*move)
    assert vehicle.seconds_left <= 0
    return *maps(client.posterior), vehicle.moves


def maps(posterior):
    site = posterior.emulator.site
    fields = [posterior.field(step) for step in range(site.window)]
    return np.array(
        [(field.mean[site.wet], field.variance[site.wet]) for field in fields]
    ).swapaxes(0, 1)


def fixed_paths(emulator, lattice, start):
    """Those that do not depend on what is measured, which include the planner's for the field.

    The best lawnmowers are the ones that the model expects to do best, for the field and the front.
    """
    site = emulator.site
    mean, prior = maps(Posterior(emulator, calibrate=False))
    calm = site.to_map(mean)
    patterns, expected = [yoyo(lattice, cells) for cells in lawnmowers(lattice, start)], []
    for moves in patterns:
        left = fly(emulator, calm, start, moves, calibrate=False)[1]
        odds = np.sqrt(left / np.maximum(prior - left, 1e-12))
        expected.append((left.mean(), owens_t((mean - FRONT_PSU) / np.sqrt(prior), odds).mean()))
    for_field, for_front = (patterns[index] for index in np.argmin(expected, axis=0))
    plain = lawnmower_path(site, site.window * site.step_seconds, start).cells
    plain = yoyo(lattice, np.concatenate([plain[1:], plain[-2::-1]]))
    planned = fly(emulator, calm, start, calibrate=False)[2]
    return {None: (planned, plain, for_field), FRONT_PSU: (None, plain, for_front)}


def errors(mean, actual, threshold):
    """RMSE, or the percentage on the wrong side of the front: of all steps, then of the last."""
    if threshold is None:
        return rmse(mean - actual), rmse(mean[-1] - actual[-1])
    is_wrong = (mean > threshold) != (actual > threshold)
    return 100 * is_wrong.mean(), 100 * is_wrong[-1].mean()


def expected_rmse(emulator, paths):
    """Of the field's fixed paths: the model's own variances, which need no simulated truth."""
    site = emulator.site
    calm = site.to_map(maps(Posterior(emulator, calibrate=False))[0])
    left = [
        [fly(emulator, calm, start, moves, calibrate=False)[1].mean() for moves in each[None]]
        for start, each in paths.items()
    ]
    print("  expected: planner {:.3f}, plain {:.3f}, best {:.3f}".format(*np.sqrt(left).mean(0)))


def study(emulator, paths, threshold, missions):
    site, results = emulator.site, []
    for number in range(missions):
        truth = simulate_truth(emulator, site.window, np.random.default_rng(FIRST_SEED + number))
        start = LAUNCHES[number % len(LAUNCHES)]
        means = [
            fly(emulator, truth, start, moves, threshold)[0] for moves in paths[start][threshold]
        ]
        results.append([errors(mean, truth[:, site.wet], threshold) for mean in means])
    for span, (planner, *rivals) in zip(
        ("all steps", "last step"), np.transpose(results), strict=True
    ):
        print(f"  {span}: planner {planner.mean():.3f}, worst {planner.max():.3f}")
        for name, rival in zip(("plain", "best"), rivals, strict=True):
            less = planner - rival
            print(
                f"    {name} lawnmower {rival.mean():.3f}, worst {rival.max():.3f}; "
                f"planner less it {less.mean():+.4f} ± {less.std(ddof=1) / missions**0.5:.4f}, "
                f"better in {(less < 0).sum()} of {missions}",
                flush=True,
            )


if __name__ == "__main__":
    threadpool_limits(1)
    for name, depths in SITES.items():
        emulator = prepare_model(*river_plume(NX, NY, CELL_METRES, depths))
        lattice = Lattice(SafeWater(Chart(InProcess(emulator).site()), Limits(1.0)))
        paths = {start: fixed_paths(emulator, lattice, start) for start in LAUNCHES}
        print(f"{name}, the field: RMSE in psu")
        expected_rmse(emulator, paths)
        study(emulator, paths, None, FIELD_MISSIONS[name])
        print(f"{name}, the front: % misclassified")
        study(emulator, paths, FRONT_PSU, FRONT_MISSIONS[name])
    print(f"processor time: {time.process_time():.0f} s")
