"""A state that outgrows its memory."""

import numpy as np
import pytest

from auvspde import Posterior, Refused, save_emulator
from auvspde_service.daemon.memory import room_bytes
from tests.daemons import Daemon
from tests.models import DEPTHS, Dense, make_emulator, observe_all, random_samples


@pytest.mark.parametrize(
    ("groups", "files", "setting", "cap"),
    [
        ("0::/", {}, None, 2048e6),
        ("0::/", {}, 500, 500e6),
        ("0::/a.slice/b", {"a.slice/b/memory.max": "max", "a.slice/memory.max": 8e8}, 900, 8e8),
        ("3:cpu:/x\n2:memory:/b", {"memory/b/memory.limit_in_bytes": 6e8}, None, 6e8),
    ],
)
def test_the_tightest_limit_counts(tmp_path, groups, files, setting, cap):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {
        "proc/self/cgroup": groups,
        "proc/self/status": "Name:\tauvspde\nVmRSS:\t 100000 kB\nVmSize: 1 kB\nVmData: 1 kB\n",
        "proc/meminfo": "MemTotal:        2000000 kB\nHugePages_Total:       0\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert room_bytes(setting, tmp_path) == pytest.approx(0.9 * cap - 102.4e6)


def test_a_state_at_its_limit_forgets_a_little_and_is_never_too_sure():
    emulator = make_emulator("separable", nx=10, ny=8, depths=DEPTHS, bias=True)
    samples = random_samples(emulator, np.repeat(range(24), 10), np.random.default_rng(0))
    posterior, uses = Posterior(emulator, behind=1, ahead=1, calibrate=False, memory_bytes=8e5), []
    for sample in samples:
        upkeep = observe_all(posterior, [sample]).upkeep
        uses.append((upkeep.memory_share, upkeep.is_exact))
    shares, is_exact = np.transpose(uses)
    assert is_exact[0] and not is_exact[-1] and shares.max() <= 1
    assert shares[is_exact == 1].max() > 0.7, "there should be a warning beforehand"
    dense, field = Dense(emulator, samples, range(23, 24)), posterior.field()
    at, wet = dense.map_index(23), emulator.site.wet
    exact = dense.covariance.diagonal()[at]
    assert (field.variance[wet] >= exact * (1 - 1e-6)).all()
    assert (abs(field.mean[wet] - dense.mean[at]) < np.sqrt(exact)).all()
    restored = Posterior(emulator, behind=1, ahead=1, calibrate=False)
    restored.restore(posterior.snapshot())
    assert not restored.upkeep.is_exact


def test_a_step_or_a_past_map_that_would_not_fit_is_refused():
    emulator = make_emulator("separable", nx=10, ny=8, depths=DEPTHS, land=False)
    posterior = Posterior(emulator, memory_bytes=2e5)
    with pytest.raises(Refused, match="no more observations in step 0"):
        for iy, ix in np.ndindex(8, 10):
            posterior.upkeep.check_room((ix, iy), 0, 1.0)
            posterior.observe(20.0, cell=(ix, iy), step=0, depth=1.0)
    posterior.upkeep.check_room((0, 0), 0, 1.0)
    posterior.upkeep.check_room((9, 7), 1, 1.0)
    posterior.advance(1)
    snapshot, posterior = posterior.snapshot(), Posterior(emulator, memory_bytes=1e4)
    posterior.restore(snapshot)
    with pytest.raises(Refused, match="go back to step 0"):
        posterior.field(0)


def test_a_daemon_warns_beforehand_stays_up_and_comes_back_within_its_memory(tmp_path):
    emulator = make_emulator("separable", nx=16, ny=12, depths=tuple(np.arange(8.0)), land=False)
    save_emulator(emulator, tmp_path / "deep.emu")
    rng, warned = np.random.default_rng(0), []
    with Daemon(tmp_path / "deep.emu", tmp_path / "state", "--memory-mb", 1) as daemon:
        with daemon.client() as client:
            for step in range(30):
                places = zip(*(rng.integers(n, size=20).tolist() for n in (16, 12, 8)), strict=True)
                batch = [
                    {"cell": [ix, iy], "depth": float(z), "step": step, "value": rng.normal(25)}
                    for ix, iy, z in places
                ]
                assert {each["status"] for each in client.observe(batch)["results"]} == {"accepted"}
                warned.append(" ".join(client.status()["health"]["warnings"]))
        near = next(at for at, text in enumerate(warned) if "of the memory" in text)
        assert near < next(at for at, text in enumerate(warned) if "no longer exact" in text)
        daemon.kill()
        daemon.start()
        with daemon.client() as client:
            status = client.status()
    assert (status["accepted"], status["health"]["exact"]) == (600, False)
    assert status["health"]["memory_share"] <= 1
    assert "of the memory" in daemon.log.read_text()
