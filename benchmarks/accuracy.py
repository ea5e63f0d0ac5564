"""Are the predictions good, and do the intervals hold? python -m benchmarks.accuracy"""

from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import Posterior, Refused, load_emulator
from auvspde.formats.logs import LogOptions, open_log
from auvspde.scoring import interval_scores
from auvspde.simulation import simulate_mission
from auvspde_service.mission.samples import COLUMNS
from auvspde_service.replay.horizon import predict_at_horizon
from benchmarks import common
from tests.daemons import run_json
from tests.data import NIDELVA

MISSIONS, HORIZON = 40, 300


def replay(log, path):
    result = run_json("replay", log, "--emulator", path, "--horizon", HORIZON, timeout=900)
    print(f"{log.name} on {path.name}", f"({result['accepted']} accepted)")
    for name, scores in result.items():
        if "score" in name or "horizon" in name:
            print(f"  {name}: {scores}", flush=True)


def before_and_after_learning(log, emulator):
    """The horizon's scores, apart for the samples that were predicted from no other."""
    site, rows = emulator.site, []
    for row in open_log(log, LogOptions(variable="salinity")):
        with suppress(Refused):
            site.check_sample(row.value, row.depth)
            cell = site.locate(lat=row.lat, lon=row.lon)
            level = site.depth_weights(*cell, row.depth).argmax()
            rows.append((*cell, level, 1, row.time, row.depth, row.value))
    samples, start = np.zeros(len(rows), COLUMNS), rows[0][4]
    samples[["ix", "iy", "level", "count", "time", "depth", "value"]] = rows
    samples["seconds"] = samples["time"] - start
    samples["step"] = samples["seconds"] // site.step_seconds
    found = predict_at_horizon(emulator, samples, HORIZON, start=start, sensor_sd=0, calibrate=True)
    errors, is_blind = found.values - found.mean, found.seconds <= HORIZON
    for name, chosen in (("first horizon", is_blind), ("after it", ~is_blind)):
        scores = interval_scores(errors[chosen], found.variance[chosen])
        print(f"  {name}, {chosen.sum()} samples: {scores}", flush=True)


def fly(emulator, seed, roughness):
    """The mission's coverage, and its stated standard deviation over its real error."""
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
    scores = interval_scores(errors, np.array(variances))
    return scores["coverage95"], scores["sd_ratio"]


threadpool_limits(1)
with common.scratch() as folder:
    for levels in (7, 1):
        path = common.with_levels(folder, levels)
        emulator = load_emulator(path)
        for name in common.REAL_MISSIONS:
            replay(NIDELVA / name, path)
            before_and_after_learning(NIDELVA / name, emulator)
        for roughness in (1, 3)[: 1 + (levels == 1)]:
            results = np.array([fly(emulator, seed, roughness) for seed in range(MISSIONS)])
            mean, error = results.mean(axis=0), results.std(axis=0, ddof=1) / MISSIONS**0.5
            print(
                f"simulated, roughness {roughness}: coverage {mean[0]:.3f} ± {error[0]:.3f} "
                f"(worst mission {results[:, 0].min():.2f}), "
                f"sd ratio {mean[1]:.2f} ± {error[1]:.2f}",
                flush=True,
            )
