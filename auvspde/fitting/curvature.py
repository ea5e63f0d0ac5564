"""A cheap, positive stand-in for the Hessian of the loss.

With Σ the covariance of the data y, and `vᵢ = ∂ᵢΣ Σ⁻¹ y`, the *average information* is
`½ vᵢᵀ Σ⁻¹ vⱼ`. Its expectation is Fisher's information, but it needs solves only, and no traces.
"""

import math

import numpy as np

from auvspde.fitting.derivatives import Derivatives
from auvspde.linalg.cholmod import Cholesky
from auvspde.model.dynamics import Dynamics
from auvspde.types import Floats, Ints

# The information is quadratic in y, so a few random blends of the replicates estimate it.
_ENOUGH_VALUES = 20_000
_MAX_BLENDS = 4


def average_information(
    dynamics: Dynamics,
    derivatives: Derivatives,
    nugget: float,
    posterior: Cholesky,
    observed: Ints,
    replicates: Floats,
    steps: int,
) -> Floats:
    """Per observation. `replicates` is `[observed, count]`; `posterior` is factorized for them."""
    count = replicates.shape[1]
    blends = min(count, _MAX_BLENDS, math.ceil(_ENOUGH_VALUES / len(observed)))
    weights = np.zeros((count, blends))
    weights[np.arange(count), np.arange(count) % blends] = math.sqrt(blends / count)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, 1))

    def lifted(values: Floats) -> Floats:
        right = np.zeros((steps * dynamics.size, values.shape[1]), order="F")
        right[observed] = values / nugget
        return right

    data = replicates @ (signs * weights)
    information = np.zeros((len(derivatives.nugget),) * 2)
    for values, mean in zip(data.T, posterior.solve(lifted(data)).T, strict=True):
        changes = np.outer((values - mean[observed]) / nugget, derivatives.nugget)
        changes -= _responses(dynamics, derivatives, mean.reshape(steps, -1))[observed]
        explained = posterior.whiten(lifted(changes))
        information += changes.T @ changes / nugget - explained.T @ explained
    return information / (2 * blends * len(observed))


def _responses(dynamics: Dynamics, derivatives: Derivatives, mean: Floats) -> Floats:
    """`[steps · K, parameters]`: `Q⁻¹ ∂Q mean`, by one sweep back in time and one forward."""
    propagator, steps = dynamics.propagator, len(mean)
    responses = np.empty((steps, dynamics.size, len(derivatives.nugget)))
    adjoint = np.zeros(responses.shape[1:])
    for step in range(steps - 1, 0, -1):
        forcing = dynamics.evolution @ mean[step] - mean[step - 1]
        source = derivatives.evolution.push(dynamics.forcing_precision @ forcing, transpose=True)
        adjoint = propagator.apply(adjoint + source, transpose=True)
        responses[step] = dynamics.forcing.apply(adjoint + derivatives.forcing.push(forcing))
    responses[0] = dynamics.initial.apply(adjoint + derivatives.initial.push(mean[0]))
    for step in range(1, steps):
        sources = responses[step] + responses[step - 1] + derivatives.evolution.push(mean[step])
        responses[step] = propagator.apply(sources)
    return responses.reshape(steps * dynamics.size, -1)
