import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde import InputError
from auvspde.scoring import coverage, crps, rmse
from auvspde_service.replay.horizon import lead_steps, predict_at_horizon
from auvspde_service.replay.samples import Samples
from tests.daemons import run_json
from tests.models import Dense, make_emulator, place_of, random_samples

START = 1_767_225_600.0


def level_of(emulator, ix, iy, step, value, depth=None):
    if depth is None:
        return 0
    return abs(emulator.site.depths[emulator.site.wet[:, iy, ix]] - depth).argmin()


def depth_of(sample):
    return max([0, *sample[4:]])


def table(emulator, times, samples):
    collected = Samples()
    for time, sample in zip(times, samples, strict=True):
        sent = {"time": time, **dict(zip(("value", "depth"), sample[3:], strict=False))}
        details = {"cell": sample[:2], "step": sample[2], "level": level_of(emulator, *sample)}
        collected.add(sent, details)
    return collected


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
        "prior_rmse": rmse(prior),
        "persistence_rmse": rmse(last),
        "running_average_rmse": rmse(average),
        "same_depth_rmse": rmse(newest),
        "same_depth_average_rmse": rmse(alike),
        "samples": len(samples),
    }


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=8, unique=True),
    st.sampled_from([0, 10, 60, 70, 300]),
    st.sampled_from([0.0, 0.3]),
    st.sampled_from([None, (0.0, 0.7, 1.5)]),
)
def test_each_sample_is_predicted_from_exactly_the_older_ones(tens, horizon, noise, depths):
    emulator = make_emulator(nx=4, ny=3, depths=depths, bias=bool(depths))
    seconds = 10 * np.array(tens)
    samples = random_samples(emulator, seconds // 60, np.random.default_rng(0))
    options = {"start": START, "sensor_sd": noise, "calibrate": False}
    found = predict_at_horizon(
        emulator, table(emulator, START + seconds, samples), horizon, **options
    )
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
    times, steps = [5, 25, 65, START + 70, START + 130], [0, 0, 1, 1, 2]
    samples = table(None, times, [(3, 3, step, 20) for step in steps])
    seconds = samples.seconds(START, 60)
    assert np.diff(seconds)[[0, 3]].tolist() == [20, 60]
    assert (np.diff(seconds) >= 0).all() and (seconds // 60).tolist() == steps


@pytest.mark.parametrize("horizon", [-1, np.nan, 1e9])
def test_an_impossible_horizon_is_refused(horizon):
    with pytest.raises(InputError, match="0 to 12000 seconds"):
        lead_steps(horizon, 60)
