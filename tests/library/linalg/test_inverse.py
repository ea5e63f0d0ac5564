import numpy as np
import pytest
import scipy.sparse as sp

from auvspde import InputError
from auvspde.linalg.covariance import Covariance
from auvspde.linalg.inverse import Inverse
from auvspde.model import AdvectionDiffusion, Diffusion, Grid, Matern


@pytest.mark.parametrize("shape", [(9, 13), (70, 3)])
@pytest.mark.parametrize("boundary", ["no-flow", "periodic"])
@pytest.mark.parametrize("columns", [0, 1, 20])
def test_few_columns_and_many_match_a_dense_solve(shape, boundary, columns):
    model = AdvectionDiffusion(0.1, Diffusion(2.0, (1.0, 1.0)), (3.0, -1.0), Matern(1.0))
    matrix = model.discretize(Grid(*shape, boundary=boundary)).evolution
    right = np.random.default_rng(0).normal(size=(matrix.shape[0], columns))
    inverse, dense, kept = Inverse(matrix, "B"), matrix.toarray(), right.copy()
    np.testing.assert_allclose(inverse.apply(right), np.linalg.solve(dense, kept), atol=1e-12)
    np.testing.assert_allclose(
        inverse.apply(right, True), np.linalg.solve(dense.T, kept), atol=1e-12
    )


def test_a_matrix_that_needs_pivoting_between_blocks_is_still_solved():
    matrix = sp.kron(sp.identity(41), np.array([[0, 1.0], [2, 0]]))
    matrix = sp.block_diag([sp.identity(1), matrix], format="csr")
    right = np.random.default_rng(0).normal(size=(83, 16))
    np.testing.assert_allclose(matrix @ Inverse(matrix, "B").apply(right), right)


def test_singular_and_indefinite_matrices_are_refused_by_name():
    with pytest.raises(InputError, match="B is singular"):
        Inverse(sp.csr_matrix(np.ones((2, 2))), "B")
    with pytest.raises(InputError, match="Q is not positive definite"):
        Covariance(sp.csr_matrix([[1.0, 2.0], [2.0, 1.0]]), "Q")
