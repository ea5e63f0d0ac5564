"""Are the predictions good, and do the intervals hold? python -m benchmarks.accuracy"""

from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import Posterior, Refused, load_emulator
from auvspde.scoring import coverage
from auvspde.simulation import simulate_mission
from benchmarks import common
from tests.daemons import run_json
from tests.data import NIDELVA

MISSIONS = 40


def replay(log, path, *flags):
    result = run_json("replay", log, "--emulator", path, "--horizon", 300, *flags, timeout=900)
    print(f"{log.name} on {path.name}", *flags, f"({result['accepted']} accepted)")
    for name, scores in result.items():
        if "score" in name or "horizon" in name:
            print(f"  {name}: {scores}", flush=True)


def fly(emulator, seed, roughness):
    """The mission's coverage, and its final scale."""
    mission, posterior = simulate_mission(emulator, seed, roughness=roughness), Posterior(emulator)
    depths = [None] * len(mission.values) if mission.depths is None else mission.depths
    rows, seen = zip(mission.cells, mission.steps, mission.values, depths, strict=True), {}
    for cell, step, value, depth in rows:
        # A rough Gaussian truth can dip below 0 psu, which the daemon would reject too.
        with suppress(Refused):
            each = posterior.observe(value, cell=cell, step=step, depth=depth)
            seen[*cell, step, each.level] = each
    errors = np.array([each.average - each.predicted_mean for each in seen.values()])
    variances = [
        each.variance_scale * (each.predicted_variance + posterior.noise(each))
        for each in seen.values()
    ]
    return coverage(errors, np.array(variances)), posterior.variance_scale


threadpool_limits(1)
with common.scratch() as folder:
    for levels in (7, 1):
        path = common.with_levels(folder, levels)
        for name in common.REAL_MISSIONS:
            replay(NIDELVA / name, path)
        emulator = load_emulator(path)
        for roughness in (1, 3)[: 1 + (levels == 1)]:
            results = np.array([fly(emulator, seed, roughness) for seed in range(MISSIONS)])
            mean, error = results.mean(axis=0), results.std(axis=0, ddof=1) / MISSIONS**0.5
            print(
                f"simulated, roughness {roughness}: coverage {mean[0]:.3f} ± {error[0]:.3f} "
                f"(worst mission {results[:, 0].min():.2f}), "
                f"final scale {mean[1]:.2f} ± {error[1]:.2f}",
                flush=True,
            )
