"""Steering over real sockets, with a scripted vehicle and a real daemon."""

import json
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from queue import SimpleQueue

import numpy as np
import pytest

from auvspde import InputError, load_emulator, prepare_model, save_emulator
from auvspde.simulation import river_plume
from auvspde_service.client import Client
from auvspde_service.commands.app import app
from auvspde_service.planner.planner import Planner
from auvspde_service.steering.loop import Orders, Steering
from auvspde_service.steering.timing import Timing
from tests import scripted_vehicle as scripted
from tests.daemons import COMMAND, Daemon, run, wait_for
from tests.scripted_vehicle import MANEUVER_DONE, ScriptedVehicle, VehicleServer
from tests.voyages import OWN_ID, vehicle_limits

pytestmark = pytest.mark.xdist_group("steer")

QUICK = Timing(
    60, steady=0.1, reference_every=0.05, fix_length=0.1, signal_climb=2, reference_timeout=3
)


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    site, *model = river_plume(12, 10, 60.0)
    mean = site.mean + np.arange(3)[:, None, None]
    site = replace(site, mean=mean, depths=np.array([0.0, 2, 6]), depth_band=(0, 8), window=3)
    path = tmp_path_factory.mktemp("steer") / "levels.emu"
    save_emulator(prepare_model(site, *model), path)
    return path, site.georeference


@pytest.fixture(scope="module")
def daemon(emulator):
    with Daemon(emulator[0], emulator[0].with_name("state")) as daemon:
        yield daemon


@pytest.fixture
def server(emulator):
    vehicle = ScriptedVehicle(emulator[1].lat[5, 5], emulator[1].lon[5, 5], haste=25)
    with closing(VehicleServer(vehicle)) as server:
        yield server


@pytest.fixture
def steer(server, daemon):
    """Starts steering in a thread, and returns the future of its helm."""
    signals = SimpleQueue()

    def start(requests=daemon.requests, **timing):
        orders = Orders(
            server.address, vehicle_limits(max_depth=4), replace(QUICK, **timing), OWN_ID
        )
        return pool.submit(Steering(orders, lambda: Client(requests, 2, 0)).run, signals)

    with ThreadPoolExecutor(1) as pool:
        yield start
        for _ in range(2):
            signals.put("the test is over")


def command(server, daemon, *flags):
    arguments = "steer", "imc", "{}:{}".format(*server.address), "--requests", daemon.requests
    return [*map(str, (*arguments, "--minutes", 5, "--max-depth", 4, *flags))]


def started(arguments, stderr=subprocess.PIPE):
    return subprocess.Popen(
        [*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=stderr, text=True
    )


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda server: server.vehicle.abort(), "abort"),
        (lambda server: server.vehicle.stop(), "stop"),
        (lambda server: server.vehicle.start_other_plan(), "took over"),
        (lambda server: server.vehicle.fail("Leak"), "Leak"),
        (lambda server: setattr(server.vehicle, "_heard_at", -99), "timed out"),
        (lambda server: server.hang_up(), "link"),
        (lambda server: setattr(server, "is_mute", True), "not reported"),
    ],
)
def test_an_event_stops_it_for_good(server, steer, event, words):
    steering, vehicle = steer(stale=1.5), server.vehicle
    wait_for(lambda: vehicle.references)
    with server.lock:
        event(server)
        sent = len(vehicle.received)
    helm = steering.result(30)
    time.sleep(0.1)
    assert words in helm.reason and not helm.is_sound
    assert len(vehicle.starts) == server.connections == 1
    # What was on its way when the event happened still arrives.
    assert server.is_mute or len(vehicle.received) <= sent + 3
    assert all(reference.flags != MANEUVER_DONE for reference in vehicle.references)


def test_it_leaves_the_operators_plan_alone(server, steer):
    with server.lock:
        server.vehicle.start_other_plan()
    helm = steer(wait=1.5).result(30)
    assert "'survey' is running" in helm.reason and not server.vehicle.received


def test_references_flow_while_it_plans(server, steer, monkeypatch):
    counts, plan = [], Planner.plan

    def slow_plan(*arguments):
        counts.append(len(server.vehicle.references))
        wait_for(lambda: len(server.vehicle.references) > counts[0] + 10)
        counts.append(len(server.vehicle.references))
        return plan(*arguments)

    monkeypatch.setattr(Planner, "plan", slow_plan)
    steer()
    wait_for(
        lambda: np.ptp([r.target[:2] for r in server.vehicle.references] or [0], 0).max() > 1e-5
    )
    assert counts[1] > counts[0] + 10


@pytest.mark.parametrize("words", ["not answered", "no measurement", "planner failed"])
def test_it_ends_in_good_order_without_its_supplies(
    server, steer, serve, emulator, monkeypatch, words
):
    if words == "not answered":
        own = serve(emulator=emulator[0])
        steering = steer(own.requests, patience=2)
        wait_for(lambda: server.vehicle.references)
        own.kill()
    else:
        if words == "planner failed":
            monkeypatch.setattr(Planner, "plan", lambda *_: 1 / 0)
        steering = steer(patience=2)
    assert words in steering.result(60).reason
    assert server.vehicle.outcome == scripted.FAILURE and server.vehicle.depth < 0.5
    assert any(words in text for _, text in server.vehicle.log_book)


