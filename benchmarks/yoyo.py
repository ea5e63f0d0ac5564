"""A real yo-yo on 20 levels, flown lap after lap: python -m benchmarks.yoyo [PART ...]

The parts are `laps`, `pace` and `horizon`; by default, all. `LAPS` and `MODELS` in the environment
shorten the run.
"""

import os
import sys
import time
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import load_emulator
from auvspde.formats.logs import LogOptions, open_log
from auvspde_service.client import Subscriber
from benchmarks import common
from tests.daemons import Daemon, run
from tests.data import DATA, NIDELVA

LOG = DATA / "missions" / "douro_20170423.csv"
BATCH, PACED_SECONDS = 20, 600
DEPTHS = np.arange(20) / 2
SITE = f"""
step_seconds = 600
nugget = 0.01
depths = {DEPTHS.tolist()}
mean = {np.interp(DEPTHS, [0, 1, 2, 4, 6, 10], [28, 31, 33, 34.5, 35, 35.5]).tolist()}
grid = {{ nx = 50, ny = 36, dx = 52.0 }}
georeference = {{ lat = 41.13, lon = -8.705 }}
[model]
"""
MODELS = {
    "mixing": """
kind = "advection-diffusion"
damping = 1e-4
diffusion = 3.0
initial = { range = 400.0, sd = 1.5 }
forcing = { range = 300.0, sd = 1.5 }
forcing_scale = 0.025
""",
    "separable": """
kind = "separable"
correlation = 0.967
space = { range = 900.0, sd = 1.5 }
""",
}


def prepared(folder, name):
    (folder / "site.toml").write_text(SITE + MODELS[name])
    run("prepare", folder / "site.toml", "-o", path := folder / f"{name}.emu")
    return path


def lap(rows, number):
    shift = number * (rows[-1]["time"] - rows[0]["time"] + 1)
    return [row | {"time": row["time"] + shift, "id": f"{number} {row['id']}"} for row in rows]


def fly(client, rows, batch=BATCH, field=True):
    """The wait for each batch."""
    batches = (rows[first : first + batch] for first in range(0, len(rows), batch))
    return [common.timed(client.observe, each, field=field) for each in batches]


def laps(path, state, rows, baseline):
    with Daemon(path, state) as daemon, daemon.client() as client:
        began, waits = daemon.processor_seconds(), []
        for number in range(int(os.environ.get("LAPS", 6))):
            waits += fly(client, lap(rows, number))
            seconds, status = daemon.processor_seconds() - began, client.status()
            assert status["health"].get("exact", True) and not status["rejected"], status
            print(
                f"  {number + 1} lap(s): peak {daemon.memory_mb('VmHWM'):.0f} MB, {seconds:.1f} s "
                f"({seconds / baseline:.1f} baselines); median wait {np.median(waits):.3f} s, "
                f"longest {max(waits):.2f} s ({max(waits) / baseline:.2f} baselines)",
                flush=True,
            )


def pace(path, state, rows, baseline):
    """One whole step of the third lap, and so one step change, with each sample when it is due."""
    flown = [row for number in range(3) for row in lap(rows, number)]
    times = np.array([row["time"] for row in flown])
    first, stop = times.searchsorted(times[-1] - PACED_SECONDS * np.array([3, 2]))
    with Daemon(path, state) as daemon, daemon.client() as client:
        fly(client, flown[:first], 100, field=False)
        with Subscriber(daemon.publish, newest_only=True):
            time.sleep(15)
            began, offset, waits = daemon.processor_seconds(), time.monotonic() - times[first], []
            for row in flown[first:stop]:
                time.sleep(max(row["time"] + offset - time.monotonic(), 0))
                waits += fly(client, [row], field=False)
            share = (daemon.processor_seconds() - began) / PACED_SECONDS
        print(
            f"  true pace, {len(waits)} samples, with a subscriber: {share:.1%} of a core, peak "
            f"{daemon.memory_mb('VmHWM'):.0f} MB; {common.spread(waits, baseline)}",
            flush=True,
        )


def horizon(path, state, rows, baseline):
    plain = common.timed(run, "replay", LOG, "--emulator", path, timeout=900)
    scored = common.timed(run, "replay", LOG, "--emulator", path, "--horizon", 300, timeout=900)
    print(f"  replay {plain:.1f} s, with --horizon {scored:.1f} s ({scored / plain:.1f}x)")


if __name__ == "__main__":
    threadpool_limits(1)
    parts = [globals()[name] for name in sys.argv[1:] or ("laps", "pace", "horizon")]
    with common.scratch() as folder:
        states = (folder / f"state{number}" for number in count())
        rows = [row.message() for row in open_log(LOG, LogOptions(variable="salinity"))]
        with np.load(NIDELVA / "site.npz") as arrays:
            measured = [{"cell": [ix, 20], "step": ix // 5} for ix in range(len(arrays["x"]))]
        baseline = common.baseline_seconds(measured, 0.008953)
        for name in os.environ.get("MODELS", " ".join(MODELS)).split():
            path = prepared(folder, name)
            print(f"{name}: {load_emulator(path).site.levels} levels", flush=True)
            for part in parts:
                part(path, next(states), rows, baseline)
