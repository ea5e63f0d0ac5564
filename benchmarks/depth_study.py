"""Does the planner find the depths that vary? python -m benchmarks.depth_study

The simulated water varies only in its top third, and drifts with a current. The emulator is an
area's, which knows neither. The rival is a lawnmower that dives through the whole depth.
"""

import numpy as np
import shapely
from threadpoolctl import threadpool_limits

from auvspde.emulator.area import Area, prepare_area
from auvspde.model import AdvectionDiffusion, Diffusion, Grid, Matern
from auvspde.scoring import rmse
from auvspde.simulation import lawnmower_path
from auvspde.simulation.paths import yoyo
from auvspde_service.demo.vehicle import SimulatedVehicle
from auvspde_service.planner.limits import Limits
from auvspde_service.reference_planner import steer
from benchmarks.planner import InProcess

DEPTH_METRES, STEPS = 90.0, 10
# The planner was tuned on other seeds.
FIRST_SEED, MISSIONS = 4000, 32


def simulated_water(site, rng):
    """`[steps, levels, ny, nx]`: a fixed profile, and a drifting anomaly that fades with depth."""
    grid = Grid(len(site.x), len(site.y), *site.spacing, buffer=5)
    eddies = Matern.with_range(400.0, 1.5)
    model = AdvectionDiffusion(1e-4, Diffusion(2.0), (0.03, 0.0), eddies, 0.02, eddies)
    fields = model.discretize(grid, site.step_seconds).simulate(STEPS, site.levels, rng)
    depths = site.depths
    between = np.exp(-abs(depths - depths[:, None]) / (depths[-1] / 10))
    fading = np.cos(np.pi / 2 * np.minimum(3 * depths / depths[-1], 1)) ** 0.5
    anomaly = np.einsum("lk,ktyx->tlyx", np.linalg.cholesky(between), fields[..., grid.nodes])
    profile = 34 - 6 * np.exp(-4 * depths / depths[-1])
    smooth = profile[:, None, None] + fading[:, None, None] * anomaly
    return smooth + 0.02 * rng.standard_normal(smooth.shape)


def fly(emulator, truth, track):
    """The RMSE of all steps' maps at the end, and the share of the second half in the top third."""
    client, site = InProcess(emulator), emulator.site
    vehicle = SimulatedVehicle(client, emulator, truth, (2, 2), 0.0)
    vehicle.follow(track) if track else steer(client, vehicle)
    seconds, depths = np.array(vehicle.samples)[:, [0, 3]].T
    later = np.interp(np.linspace(0.5, 1, 2000) * seconds[-1], seconds, depths)
    means = np.array([client.field(step)["mean"] for step in range(STEPS)])
    return rmse((means - truth)[:, site.wet]), (later <= site.depths[-1] / 3).mean()


def study(depth):
    area = Area.within(shapely.box(5.0, 60.0, 5.018, 60.009))
    emulator = prepare_area(area, depth, step_seconds=600)
    site, results = emulator.site, []
    legs = lawnmower_path(site, STEPS * site.step_seconds, (2, 2))
    lawnmower = yoyo(site, legs, pitch_degrees=Limits.max_pitch)
    for seed in range(FIRST_SEED, FIRST_SEED + MISSIONS):
        truth = simulated_water(site, np.random.default_rng(seed))
        results.append([*fly(emulator, truth, None), *fly(emulator, truth, lawnmower)])
    planner, top, rival, rival_top = np.transpose(results)
    less = planner - rival
    print(
        f"{depth:g} m deep. RMSE: planner {planner.mean():.3f} (worst {planner.max():.3f}), ",
        end="",
    )
    print(f"lawnmower {rival.mean():.3f} (worst {rival.max():.3f})")
    print(f"planner less it: {less.mean():+.3f} ± {less.std(ddof=1) / len(less) ** 0.5:.3f}")
    print(
        f"time in the top third: {top.mean():.2f} (least {top.min():.2f}), {rival_top.mean():.2f}"
    )


if __name__ == "__main__":
    threadpool_limits(1)
    study(DEPTH_METRES)
