"""100 SIGKILLs against an undisturbed run: python -m benchmarks.kills"""

from auvspde import load_emulator
from benchmarks.common import published
from tests.daemons import Daemon
from tests.kills import fly_through_kills

KILLS = 100

with (
    published() as (folder, path),
    Daemon(path, folder / "killed") as killed,
    Daemon(path, folder / "calm") as calm,
):
    sent = fly_through_kills(killed, load_emulator(path).site, KILLS, seed=0, longest_life=0.4)
    with killed.client() as one, calm.client(timeout=300) as other:
        for first in range(0, len(sent), 1000):
            other.observe(sent[first : first + 1000])
        status, expected = one.status(), other.status()
        print(f"{KILLS} kills, {len(sent)} measurements sent")
        for name in ("accepted", "rejected", "step"):
            print(f"{name}: {status[name]} against {expected[name]}")
            assert status[name] == expected[name]
        steps = range(status["first_step"], status["last_step"] + 1)
        pairs = [(one.field(step), other.field(step)) for step in steps]
    mean = max(abs(a["mean"] - b["mean"]).max() for a, b in pairs)
    variance = max(abs(a["variance"] / b["variance"] - 1).max() for a, b in pairs)
    print(f"largest difference: mean {mean:.1e}, variance {variance:.1e} (relative)")
    assert max(mean, variance) < 1e-6
