from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde import InputError
from auvspde.scoring import coverage, crps, rmse
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.samples import COLUMNS
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.replay.horizon import lead_steps, predict_at_horizon
from tests.daemons import run_json
from tests.models import Dense, make_emulator, place_of, random_samples

START = 1_767_225_600.0


def level_of(emulator, ix, iy, step, value, depth=None):
    if depth is None:
        return 0
    return abs(emulator.site.depths[emulator.site.wet[:, iy, ix]] - depth).argmin()


def depth_of(sample):
    return max([0, *sample[4:]])


def table(emulator, seconds, samples):
    rows = np.zeros(len(samples), COLUMNS)
    rows["seconds"], rows["depth"] = seconds, np.nan
    rows["count"] = 1
    for name, column in zip(
        ("ix", "iy", "step", "value", "depth"), np.transpose(samples), strict=False
    ):
        rows[name] = column
    rows["level"] = [level_of(emulator, *sample) for sample in samples]
    return rows


def by_dense_algebra(emulator, seconds, samples, horizon, sensor_sd):
    rows = []
    for own, sample in zip(seconds, samples, strict=True):
        older = [at for t, at in sorted(zip(seconds, samples, strict=True)) if own - t > horizon]
        level, steps = level_of(emulator, *sample), range(sample[2], sample[2] + 1)
        dense = Dense(emulator, older, steps, sensor_sd)
        (row,) = dense.rows([place_of(sample)])
        prior = row @ Dense(emulator, [], steps).mean
        seen = [at[3] for at in older if level_of(emulator, *at) == level] or [prior]
        gaps = np.array([abs(depth_of(at) - depth_of(sample)) for at in older], float)
        reach = max(np.ptp([*map(depth_of, samples)]) / 40, gaps.min(initial=np.inf))
        alike = [at[3] for at, gap in zip(older, gaps, strict=True) if gap <= reach] or [prior]
        simple = seen[-1], np.mean(seen), alike[-1], np.mean(alike)
        errors = sample[3] - np.array([row @ dense.mean, prior, *simple])
        noise = emulator.nugget * emulator.vertical[level, level] + sensor_sd**2
        rows.append([*errors, row @ dense.covariance @ row + noise])
    errors, prior, last, average, newest, alike, variance = np.array(rows).T
    return {
        "rmse": rmse(errors),
        "crps": crps(errors, variance),
        "coverage95": coverage(errors, variance),
        "sd_ratio": np.sqrt(variance.mean()) / rmse(errors),
        "prior_rmse": rmse(prior),
        "persistence_rmse": rmse(last),
        "running_average_rmse": rmse(average),
        "same_depth_rmse": rmse(newest),
        "same_depth_average_rmse": rmse(alike),
        "samples": len(samples),
    }


@settings(max_examples=30)
@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=8, unique=True),
    st.sampled_from([0, 10, 60, 70, 300]),
    st.sampled_from([0.0, 0.3]),
    st.sampled_from([None, (0.0, 0.7, 1.5)]),
    st.sampled_from([0, 100]),
)
def test_each_sample_is_predicted_from_exactly_the_older_ones(tens, horizon, noise, depths, most):
    emulator = make_emulator(nx=4, ny=3, depths=depths, bias=bool(depths))
    seconds = 10 * np.array(tens)
    samples = random_samples(emulator, seconds // 60, np.random.default_rng(0))
    options = {"start": START, "sensor_sd": noise, "calibrate": False}
    with patch("auvspde_service.replay.horizon.MOST_EXACT_OBSERVATIONS", most):
        found = predict_at_horizon(emulator, table(emulator, seconds, samples), horizon, **options)
    assert found.scores() == pytest.approx(
        by_dense_algebra(emulator, seconds, samples, horizon, noise)
    )


def test_replay_gives_the_horizons_scores_and_keeps_the_usual_ones(small_emu, tmp_path):
    emulator, seconds = make_emulator(), np.arange(0, 200, 20)
    samples = random_samples(emulator, seconds // 60, np.random.default_rng(1))
    rows = [
        f"{START + t},{ix},{iy},{y!r}" for t, (ix, iy, _, y) in zip(seconds, samples, strict=True)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["time,ix,iy,value", *rows, f"{START},0,0,20", ""]))
    flags = "--horizon", 40, "--no-calibrate", "--sensor-sd", 0.1
    result = run_json("replay", tmp_path / "log.csv", "--emulator", small_emu, *flags)
    assert result["scores"] == pytest.approx(by_dense_algebra(emulator, seconds, samples, 40, 0.1))
    assert result["one_step_scores"]["rmse"] != result["scores"]["rmse"]


def test_time_runs_on_through_a_clock_that_was_set():
    mission = Mission([make_emulator()], MissionSettings(despike=False))
    for time in (5, 25, 65, *(START + np.arange(0, 140, 20))):
        mission.apply(mission.admit({"cell": [3, 3], "time": float(time), "value": 20.0}))
    rows = mission.samples.rows
    assert rows["seconds"][[0, 1, 2, -3, -2, -1]].tolist() == [0, 20, 60, 100, 120, 140]
    assert (rows["seconds"] // 60 == rows["step"]).all()


@pytest.mark.parametrize("horizon", [-1, np.nan, 1e9])
def test_an_impossible_horizon_is_refused(horizon):
    with pytest.raises(InputError, match="0 to 12000 seconds"):
        lead_steps(horizon, 60)
