import numpy as np
import pytest

from auvspde import Posterior
from auvspde.posterior.calibration import Calibration
from auvspde.scoring import coverage
from auvspde.simulation import simulate_mission
from tests.models import make_emulator


def fly(seed, roughness=1.0, spike_at=None, **settings):
    """The final scale, and each cell-step's error and predicted variance."""
    emulator = make_emulator(nx=18, ny=14)
    mission = simulate_mission(emulator, seed, steps=20, roughness=roughness)
    posterior, errors, variances = Posterior(emulator, **settings), [], []
    for index, (step, cell) in enumerate(zip(mission.steps, mission.cells, strict=True)):
        value = 0.0 if index == spike_at else mission.values[index]
        seen = posterior.observe(value, cell=cell, step=step)
        if seen.count == 1:
            errors.append(value - seen.predicted_mean)
            variances.append(seen.variance_scale * (seen.predicted_variance + emulator.nugget))
    return posterior.variance_scale, errors, variances


def test_intervals_hold_when_the_emulator_is_right():
    scales, errors, variances = zip(*(fly(seed) for seed in range(20)), strict=True)
    assert 0.93 <= coverage(np.concatenate(errors), np.concatenate(variances)) <= 0.97
    assert np.mean(scales) == pytest.approx(1, abs=0.1)


def test_a_truth_three_times_rougher_is_found_out():
    assert np.mean([fly(seed, roughness=3)[0] for seed in range(8)]) == pytest.approx(9, rel=0.2)


def test_one_spike_of_forty_deviations_does_not_wreck_the_scale():
    assert fly(0, spike_at=50)[0] < 2.5 * fly(0)[0]


def test_the_scale_stays_one_when_turned_off():
    assert fly(0, roughness=3, calibrate=False)[0] == 1


def test_the_scale_follows_slow_change_both_ways():
    rng, state = np.random.default_rng(0), Calibration()
    for scale in (1, 20, 2):
        state = state.after(list(scale * rng.standard_normal(1000) ** 2))
        assert state.scale == pytest.approx(scale, rel=0.25)


def test_repeated_samples_count_as_one_innovation():
    once, often = Posterior(make_emulator()), Posterior(make_emulator())
    once.observe(21.0, cell=(3, 3), step=0)
    for value in [19.0, 23.0] * 20:
        often.observe(value, cell=(3, 3), step=0)
    assert often.variance_scale == pytest.approx(once.variance_scale)
    assert once.variance_scale != 1
