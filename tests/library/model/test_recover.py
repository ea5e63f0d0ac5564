import numpy as np
import pytest
import scipy.sparse as sp

from auvspde import InputError
from auvspde.model.recover import recover_dynamics
from tests.models import make_emulator


@pytest.mark.parametrize("kind", ["white", "separable"])
@pytest.mark.parametrize("steps", [3, 5])
def test_the_three_matrices_come_back(kind, steps):
    dynamics = make_emulator(kind).dynamics
    found = recover_dynamics(dynamics.precision(steps), dynamics.size)
    for name in ("evolution", "initial_precision", "forcing_precision"):
        expected = getattr(dynamics, name).toarray()
        np.testing.assert_allclose(getattr(found, name).toarray(), expected, atol=1e-9)
    assert (found.stationary_correlation is None) == (kind == "white")


def changed(precision, row, column, symmetric=True):
    bump = sp.csr_matrix(([0.5], ([row], [column])), precision.shape)
    return precision + bump + symmetric * bump.T


def test_anything_else_is_refused_by_name():
    dynamics = make_emulator().dynamics
    size, precision = dynamics.size, dynamics.precision(5)
    cases = {
        "whole number of steps": precision[1:, 1:],
        "at least 3": dynamics.precision(2),
        "not symmetric": changed(precision, 0, 1, symmetric=False),
        "not positive definite": -precision,
        "block-tridiagonal": changed(precision, 0, 3 * size),
        "one model repeated": changed(precision, 2 * size, 2 * size + 1),
        "neither white forcing": make_emulator("matern").dynamics.precision(4),
    }
    for cause, matrix in cases.items():
        with pytest.raises(InputError, match=cause):
            recover_dynamics(matrix, size)
