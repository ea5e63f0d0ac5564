"""A plan's processor time on real missions with many levels: python -m benchmarks.plan

It counts the planner, the daemon and the daemon's forked queries. Plans are made from a quarter of
the way through to the end, for the field and a front in turn, each in a step that has no map yet.
"""

import os
import time
from itertools import cycle
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde.formats.logs import LogOptions, open_log
from auvspde_service.planner.chart import Chart, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.planner.planner import Planner
from benchmarks import common, yoyo
from tests.daemons import Daemon

PLANS, LAPS, SECONDS_LEFT = 8, 2, 7200
LIMITS = Limits(1.5, turn_radius=15.0)


def settled_seconds(daemon):
    """The processor time of the daemon and its ended children, once it has no work left."""
    before = -1.0
    while (own := daemon.processor_seconds()) > before + 0.01:
        before = own
        time.sleep(0.15)
    stat = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return own + (int(stat[13]) + int(stat[14])) / os.sysconf("SC_CLK_TCK")


def plans(path, rows, front, state, count=PLANS):
    """Each plan's step, and its seconds in the planner and in the daemon."""
    with Daemon(path, state) as daemon, daemon.client(timeout=120) as client:
        chart, sent = Chart(client.site()), 0
        lattice = Lattice(SafeWater(chart, LIMITS))
        planners = cycle([Planner(client, lattice, threshold) for threshold in (None, front)])
        for stop in np.linspace(len(rows) / 4, len(rows), count).astype(int):
            yoyo.fly(client, rows[sent:stop], 100, field=False)
            sent, last = stop, rows[stop - 1]
            (node,) = lattice.nearest(chart.locate(last["lat"], last["lon"]))
            theirs, own = settled_seconds(daemon), time.process_time()
            next(planners).plan([Waypoint(lattice.points[node], 0.5)], SECONDS_LEFT)
            own, theirs = time.process_time() - own, settled_seconds(daemon) - theirs
            yield client.status()["step"], own, theirs


def report(name, timed, baseline):
    steps, own, theirs = np.transpose(list(timed))
    seconds = own + theirs
    median, worst = np.median(seconds), seconds.max()
    print(
        f"{name}: median {median:.2f} s ({median / baseline:.2f} baselines), worst {worst:.2f} s "
        f"({worst / baseline:.2f} baselines); {own.sum() / seconds.sum():.0%} in the planner\n  "
        + ", ".join(f"step {at:.0f}: {s:.2f} s" for at, s in zip(steps, seconds, strict=True)),
        flush=True,
    )


def douro(laps=LAPS):
    rows = [row.message() for row in open_log(yoyo.LOG, LogOptions(variable="salinity"))]
    return [row for number in range(laps) for row in yoyo.lap(rows, number)]


if __name__ == "__main__":
    threadpool_limits(1)
    with common.scratch() as folder:
        measured = [{"cell": [ix, 20], "step": ix // 5} for ix in range(50)]
        baseline = common.baseline_seconds(measured, 0.008953)
        path, rows = common.with_levels(folder, 7), common.real_mission(common.REAL_MISSIONS[0])
        report("7 levels", plans(path, rows, 25.0, folder / "state"), baseline)
        for name in yoyo.MODELS:
            path = yoyo.prepared(folder, name)
            report(f"20 levels, {name}", plans(path, douro(), 33.0, folder / name), baseline)
