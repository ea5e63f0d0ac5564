"""Does the planner map a plume that nobody has placed? python -m benchmarks.unknown_plume

Each simulated mission has a patch of fresh water of its own place, size, shape and drift. The
emulator is an area's, which knows none of it. The rival is a lawnmower that covers the area.
"""

import time

import numpy as np
import shapely
from threadpoolctl import threadpool_limits

from auvspde.emulator.area import Area, prepare_area
from benchmarks.planner import compare, lattice_of, misclassified, plain_lawnmower

STEPS, FRONT_PSU, LAUNCH = 10, 28.0, (2, 2)
# The planner was tuned on seeds below 100.
FIRST_SEED, MISSIONS = 8000, 50


def area_emulator():
    """1 km², with levels at 0, 1.4 and 4 m."""
    area = Area.within(shapely.box(5.0, 60.0, 5.0179, 60.00898))
    return prepare_area(area, 4.0, step_seconds=600, cell_metres=50, levels=3)


def simulated_plume(site, rng):
    """`[steps, levels, ny, nx]`: 20 psu at its heart in a sea of 35, and weaker with depth."""
    points = site.x + 1j * site.y[:, None]
    east, north = rng.uniform(0.2, 0.8, 2)
    centre = points[0, 0] + east * np.ptp(site.x) + 1j * north * np.ptp(site.y)
    axis, course = np.exp(2j * np.pi * rng.random(2))
    drift = rng.uniform(0, 0.02) * course * site.step_seconds * (np.arange(STEPS) - STEPS / 2)
    offsets = (points - centre - drift[:, None, None]) / axis
    length, width, bend = rng.uniform(150, 300), rng.uniform(100, 200), rng.uniform(-0.5, 0.5)
    along = offsets.real / length
    across = offsets.imag / width - bend * along**2
    freshness = (
        np.exp(-(along**2 + across**2) / 2)[:, None] * np.exp(-site.depths / 10)[:, None, None]
    )
    return 35 - 15 * freshness + 0.1 * rng.standard_normal(freshness.shape)


def study():
    emulator, results = area_emulator(), []
    site = emulator.site
    lawnmower = plain_lawnmower(site, lattice_of(emulator), STEPS * site.step_seconds, LAUNCH)
    for seed in range(FIRST_SEED, FIRST_SEED + MISSIONS):
        truth = simulated_plume(site, np.random.default_rng(seed))
        wrong = [
            misclassified(emulator, truth, LAUNCH, moves, FRONT_PSU)[0]
            for moves in (None, lawnmower)
        ]
        results.append([*wrong, 100 * (truth < FRONT_PSU).mean()])
    planner, plain, fresh = np.transpose(results)
    compare("% misclassified", planner, plain=plain)
    ratio = planner.mean() / plain.mean()
    error = (planner - ratio * plain).std(ddof=1) / MISSIONS**0.5 / plain.mean()
    print(f"{1 - ratio:.1%} ± {error:.1%} fewer; the plume fills {fresh.mean():.1f}% of the cells")


if __name__ == "__main__":
    threadpool_limits(1)
    study()
    print(f"processor time: {time.process_time():.0f} s")
