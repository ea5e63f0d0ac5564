"""The whole product on a simulated plume: emulator, daemon, vehicle, subscriber and scores."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from auvspde import prepare_model, save_emulator
from auvspde.simulation import random_path, river_plume, simulate_truth
from auvspde.types import Progress
from auvspde_service.client import Client, Subscriber
from auvspde_service.local_daemon import local_daemon
from auvspde_service.reference_planner import steer
from auvspde_service.replay.scores import TruthScore
from auvspde_service.vehicle import SimulatedVehicle

LAUNCH_CELL = (14, 8)
FRONT_PSU = 27.0
FORECAST_STEPS = 3


def fly_demo(
    adaptive: bool, seed: int, progress: Progress
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to print, and the arguments of `mission_figure`."""
    emulator = prepare_model(*river_plume(), progress=progress)
    site, rng = emulator.site, np.random.default_rng(seed)
    truth = simulate_truth(emulator, site.window, rng)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plume.emu")
        save_emulator(emulator, path)
        progress("Flying the mission", 0, 1)
        with (
            local_daemon(path) as daemon,
            Client(daemon.requests, timeout=30) as client,
            Subscriber(daemon.publish) as subscriber,
        ):
            vehicle = SimulatedVehicle(client, site, truth, LAUNCH_CELL)
            if adaptive:
                steer(client, vehicle, FRONT_PSU)
            else:
                vehicle.follow(random_path(site, vehicle.seconds_left, rng, start=LAUNCH_CELL))
            status = client.status()
            heard, latest = _listen(subscriber, status["seq"])
            unmeasured = TruthScore(truth, site, client, vehicle.scorecard).finish()
        progress("Flying the mission", 1, 1)

    steering = "steered by the reference planner" if adaptive else "on a random path"
    result = {
        "mission": f"simulated river plume, {site.window} steps, {steering}",
        "accepted": status["accepted"],
        "latency_ms": status["health"]["latency_ms"],
        "publications_heard": dict(heard),
        "scores": vehicle.scorecard.scores(),
        "truth_scores": unmeasured,
    }
    now, forecast = latest["posterior"], latest["forecast"]
    ix, iy = np.array(vehicle.track).T
    picture = {
        "site": site,
        "truth": truth[now["step"]],
        "estimate": now["mean"],
        "sd": np.sqrt(now["variance"]),
        "forecast": forecast["mean"][FORECAST_STEPS - 1],
        "step": now["step"],
        "forecast_step": forecast["steps"][FORECAST_STEPS - 1],
        "track": np.column_stack([site.x[ix], site.y[iy]]),
        "title": f"A simulated river plume, {steering}",
    }
    return result, picture


def _listen(subscriber: Subscriber, seq: int) -> tuple[Counter[str], dict[str, dict[str, Any]]]:
    """Read the publications until both maps include measurement `seq`."""
    heard: Counter[str] = Counter()
    latest: dict[str, dict[str, Any]] = {}
    while any(latest.get(topic, {}).get("seq") != seq for topic in ("posterior", "forecast")):
        topic, latest[topic] = subscriber.receive(timeout=30)
        heard[topic] += 1
    return heard, latest