def test_the_command_flies_a_mission_beside_the_bridge_and_ends_at_home(server, daemon, emulator):
    server.vehicle.salinity, server.vehicle._haste = 30.0, 12
    home = emulator[1].lat[5, 5], emulator[1].lon[5, 5]
    bridge = started(
        ["bridge", "imc", "{}:{}".format(*server.address), "--requests", daemon.requests]
    )
    try:
        # It reckons with the speed that it asks for, so it turns home after a leg or two.
        done = run(*command(server, daemon, "--home", *home, "--minutes", 1, "--speed", 3))
    finally:
        bridge.terminate()
        bridge.communicate()
    vehicle = server.vehicle
    assert "time is up" in done.stdout and "going home" in done.stderr
    assert max(reference.target[2] for reference in vehicle.references) == pytest.approx(3.7)
    assert vehicle.outcome == scripted.SUCCESS and abs(vehicle.point) < 16.5 and vehicle.depth < 0.5
    assert vehicle.starts[0]["timeout"] == 10
    with daemon.client() as client:
        assert client.status()["accepted"] > 10


def test_the_command_exits_saying_why(server, daemon):
    with started(command(server, daemon)) as process:
        wait_for(lambda: server.vehicle.references or process.poll())
        with server.lock:
            server.vehicle.abort()
        errors = process.communicate(timeout=30)[1]
    assert process.returncode == 1 and "abort" in errors.splitlines()[-1]


def test_the_command_steers_and_obeys_sigterm_although_its_log_is_stalled(server, daemon):
    outlet, inlet = os.pipe()
    os.set_blocking(inlet, False)
    with suppress(BlockingIOError):
        while True:
            os.write(inlet, b" " * 4096)
    os.set_blocking(inlet, True)
    with started(command(server, daemon), inlet) as process, open(outlet) as log:
        os.close(inlet)
        wait_for(lambda: server.vehicle.depth > 1 or process.poll(), 30)
        process.send_signal(signal.SIGTERM)
        wait_for(lambda: server.vehicle.outcome == scripted.SUCCESS)
        assert server.vehicle.depth < 0.5 and "surveying" in log.read()
        assert "SIGTERM" in process.communicate(timeout=30)[0] and process.returncode == 0


def test_a_dry_run_of_one_variable_prints_targets_inside_the_area_and_commands_nothing(
    server, serve, emulator, tmp_path
):
    salt, heat = load_emulator(emulator[0]), tmp_path / "heat.emu"
    save_emulator(replace(salt, site=replace(salt.site, variable="temperature")), heat)
    daemon = serve(heat, emulator=emulator[0])
    lat, lon, server.vehicle.depth_limit = emulator[1].lat, emulator[1].lon, 3.0
    (south, north), (west, east) = lat[[3, 8], 0], lon[0, [3, 8]]
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    flags = "--dry-run", "--area", tmp_path / "a.geojson", "--front", 27, "--variable", "temp"
    with daemon.client() as client, started(command(server, daemon, *flags)) as process:
        # Salinity alone keeps coming, which is no use to it.
        while process.poll() is None:
            client.observe([{"cell": [5, 5], "step": 0, "depth": 0, "value": 30 + time.time() % 1}])
            time.sleep(0.3)
        printed, said = process.communicate()
    targets = [line.replace(",", "").split() for line in printed.splitlines()]
    assert process.returncode == 0 and len(targets) > 3
    assert "60 s: no measurement is reaching" in said
    assert "would start" not in said and "wait" not in said
    for _, lat, lon, _, depth, *_ in targets:
        assert south < float(lat) < north and west < float(lon) < east and 0 <= float(depth) <= 4
    assert "a dive lasts at most" in said and "operational limit of 3" in said
    # Only the two questions about its limits.
    assert server.connections == 1 and [kind for _, kind in server.vehicle.received] == [505, 803]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--minutes", "nan"), "--minutes"),
        (("--max-depth", "inf"), "--max-depth"),
        (("--max-depth", -1), "--max-depth"),
        (("--margin", "nan"), "margin"),
        (("--speed", 12), "--speed"),
        (("--variable", "oxygen"), "not 'oxygen'"),
        (("--imc-id", "0xffff"), "--imc-id"),
        (("--home", 2.0, 64.0), "home must be in open water"),
        (("--margin", 500), "no room"),
        (("--clearance", 7), "clearance"),
    ],
)
def test_wrong_orders_are_refused_before_the_vehicle_is_contacted(server, daemon, flags, words):
    with pytest.raises(InputError, match=words):
        app(command(server, daemon, *flags), standalone_mode=False)
    assert server.connections == 0
