"""The planner against lawnmowers, on simulated missions: python -m benchmarks.planner

All fly the same simulated truths, for the same time, from the same cells, and keep the same pitch.
The posterior runs in this process, behind the client's methods.
"""

import itertools
import time
from contextlib import suppress

import numpy as np
from scipy.special import ndtr, owens_t
from threadpoolctl import threadpool_limits

from auvspde import Posterior, Refused, prepare_model
from auvspde.simulation import lawnmower_path, river_plume, simulate_truth
from auvspde_service.demo.flight import FRONT_PSU
from auvspde_service.demo.vehicle import SimulatedVehicle
from auvspde_service.planner.chart import Chart
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.reference_planner import steer

NX, NY, CELL_METRES = 25, 22, 64.0
SITES = {"one layer": None, "four levels": (0.0, 1.5, 3.0, 6.0)}
LAUNCHES = (7, 4), (21, 6), (4, 18)
# The planner was tuned on seeds below 100.
FIRST_SEED = 6000
MISSIONS = {"four levels": 150, "one layer": 30}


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
                np.multiply(end, (NX, NY)) - 0.5
                for i, line in enumerate(order)
                for end in line[:: way * (-1) ** i]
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


def fly(emulator, truth, start, moves=None, threshold=None, calibrate=True):
    """The maps of every step at the mission's end. Without `moves` the planner steers."""
    client = InProcess(emulator, calibrate)
    vehicle = SimulatedVehicle(client, emulator, truth, start, 0.0)
    if moves is None:
        steer(client, vehicle, threshold)
    for move in itertools.takewhile(lambda _: vehicle.seconds_left > 0, moves or []):
        vehicle.move_to(*move)
    assert vehicle.seconds_left <= 0
    return maps(client.posterior)


def maps(posterior):
    """`[steps, wet cells]` of means, and of the model's variances without the learned scale."""
    site = posterior.emulator.site
    scales = posterior.variance_scale * posterior.level_scales[:, None, None]
    fields = [posterior.field(step) for step in range(site.window)]
    means = [field.mean[site.wet] for field in fields]
    variances = [(field.variance / scales).reshape(site.wet.shape)[site.wet] for field in fields]
    return np.array(means), np.array(variances)


def plain_lawnmower(site, lattice, seconds, start):
    cells = lawnmower_path(site, seconds, start).cells
    return yoyo(lattice, np.concatenate([cells[1:], cells[-2::-1]]))


def lawnmowers_for(emulator, lattice, start):
    """The plain one, and those that the model expects to do best for the field and the front."""
    site = emulator.site
    mean, prior = maps(Posterior(emulator, calibrate=False))
    patterns, expected = [yoyo(lattice, cells) for cells in lawnmowers(lattice, start)], []
    for moves in patterns:
        left = variances_left(emulator, start, moves)
        odds = np.sqrt(left / np.maximum(prior - left, 1e-12))
        expected.append((left.mean(), owens_t((mean - FRONT_PSU) / np.sqrt(prior), odds).mean()))
    for_field, for_front = (patterns[index] for index in np.argmin(expected, axis=0))
    plain = plain_lawnmower(site, lattice, site.window * site.step_seconds, start)
    return {"field": (plain, for_field), "front": (plain, for_front)}


def variances_left(emulator, start, moves=None):
    """They do not depend on the values measured, and nor does the planner's path for the field."""
    calm = emulator.site.to_map(maps(Posterior(emulator, calibrate=False))[0])
    return fly(emulator, calm, start, moves, calibrate=False)[1]


def misclassified(emulator, truth, start, moves, threshold):
    """Per cent of all steps' cells: counted, and as the model expects from what was measured.

    For a truth that is drawn from the emulator the two have nearly the same mean.
    """
    mean, variance = fly(emulator, truth, start, moves, threshold)
    wet = emulator.site.wet
    is_wrong = (mean > threshold) != (truth[:, wet] > threshold)
    nuggets = np.repeat(emulator.level_nuggets, wet.reshape(emulator.site.levels, -1).sum(axis=1))
    doubt = ndtr(-abs(mean - threshold) / np.sqrt(variance + nuggets))
    return 100 * is_wrong.mean(), 100 * doubt.mean()


def compare(title, planner, **rivals):
    """Each has a figure for each mission, and less is better."""

    def spread(figures):
        return (
            f"{figures.mean():.3f} (90% {np.quantile(figures, 0.9):.3f}, worst {figures.max():.3f})"
        )

    print(f"{title}, {len(planner)} missions: planner {spread(planner)}")
    for name, rival in rivals.items():
        less = planner - rival
        print(
            f"  {name} lawnmower {spread(rival)}; planner less it {less.mean():+.4f} ± "
            f"{less.std(ddof=1) / len(less) ** 0.5:.4f}, better in {(less < 0).sum()}",
            flush=True,
        )


def field_study(name, emulator, rivals):
    left = [
        [variances_left(emulator, start, moves).mean() for moves in (None, *rivals[start]["field"])]
        for start in LAUNCHES
    ]
    planner, plain, best = np.sqrt(left).T
    compare(f"{name}, the field's expected RMSE in psu", planner, plain=plain, best=best)


def front_study(name, emulator, rivals):
    results = []
    for number in range(MISSIONS[name]):
        rng = np.random.default_rng(FIRST_SEED + number)
        truth = simulate_truth(emulator, emulator.site.window, rng)
        start = LAUNCHES[number % len(LAUNCHES)]
        paths = None, *rivals[start]["front"]
        results.append([misclassified(emulator, truth, start, moves, FRONT_PSU) for moves in paths])
    for kind, (planner, plain, best) in zip(
        ("counted", "expected"), np.transpose(results), strict=True
    ):
        compare(f"{name}, % misclassified, {kind}", planner, plain=plain, best=best)


def lattice_of(emulator):
    return Lattice(SafeWater(Chart(InProcess(emulator).site()), Limits(1.0)))


if __name__ == "__main__":
    threadpool_limits(1)
    for name, depths in SITES.items():
        emulator = prepare_model(*river_plume(NX, NY, CELL_METRES, depths))
        lattice = lattice_of(emulator)
        rivals = {start: lawnmowers_for(emulator, lattice, start) for start in LAUNCHES}
        field_study(name, emulator, rivals)
        front_study(name, emulator, rivals)
    print(f"processor time: {time.process_time():.0f} s")
