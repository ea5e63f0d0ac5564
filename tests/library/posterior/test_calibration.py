import numpy as np
import pytest
import shapely

from auvspde import Posterior
from auvspde.emulator.area import Area, prepare_area
from auvspde.posterior.calibration import Calibration
from auvspde.scoring import coverage
from auvspde.simulation import simulate_mission
from tests.models import DEPTHS, ENGINES, EXACT, Dense, make_emulator, observe_all, random_samples


def fly(seed, roughness=1.0, spike_at=None, **settings):
    """The final scale before its widening, and each cell-step's error and predicted variance."""
    emulator = make_emulator(nx=18, ny=14)
    mission = simulate_mission(emulator, seed, steps=20, roughness=roughness)
    posterior, errors, variances = Posterior(emulator, **settings), [], []
    for index, (step, cell) in enumerate(zip(mission.steps, mission.cells, strict=True)):
        value = 0.0 if index == spike_at else mission.values[index]
        seen = posterior.observe(value, cell=cell, step=step)
        if seen.count == 1:
            errors.append(value - seen.predicted_mean)
            variances.append(seen.variance_scale * (seen.predicted_variance + emulator.nugget))
    return posterior._averages.calibration().average, errors, variances


def test_intervals_hold_when_the_emulator_is_right():
    scales, errors, variances = zip(*(fly(seed) for seed in range(60)), strict=True)
    assert 0.93 <= coverage(np.concatenate(errors), np.concatenate(variances)) <= 0.99
    assert np.mean(scales) == pytest.approx(1, abs=0.1)


def test_a_truth_three_times_rougher_is_found_out():
    assert np.mean([fly(seed, roughness=3)[0] for seed in range(8)]) == pytest.approx(9, rel=0.2)


def test_one_spike_of_forty_deviations_does_not_wreck_the_scale():
    assert fly(0, spike_at=50)[0] < 2.5 * fly(0)[0]


def test_the_scale_stays_one_when_turned_off():
    posterior = Posterior(make_emulator(), calibrate=False)
    posterior.observe(30.0, cell=(3, 3), step=0)
    assert posterior.variance_scale == 1


@pytest.mark.parametrize("seed", range(3))
def test_intervals_hold_on_heavy_tails(seed):
    rng, states = np.random.default_rng(seed), [Calibration.initial(1, has_scale=True)]
    errors = rng.standard_normal(600) * np.exp(1.2 * rng.standard_normal(600))
    for error in errors[:-1]:
        states.append(states[-1].after(error**2, error, 0))
    assert 0.935 <= coverage(errors, np.array([state.scale for state in states])) <= 0.965


