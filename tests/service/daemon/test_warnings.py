"""What the log and `status` say when good data stops."""

import sys
from types import SimpleNamespace

import pytest

from auvspde import load_emulator
from auvspde_service.client import Subscriber
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.messages import Observe
from tests.daemons import handle, run, wait_for
from tests.stores import open_store

T = 1.7e9


def samples(times, first_id=None):
    return [
        {"cell": [3, 3], "time": float(time), "value": 20 + index / 100}
        | ({} if first_id is None else {"id": str(first_id + index)})
        for index, time in enumerate(times)
    ]


def test_resets_are_logged_and_counted_and_survive_a_kill(serve):
    daemon = serve("--start", T)
    with daemon.client() as client:
        client.observe(samples([T, T + 150, *range(20, 30)]))
    for stop in (daemon.kill, daemon.stop):
        stop()
        daemon.start()
    with daemon.client() as client:
        client.observe(samples(T + 86_400 + second for second in range(5)))
        status = client.status()
    assert (status["step"], status["start"], status["health"]["clock_resets"]) == (1440, T, 2)
    assert daemon.log.read_text().count("the clock was reset") == 2


def test_ids_that_start_again_are_rejected_by_name(serve):
    daemon = serve()
    today, tomorrow = (samples((day + at for at in range(12)), 1) for day in (T, T + 86_400))
    with daemon.client() as client:
        client.observe(today)
        for _ in range(2):
            results = client.observe(tomorrow)["results"]
            assert {result.get("reason") for result in results} == {"id_reused"}
    assert daemon.log.read_text().count("a measurement was rejected as id_reused (id '1'") == 1
    shown = run("status", "--requests", daemon.requests).stdout.splitlines()[-1]
    assert shown.startswith("WARNING: none of the last 24") and "id_reused" in shown
    daemon.stop()
    daemon.start()
    with daemon.client() as client:
        assert client.observe(tomorrow)["results"] == results
        assert {result["status"] for result in client.observe(today)["results"]} == {"duplicate"}
        health = client.status()["health"]
        assert (health["rejections"], health["duplicates"]) == ({"id_reused": 12}, 12)
        assert client.observe(samples([T + 86_420]))["step"] == 1440
        assert client.status()["health"]["warnings"] == []


def test_a_stuck_sensor_is_logged_once_and_so_is_its_recovery(serve):
    daemon, same = serve(), {"cell": [3, 3], "step": 0, "value": 21.0}
    with daemon.client() as client:
        client.observe([same] * 70)
        wait_for(lambda: "sensor is stuck" in daemon.log.read_text())
        assert "sensor is stuck" in client.status()["health"]["warnings"][0]
        client.observe([same | {"value": 21.1}, {**same, "a\nERROR: forged": 1}])
        assert client.status()["health"]["warnings"] == []
    stuck, rejected, recovered = daemon.log.read_text().splitlines()
    assert "stuck" in stuck and "changes again" in recovered and "forged" in rejected


FAULTY_DAEMON = """
from auvspde.posterior.sweep import SweepEngine
from auvspde_service.cli import main

sound = SweepEngine.{method}

def faulty(engine, *arguments):
    if engine.now == 1:
        raise MemoryError
    return sound(engine, *arguments)

SweepEngine.{method} = faulty
main()
"""


@pytest.mark.parametrize("method", ["prepare_sample", "maps"])
def test_a_fault_between_requests_is_told_and_the_daemon_goes_on(serve, method):
    program = [sys.executable, "-c", FAULTY_DAEMON.format(method=method)]
    daemon = serve("--publish-hz", 100, command=program)
    with daemon.client() as client, Subscriber(daemon.publish) as subscriber:

        def first(topic, wanted):
            published = (subscriber.receive(30) for _ in range(30))
            return next(content for at, content in published if at == topic and wanted(content))

        client.observe([{"cell": [3, 3], "step": 1, "value": 21.0}])
        health = first("status", lambda status: status["health"]["faults"])["health"]
        assert health["warnings"] == ["work between requests failed (MemoryError)"]
        client.observe([{"cell": [3, 3], "step": 2, "value": 21.0}])
        assert first("posterior", lambda maps: maps["step"] == 2)["seq"] == 2
        # Each of the three stages of working ahead, or the two publications, fails once.
        assert client.status()["health"]["faults"] <= 3
    assert daemon.log.read_text().count("Traceback") == 1


def test_silence_is_a_warning_until_a_measurement_comes(small_emu, tmp_path, monkeypatch, caplog):
    now, store = 0.0, open_store(tmp_path, load_emulator(small_emu), MissionSettings())
    monkeypatch.setattr(
        "auvspde_service.daemon.health.time", SimpleNamespace(monotonic=lambda: now)
    )
    handlers = Handlers(store)
    assert handlers.health.review(store) == []
    now = 300.0
    assert handlers.health.review(store) == handlers.health.review(store) == caplog.messages
    assert caplog.messages == ["no measurement has come for 300 s"]
    handle(handlers, Observe(measurements=samples([T])))
    assert handlers.health.review(store) == []


def test_a_stuck_sensor_does_not_shrink_the_variance_scale(serve):
    stuck = [{"cell": [3, 3], "step": index // 20, "value": 20.0} for index in range(3000)]
    with serve().client() as client:
        client.observe(stuck[:60])
        before = client.status()["variance_scale"]
        client.observe(stuck[60:])
        status = client.status()
    assert status["health"]["sensor_stuck"]
    assert status["variance_scale"] > 0.9 * before
