"""Do the intervals hold? python -m benchmarks.calibration"""

from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import Posterior, Refused, load_emulator
from auvspde.scoring import coverage
from auvspde.simulation import simulate_mission
from benchmarks.common import published
from tests.daemons import run_json
from tests.data import NIDELVA

MISSIONS = 60


def fly(emulator, seed, roughness):
    """The mission's coverage, and its final scale."""
    mission, posterior = simulate_mission(emulator, seed, roughness=roughness), Posterior(emulator)
    rows = zip(mission.cells, mission.steps, mission.values, strict=True)
    seen = []
    for cell, step, value in rows:
        # A rough Gaussian truth can dip below 0 psu, which the daemon would reject too.
        with suppress(Refused):
            seen.append(posterior.observe(value, cell=cell, step=step))
    first = [each for each in seen if each.count == 1]
    errors = np.array([each.average - each.predicted_mean for each in first])
    variances = [
        each.variance_scale * (each.predicted_variance + emulator.nugget) for each in first
    ]
    return coverage(errors, np.array(variances)), posterior.variance_scale


threadpool_limits(1)
with published() as (_, path):
    for flag in ("--calibrate", "--no-calibrate"):
        result = run_json("replay", NIDELVA / "auv_2021-05-27.csv", "--emulator", path, flag)
        print("real mission,", flag, {k: at for k, at in result.items() if k != "latency_ms"})
    emulator = load_emulator(path)
    for roughness in (1, 3):
        results = np.array([fly(emulator, seed, roughness) for seed in range(MISSIONS)])
        mean, error = results.mean(axis=0), results.std(axis=0, ddof=1) / MISSIONS**0.5
        print(
            f"simulated, roughness {roughness}: coverage {mean[0]:.3f} ± {error[0]:.3f}, "
            f"final scale {mean[1]:.2f} ± {error[1]:.2f}"
        )
