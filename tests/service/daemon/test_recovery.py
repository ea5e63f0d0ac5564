import resource

import numpy as np

from auvspde import save_emulator
from tests.daemons import run
from tests.kills import fly_through_kills
from tests.models import as_measurements, assert_serves, make_emulator, random_samples


def samples_over(steps):
    return random_samples(make_emulator(), np.repeat(range(steps), 4), np.random.default_rng(0))


def test_kills_at_random_moments_lose_nothing_and_count_nothing_twice(serve):
    daemon = serve()
    sent = fly_through_kills(daemon, make_emulator().site, kills=4, seed=0)
    with daemon.client() as client:
        good = [(*item["cell"], item["step"], item["value"]) for item in sent if item["value"] > 0]
        assert_serves(client, make_emulator(), good)
        assert client.status()["rejected"] == len(sent) - len(good) > 0


def test_a_restart_has_the_same_clock_counts_ids_and_scale(serve):
    daemon, samples = serve(), samples_over(9)
    measurements = as_measurements(samples)
    keys = "start", "step", "seq", "rejected", "variance_scale"
    with daemon.client() as client:
        client.tick(time=5000.0)
        client.observe([*measurements, {"value": "junk"}])
        before = client.status()
        for stop in (daemon.kill, daemon.stop):
            stop()
            daemon.start()
            with daemon.client() as fresh:
                assert [fresh.status()[key] for key in keys] == [before[key] for key in keys]
                assert {r["status"] for r in fresh.observe(measurements)["results"]} == {
                    "duplicate"
                }
                assert_serves(fresh, make_emulator(), samples)
    assert (daemon.state / "checkpoint").exists()


def test_what_cholesky_could_not_take_is_recovered_by_sweep(serve):
    daemon, samples = serve("--engine", "cholesky"), samples_over(7)
    with daemon.client() as client:
        for _ in range(2):
            results = client.observe(as_measurements(samples))["results"]
            assert {result["reason"] for result in results[16:]} == {"past_window"}
        assert_serves(client, make_emulator(), samples[:16])
    assert daemon.stop() == 0
    with serve().client() as client:
        assert_serves(client, make_emulator(), samples)
        assert client.status()["rejected"] == 0


def test_a_folder_in_use_or_of_another_emulator_is_refused_untouched(serve, small_emu, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in daemon.state.iterdir()}

    daemon, other = serve(), tmp_path / "other.emu"
    save_emulator(make_emulator("separable"), other)
    daemon.ask({"op": "observe", "measurements": as_measurements(samples_over(1))})
    before = contents()
    ports = "--requests", "tcp://127.0.0.1:*", "--publish", "tcp://127.0.0.1:*"
    assert "in use" in run("serve", small_emu, "--state", daemon.state, *ports, ok=False).stderr
    assert contents() == before
    daemon.stop()
    before = contents()
    refused = run("serve", other, "--state", daemon.state, *ports, ok=False)
    assert "belongs to another emulator" in refused.stderr and contents() == before


def test_on_a_full_disk_it_goes_on_says_so_and_catches_up(serve):
    daemon, samples = serve(), samples_over(6)
    measurements, unlimited = as_measurements(samples), resource.RLIM_INFINITY
    with daemon.client() as client:
        assert client.observe(measurements[:8])["durable"]
        room = (daemon.state / "journal").stat().st_size + 100
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (room, unlimited))
        assert not client.observe(measurements[8:20])["durable"]
        assert not client.observe(measurements[8:9])["durable"]
        health = client.status()["health"]
        assert (health["durable"], health["storage_error"]) == (False, "File too large")
        assert_serves(client, make_emulator(), samples[:20])
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert client.observe(measurements[20:])["durable"]
    daemon.kill()
    daemon.start()
    with daemon.client() as client:
        assert_serves(client, make_emulator(), samples)
        assert client.status()["health"]["journal_damaged_bytes"] == 0