def test_the_next_observation_is_covered_in_water_that_is_all_patches():
    area = Area.within(shapely.box(5, 60, 5.02, 60.01))
    emulator = prepare_area(area, 0, step_seconds=60, cell_metres=45, information=False)
    posterior, errors, variances = Posterior(emulator), [], []
    for index, value in enumerate(np.random.default_rng(0).standard_normal(300)):
        row, along = divmod(index, 20)
        seen = posterior.observe(value, cell=(along if row % 2 else 19 - along, row), step=row // 2)
        errors.append(value - seen.predicted_mean)
        variances.append(seen.variance_scale * (seen.predicted_variance + emulator.nugget))
    # The first two come before there is a scale.
    assert 0.94 <= coverage(np.array(errors[2:]), np.array(variances[2:])) <= 0.99


@pytest.mark.parametrize(("ix", "widens"), [(3, True), (16, False)])
def test_opposite_misses_widen_the_intervals_only_if_they_are_neighbours(ix, widens):
    posterior = Posterior(make_emulator(nx=18, ny=14, land=False))
    posterior.observe(posterior.predict([(9, 12, 0)]).mean[0], cell=(9, 12), step=0)
    expected = posterior.predict([(2, 2, 1), (ix, 2, 1)], noise=True)
    values = expected.mean + np.array([0.8, -0.8]) * np.sqrt(expected.variance)
    observe_all(posterior, [(2, 2, 1, values[0]), (ix, 2, 1, values[1])])
    assert (posterior._averages.calibration().widening > 0) == widens


def test_each_level_learns_its_own_scale():
    rng, state, scales = np.random.default_rng(0), Calibration.initial(12, False), [9e-8, 1e-8]
    for level in rng.integers(12, size=3000):
        error = scales[level // 6] ** 0.5 * rng.standard_normal()
        state = state.after(error**2, error, level)
    assert (state.average * state.shares)[[0, -1]] == pytest.approx(scales, rel=0.4)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_misses_are_those_of_dense_predictions_from_earlier_steps(engine):
    emulator = make_emulator(land=False, depths=DEPTHS, bias=True)
    samples = [
        (1 + index % 5, 2 + index % 3, index // 4, 20 + np.sin(index), DEPTHS[index % 3])
        for index in range(16)
    ]
    expected = Calibration.initial(3, has_scale=True)
    for index, (ix, iy, step, value, depth) in enumerate(samples):
        dense = Dense(emulator, samples[: 4 * step or index], range(4))
        (row,), level = dense.rows([(ix, iy, step, depth)]), DEPTHS.index(depth)
        variance = row @ dense.covariance @ row + emulator.level_nuggets[level]
        expected = expected.after((value - row @ dense.mean) ** 2 / variance, value, level)
    posterior = observe_all(Posterior(emulator, engine=engine), samples)
    assert posterior.variance_scale == pytest.approx(expected.scale, rel=EXACT)
    assert posterior.level_scales == pytest.approx(expected.shares, rel=EXACT)
    assert np.ptp(posterior.level_scales) > 0.1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("predict", [True, False])
def test_the_scales_do_not_depend_on_which_step_came_first(engine, predict):
    emulator = make_emulator(depths=DEPTHS, bias=True)
    samples = random_samples(emulator, np.repeat(range(4), 5), np.random.default_rng(0))
    timely = observe_all(Posterior(emulator, engine=engine), samples)
    late = Posterior(emulator, engine=engine)
    for ix, iy, step, value, depth in sorted(samples, key=lambda each: (0, 3, 2, 1)[each[2]]):
        seen = late.observe(value, cell=(ix, iy), step=step, depth=depth, predict=predict)
        assert np.isfinite(seen.predicted_mean) or not predict
    assert late.upkeep.is_behind
    assert late.variance_scale == pytest.approx(timely.variance_scale, rel=EXACT)
    assert late.level_scales == pytest.approx(timely.level_scales, rel=EXACT)
    assert not late.upkeep.is_behind


def test_jumps_count_alike_whatever_was_asked_or_restarted():
    emulator, rng = make_emulator(nx=18, ny=14, land=False), np.random.default_rng(0)
    samples = [(1 + index % 8, 3, index // 12, 20 + 3 * rng.normal()) for index in range(48)]
    plain = observe_all(Posterior(emulator, behind=1), samples)
    busy = Posterior(emulator, behind=1)
    for sample in samples:
        observe_all(busy, [sample]).field()
        if sample[0] == 4:
            snapshot, busy = busy.snapshot(), Posterior(emulator, behind=1)
            busy.restore(snapshot)
    assert plain._averages.calibration().widening > 0
    assert busy.variance_scale == pytest.approx(plain.variance_scale, rel=1e-8)


def test_a_stuck_sensor_teaches_the_scale_nothing():
    posterior, scales = Posterior(make_emulator()), []
    for step in range(30):
        posterior.observe(21.0, cell=(3, 3), step=step)
        scales.append(posterior.variance_scale)
    assert len(set(scales)) == 1


def test_the_scale_follows_slow_change_both_ways():
    rng, state = np.random.default_rng(0), Calibration.initial(1, has_scale=True)
    for scale in (1, 20, 2):
        for error in scale**0.5 * rng.standard_normal(1000):
            state = state.after(error**2, error, 0)
        assert state.average == pytest.approx(scale, rel=0.25)


def test_repeated_samples_count_as_one_innovation():
    once, often = Posterior(make_emulator()), Posterior(make_emulator())
    once.observe(21.0, cell=(3, 3), step=0)
    for value in [19.0, 23.0] * 20:
        often.observe(value, cell=(3, 3), step=0)
    assert often.variance_scale == pytest.approx(once.variance_scale)
    assert once.variance_scale != 1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("history", ["plain", "asked", "restarted", "unpredicted"])
def test_the_first_observed_step_is_predicted_in_order_whatever_the_history(
    engine, history, monkeypatch
):
    monkeypatch.setattr("auvspde.posterior.averages.PRECEDING", 3)
    emulator = make_emulator(land=False, depths=DEPTHS, bias=True)
    first = [(1 + index, 2, 1, 20 + np.sin(index), DEPTHS[index % 3]) for index in range(6)]
    # A withdrawal leaves step 1 the first, and a late sample revises its second observation.
    withdrawn, again = (3, 3, 0, 25.0, DEPTHS[0]), (*first[1][:3], 22.0, first[1][4])
    posterior = Posterior(emulator, engine=engine)
    for index, (ix, iy, step, value, depth) in enumerate([withdrawn, *first, again]):
        predict = history != "unpredicted"
        posterior.observe(value, cell=(ix, iy), step=step, depth=depth, predict=predict)
        if index == 3:
            posterior.advance(2)
        if history == "asked":
            posterior.field()
        if history == "restarted":
            snapshot, posterior = posterior.snapshot(), Posterior(emulator, engine=engine)
            posterior.restore(snapshot)
    posterior.withdraw([(3, 3, 0, DEPTHS[0], 25.0)])

    first[1] = (*again[:3], (first[1][3] + again[3]) / 2, again[4])
    expected = Calibration.initial(3, has_scale=True)
    for index, (ix, iy, step, value, depth) in enumerate(first):
        dense = Dense(emulator, first[max(index - 3, 0) : index], range(4))
        (row,), level = dense.rows([(ix, iy, step, depth)]), DEPTHS.index(depth)
        variance = row @ dense.covariance @ row + emulator.level_nuggets[level]
        expected = expected.after((value - row @ dense.mean) ** 2 / variance, value, level)
    assert posterior.variance_scale == pytest.approx(expected.scale, rel=EXACT)
    assert posterior.level_scales == pytest.approx(expected.shares, rel=EXACT)
