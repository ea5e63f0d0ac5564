"""Runs of samples, and each step's maps from a whole mission."""

from dataclasses import replace

import numpy as np
import pytest

from auvspde import Posterior
from tests.models import Dense, make_emulator, observe_all, random_samples

DEPTHS = (0.0, 0.7, 1.5)


def mission(emulator, steps):
    """Samples as `Dense` takes them, and as `observe_run` does."""
    samples = random_samples(emulator, steps, np.random.default_rng(3))
    return samples, [(*each[:3], each[4] if each[4:] else None, each[3]) for each in samples]


@pytest.mark.parametrize("depths", [None, DEPTHS])
def test_a_run_gives_the_maps_and_scales_of_its_samples_one_by_one(depths):
    emulator = make_emulator(nx=4, ny=3, depths=depths, bias=True)
    samples, run = mission(emulator, [0] * 9 + [1] * 30 + [3] * 9 + [2] * 4 + [3, 4] * 5)
    single = observe_all(Posterior(emulator, sensor_sd=0.2), samples)
    together = Posterior(emulator, sensor_sd=0.2)
    together.observe_run(run[:20])
    together.observe_run(run[20:])
    assert together.variance_scale == pytest.approx(single.variance_scale, rel=1e-9)
    for step in (1, 4):
        Dense(emulator, samples, range(5), 0.2).assert_matches(together.field(step))


@pytest.mark.parametrize(
    "options",
    [{}, {"kind": "separable"}, {"depths": DEPTHS, "bias": True}, {"covariates": True}],
)
def test_every_step_has_all_the_samples(options):
    emulator = make_emulator(nx=4, ny=3, **options)
    samples, run = mission(emulator, np.repeat([1, 2, 3, 9, 14], 6))
    (posterior := Posterior(emulator, sensor_sd=0.2, behind=0)).observe_run(run)
    posterior.advance(17)
    dense, steps = Dense(emulator, samples, range(17), 0.2), [0, 1, 2, 5, 13, 14, 16]
    for step, (field, lag) in zip(steps, posterior.hindsight(run, steps), strict=True):
        assert (field.step, lag) == (step, None)
        dense.assert_matches(field)


def test_a_mission_that_does_not_fit_is_smoothed_as_far_as_it_says():
    emulator = make_emulator(nx=4, ny=3, depths=DEPTHS)
    samples, run = mission(emulator, np.repeat(range(12), 5))
    (posterior := Posterior(emulator, behind=0)).observe_run(run)
    smoothed = list(posterior.hindsight(run, range(11), most_bytes=1e5))
    assert smoothed[0][1] > 0 and smoothed[-1][1] is None
    for field, lag in smoothed:
        reached = [each for each in samples if lag is None or each[2] <= field.step + lag]
        Dense(emulator, reached, range(12)).assert_matches(field)


def test_such_a_mission_still_has_all_that_it_taught_of_the_profile():
    emulator = make_emulator(nx=4, ny=3, depths=DEPTHS, bias=True)
    # With next to no anomaly, the profile is all that later samples can tell.
    emulator = replace(emulator, vertical_covariance=1e-10 * np.eye(3), nugget=1e9)
    samples, run = mission(emulator, np.repeat(range(12), 5))
    (posterior := Posterior(emulator, behind=0)).observe_run(run)
    ((field, lag),) = posterior.hindsight(run, [0], most_bytes=0)
    assert lag == 0
    Dense(emulator, samples, range(12)).assert_matches(field)
