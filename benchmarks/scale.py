"""A simulated plume on 50 x 45 cells and on ten times as many: python -m benchmarks.scale"""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import load_emulator, prepare_model, save_emulator
from auvspde.simulation import river_plume, simulate_mission
from benchmarks.common import update_seconds
from tests.daemons import Daemon

GRIDS = {"base": (50, 45, 32.0), "finer cells": (160, 140, 10.0), "wider area": (160, 140, 32.0)}
STEPS = 32


def prepare(grid, path):
    threadpool_limits(1)
    began = time.perf_counter()
    emulator = prepare_model(*river_plume(*grid))
    save_emulator(emulator, path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    tail = f"lag {emulator.tail.lag}, rank {emulator.tail.rank}"
    return f"prepare {time.perf_counter() - began:.0f} s in {peak:.2f} GB ({tail})"


def fly(path, state):
    """Median seconds for each new cell-step, in the first window and in the last."""
    mission = simulate_mission(load_emulator(path), 0, steps=STEPS)
    with Daemon(path, state) as daemon, daemon.client(timeout=120) as client:
        rows = zip(mission.cells.tolist(), mission.steps, mission.values, strict=True)
        seconds = np.array(
            [update_seconds(client, {"cell": at, "step": t, "value": y}) for at, t, y in rows]
        )
        print(
            f"  daemon peak {daemon.memory_mb('VmHWM'):.0f} MB, longest pause {seconds.max():.1f} s"
        )
    windows = mission.steps < 10, mission.steps >= STEPS - 10
    return np.array([np.median(seconds[window]) for window in windows])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        medians = {}
        for name, grid in GRIDS.items():
            path = Path(folder, f"{name}.emu")
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
                print(f"{name}: {fresh_process.submit(prepare, grid, path).result()}", flush=True)
            medians[name] = fly(path, Path(folder, name))
            ratios = medians[name] / medians["base"]
            for when, median, ratio in zip(("first", "last"), medians[name], ratios, strict=True):
                print(
                    f"  {when} 10 steps: {1000 * median:.1f} ms, {ratio:.1f} times base", flush=True
                )
