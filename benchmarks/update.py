"""Updates beside a refactorization and a dense filter: python -m benchmarks.update"""

import time
from functools import partial
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import load_emulator
from auvspde_service.client import Subscriber
from benchmarks import common
from tests.daemons import Daemon

PAUSE_SECONDS = 0.2


def dense_filter(emulator, measurements):
    """A Kalman filter on the whole covariance, which defers its updates to the step's end.

    It has no smoothing or forecasts. Returns its processor seconds, and its last variances.
    """
    dynamics, move = emulator.dynamics, emulator.dynamics.propagator.apply
    identity = np.eye(dynamics.size)
    covariance, forcing = dynamics.initial.apply(identity), dynamics.forcing.apply(identity)
    mean, variance = np.zeros(dynamics.size), covariance.diagonal().copy()
    now, lost, began = 0, np.zeros((0, dynamics.size)), time.process_time()
    for item in measurements:
        for _ in range(now, item["step"]):
            covariance += forcing - lost.T @ lost
            covariance = move(move(covariance).T)
            mean, variance, lost = move(mean[:, None])[:, 0], covariance.diagonal().copy(), lost[:0]
        now, (ix, iy) = item["step"], item["cell"]
        node = emulator.nodes[iy, ix]
        column = covariance[node] - lost[:, node] @ lost
        total = column[node] + emulator.nugget
        mean += column * (item["value"] - emulator.site.mean[iy, ix] - mean[node]) / total
        variance -= column**2 / total
        lost = np.vstack([lost, column / total**0.5])
    return time.process_time() - began, variance[emulator.nodes]


def with_subscriber(path, state, measurements, time_baseline, pause, trips, engine="sweep"):
    """A shared machine's speed drifts, so the quicker of the baselines before and after counts."""
    baseline, began = time_baseline(), time.perf_counter()
    with (
        Daemon(path, state, "--engine", engine) as daemon,
        daemon.client() as client,
        Subscriber(daemon.publish),
    ):
        client.status()
        start = time.perf_counter() - began
        seconds = common.paced(client, measurements, pause, trips)
        peak = daemon.memory_mb("VmHWM")
    baseline = min(baseline, time_baseline())
    print(
        f"  {engine}, {pause} s apart, {trips} trip(s): {common.spread(seconds, baseline)}; "
        f"peak {peak:.0f} MB, first answer after {start:.1f} s",
        flush=True,
    )


def information_map(path, state, measurements, time_baseline):
    with Daemon(path, state) as daemon, daemon.client() as client:
        seconds = []
        for item in measurements:
            time.sleep(PAUSE_SECONDS)
            client.observe([item])
            seconds.append(common.timed(client.information))
    print(f"  information after each: {common.spread(seconds, time_baseline())}", flush=True)


def against_dense(path, state, emulator, measurements):
    with threadpool_limits(1):
        dense_seconds, expected = dense_filter(emulator, measurements)
    with Daemon(path, state, "--no-calibrate") as daemon, daemon.client() as client:
        began = daemon.processor_seconds()
        common.paced(client, measurements, pause=0)
        seconds = daemon.processor_seconds() - began
        np.testing.assert_allclose(client.field()["variance"], expected, rtol=1e-6)
    print(
        f"  processor time with no subscriber: {seconds:.2f} s, dense filter {dense_seconds:.1f} s "
        f"({dense_seconds / seconds:.1f}x)"
    )


with common.scratch() as folder:
    states = (folder / f"state{number}" for number in count())
    for levels in (1, 7):
        path = common.with_levels(folder, levels)
        emulator = load_emulator(path)
        flown, first = common.long_path(emulator.site), common.published_path(emulator.site)
        if levels == 1:
            time_baseline = partial(common.baseline_seconds, first, emulator.nugget)
            against_dense(path, next(states), emulator, flown)
            with_subscriber(path, next(states), first, time_baseline, 0, 2, "cholesky")
        for pause, trips in ((PAUSE_SECONDS, 2), (PAUSE_SECONDS, 1), (0, 2)):
            with_subscriber(path, next(states), flown, time_baseline, pause, trips)
        information_map(path, next(states), flown[: len(flown) // 2], time_baseline)
