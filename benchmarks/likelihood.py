"""Likelihood and gradient against one numeric factorization: python -m benchmarks.likelihood"""

import numpy as np
import scipy.sparse as sp
from sksparse.cholmod import analyze
from threadpoolctl import threadpool_limits

from auvspde.fitting import FitSettings
from auvspde.fitting.likelihood import Likelihood
from auvspde.fitting.parameters import Parametrization
from auvspde.model import Grid
from benchmarks.common import timed

threadpool_limits(1)
grid, rng = Grid(50, 45, buffer=5), np.random.default_rng(0)
parametrization = Parametrization(grid, FitSettings(), splines=3)
vector = 0.3 * rng.standard_normal(parametrization.size)
dynamics = parametrization.model(vector).discretize(grid)
likelihood = Likelihood(parametrization, dynamics.simulate(10, 9, rng)[:, :, grid.nodes])
likelihood.evaluate(vector)

posterior = (dynamics.precision(10) + sp.identity(10 * grid.size)).tocsc()
factor = analyze(posterior, mode="supernodal", ordering_method="metis")
pairs = [
    (timed(factor.cholesky_inplace, posterior), timed(likelihood.evaluate, vector))
    for _ in range(5)
]
baseline, ours = np.median(pairs, axis=0)
print(f"{posterior.shape[0]} unknowns, 9 replicates, {len(vector)} parameters")
print(
    f"factorization {baseline:.2f} s; with the gradient {ours:.2f} s, {ours / baseline:.1f} times"
)
