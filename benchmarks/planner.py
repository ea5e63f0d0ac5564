"""The reference planner against a lawnmower and random paths: python -m benchmarks.planner

All fly the same simulated truths for the same time from the same cell, through a real daemon.
"""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import prepare_model, save_emulator
from auvspde.scoring import rmse
from auvspde.simulation import lawnmower_path, random_path, river_plume, simulate_truth
from auvspde_service.client import Client
from auvspde_service.demo import FRONT_PSU, LAUNCH_CELL
from auvspde_service.local_daemon import local_daemon
from auvspde_service.reference_planner import steer
from auvspde_service.vehicle import SimulatedVehicle

MISSIONS = 30
STRATEGIES = ("random path", "lawnmower", "planner, EIBV", "planner, variance")


def fly(path, site, truth, strategy, rng):
    """RMSE, and the percentage of cells on the wrong side of the front, over every step."""
    with local_daemon(path) as daemon, Client(daemon.requests, timeout=60) as client:
        vehicle = SimulatedVehicle(client, site, truth, LAUNCH_CELL)
        if strategy == "random path":
            vehicle.follow(random_path(site, vehicle.seconds_left, rng, start=LAUNCH_CELL))
        elif strategy == "lawnmower":
            vehicle.follow(lawnmower_path(site, vehicle.seconds_left, LAUNCH_CELL))
        else:
            steer(client, vehicle, FRONT_PSU if "EIBV" in strategy else None)
        mean = np.array([client.field(step)["mean"] for step in range(len(truth))])[:, site.water]
    actual = truth[:, site.water]
    return rmse(mean - actual), 100 * np.mean((mean > FRONT_PSU) != (actual > FRONT_PSU))


def with_error(values):
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


threadpool_limits(1)
emulator = prepare_model(*river_plume())
with tempfile.TemporaryDirectory() as folder:
    path, results = Path(folder, "plume.emu"), []
    save_emulator(emulator, path)
    for seed in range(MISSIONS):
        rng = np.random.default_rng(1000 + seed)
        truth = simulate_truth(emulator, emulator.site.window, rng)
        results.append([fly(path, emulator.site, truth, name, rng) for name in STRATEGIES])
scores = np.array(results).transpose(1, 2, 0)
for index, metric in enumerate(("RMSE, psu", "misclassified, %")):
    print(f"{metric}: mean; less random, paired; less lawnmower, paired")
    for name, own in zip(STRATEGIES, scores[:, index], strict=True):
        differences = own, own - scores[0, index], own - scores[1, index]
        print(f"  {name}: {'; '.join(map(with_error, differences))}")
