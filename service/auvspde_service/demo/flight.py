"""The whole product on a simulated plume: emulator, daemon, vehicle, subscriber and scores."""

import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from auvspde import Emulator, prepare_model, save_emulator
from auvspde.emulator.design import Bias
from auvspde.simulation import random_path, river_plume, simulate_truth, yoyo
from auvspde.simulation.paths import Dive
from auvspde.types import Progress
from auvspde_service.client import Client, Subscriber
from auvspde_service.daemon.local import local_daemon
from auvspde_service.demo.vehicle import SimulatedVehicle
from auvspde_service.reference_planner import steer
from auvspde_service.replay.truth import TruthScore

LAUNCH_CELL = (14, 8)
DEPTHS = (0.0, 1.0, 2.0, 3.0, 4.5, 6.0)
FRONT_PSU = 27.0
FORECAST_STEPS = 3
PITCH_DEGREES = 5.0


def fly_demo(
    adaptive: bool, seed: int, progress: Progress
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to print, and the arguments of `mission_figure`."""
    emulator = _plume_emulator(progress)
    site, rng = emulator.site, np.random.default_rng(seed)
    truth = simulate_truth(emulator, site.window, rng)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "plume.emu")
        save_emulator(emulator, file)
        progress("Flying the mission", 0, 1)
        with (
            local_daemon(file) as daemon,
            Client(daemon.requests, timeout=30) as client,
            Subscriber(daemon.publish) as subscriber,
        ):
            vehicle = SimulatedVehicle(client, emulator, truth, LAUNCH_CELL)
            if adaptive:
                steer(client, vehicle, FRONT_PSU)
            else:
                path = random_path(site, vehicle.seconds_left, rng, start=LAUNCH_CELL)
                vehicle.follow(yoyo(site, path, pitch_degrees=PITCH_DEGREES))
            status = client.status()
            heard, latest = _listen(subscriber, status["seq"])
            estimates = {step: client.field(step)["mean"] for step in range(len(truth))}
            unmeasured = TruthScore(truth, client, vehicle.tally).finish()
        progress("Flying the mission", 1, 1)

    steering = (
        "steered by the reference planner" if adaptive else "flown as a yo-yo on a random path"
    )
    result = {
        "mission": f"simulated river plume, {site.window} steps, {steering}",
        "accepted": status["accepted"],
        "latency_ms": status["health"]["latency_ms"],
        "publications_heard": dict(heard),
        "scores": vehicle.tally.scorecard().scores(),
        "truth_scores": unmeasured,
    }
    now, forecast = latest["posterior"], latest["forecast"]
    ix, iy = np.array(vehicle.track).T
    samples = np.array(vehicle.samples)
    picture = {
        "site": site,
        "truth": truth[now["step"]],
        "estimate": now["mean"],
        "sd": np.sqrt(now["variance"]),
        "forecast": forecast["mean"][FORECAST_STEPS - 1],
        "step": now["step"],
        "forecast_step": forecast["steps"][FORECAST_STEPS - 1],
        "track": np.column_stack([site.x[ix], site.y[iy]]),
        "dive": Dive(samples[:, 0], samples[:, 1:3].astype(int), samples[:, 3], samples[:, 4]),
        "estimates": estimates,
        "title": f"A simulated river plume, {steering}",
    }
    return result, picture


def _plume_emulator(progress: Progress) -> Emulator:
    """Its bias is small and smooth in depth, so that a truth drawn from it is stably layered."""
    emulator = prepare_model(*river_plume(depths=DEPTHS), progress=progress)
    gaps = np.subtract.outer(DEPTHS, DEPTHS)
    profile = 0.7**2 * np.exp(-((gaps / 6) ** 2)) + 0.05**2 * np.eye(len(DEPTHS))
    return replace(emulator, bias=Bias(profile, slope_sd=0.2))


def _listen(subscriber: Subscriber, seq: int) -> tuple[Counter[str], dict[str, dict[str, Any]]]:
    """Read the publications until both maps include measurement `seq`."""
    heard: Counter[str] = Counter()
    latest: dict[str, dict[str, Any]] = {}
    while any(latest.get(topic, {}).get("seq") != seq for topic in ("posterior", "forecast")):
        topic, latest[topic] = subscriber.receive(timeout=30)
        heard[topic] += 1
    return heard, latest
