import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from auvspde.scoring import coverage, crps, rmse


def test_crps_is_the_integral_that_defines_it():
    error, sd = 0.7, 1.8
    below = quad(lambda x: norm.cdf(x, scale=sd) ** 2, -np.inf, error)[0]
    above = quad(lambda x: norm.sf(x, scale=sd) ** 2, error, np.inf)[0]
    assert crps(np.array([error]), np.array([sd**2])) == pytest.approx(below + above)


def test_rmse_and_coverage():
    errors = np.array([3.9, -3.95, 0.0, 1.0])
    assert rmse(errors) == pytest.approx(np.linalg.norm(errors) / 2)
    assert coverage(errors, np.full(4, 4.0)) == 0.75
