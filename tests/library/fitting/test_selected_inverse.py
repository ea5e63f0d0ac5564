import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from auvspde.linalg.cholmod import Cholesky
from auvspde.linalg.selected_inverse import SelectedInverse


@given(size=st.integers(1, 250), per_row=st.floats(0, 3), seed=st.integers(0, 1000))
def test_it_matches_the_dense_inverse_even_where_a_later_matrix_has_zeros(size, per_row, seed):
    root = sp.random(size, size, min(1, per_row / size), "csr", random_state=seed)
    pattern = (root.T @ root + sp.identity(size)).tocsr()
    factor = Cholesky(pattern)
    inverse = SelectedInverse(factor, pattern)
    for matrix in (pattern, root[::2].T @ root[::2] + 2 * sp.identity(size)):
        factor.refactorize(matrix)
        expected = np.linalg.inv(matrix.toarray()) * (pattern.toarray() != 0)
        assert abs(inverse.compute().toarray() - expected).max() == pytest.approx(0, abs=1e-12)
