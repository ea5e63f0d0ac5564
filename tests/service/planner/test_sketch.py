"""What the sketch asks of the posterior, and its algebra, against dense and direct forms."""

import numpy as np
import pytest

from auvspde import prepare_model
from auvspde.posterior.prior import Prior
from auvspde.simulation import river_plume
from auvspde_service.planner.sketch import Sketch


def test_a_paths_gain_is_the_weighted_fall_in_the_amplitudes_variances():
    rng = np.random.default_rng(0)
    patterns, worth = rng.normal(size=(1, 6, 2, 9)).astype(np.float32), rng.random(9)
    nodes = rng.integers(6, size=(3, 4))
    seen = patterns[0, nodes].reshape(3, -1, 9).astype(float)
    left = np.linalg.inv(np.eye(9) + seen.transpose(0, 2, 1) @ seen).diagonal(axis1=1, axis2=2)
    gains = Sketch(worth, patterns, np.arange(6)).gains(nodes, np.linspace(0, 1, 4))
    assert gains == pytest.approx((1 - left) @ worth, rel=1e-4)


def test_the_priors_columns_are_the_same_when_carried_on_from_an_earlier_step():
    emulator, cells = prepare_model(*river_plume(25, 22, 64.0)), list(range(20))
    prior, lag = Prior(emulator), emulator.tail.lag
    assert lag > 2
    for step in (1, 2, lag + 3):
        direct = Prior(emulator).columns(step, cells)
        assert prior.columns(step, cells) == pytest.approx(direct, rel=1e-10, abs=1e-12)
