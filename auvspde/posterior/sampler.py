"""Draws from a `Conditional`: runs from its belief, each moved to agree with the observations."""

import numpy as np

from auvspde.linalg.conjugate_gradients import conjugate_gradients
from auvspde.posterior.belief import States
from auvspde.posterior.compress import compress
from auvspde.posterior.conditional import Conditional
from auvspde.types import Floats
from auvspde.work import finish


class Sampler:
    """A draw z from the prior, whose precision is Π, is shrunk to `z − U M Uᵀ Π z`.

    That has the belief's covariance for `M = (I + √(I − Uᵀ Π U))⁻¹`.
    """

    def __init__(self, conditional: Conditional) -> None:
        self.conditional, self._root = conditional, conditional.emulator.vertical_root
        prior, step = conditional.prior, conditional.belief.step
        self._factor = factor = finish(compress(conditional.belief))[0].factor
        solved = conjugate_gradients(
            lambda states: prior.apply(step, states),
            lambda states: prior.approximate_precision(step, states),
            factor.basis,
        )
        self._solved, self._whitening = factor._replace(basis=solved), np.linalg.inv(self._root)
        among, between = factor.coefficients.T @ factor.coefficients, factor.basis.T @ solved
        for core in map(factor.core, self._whitening):
            among += core.T @ (between @ core)
        explained, axes = np.linalg.eigh(among)
        self._shrinkage = (axes / (1 + np.sqrt(np.clip(1 - explained, 0, None)))) @ axes.T

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """`[levels, water cells, count]`."""
        conditional, prior = self.conditional, self.conditional.prior
        innovations = conditional.innovations
        # Drawn in the keys' order, since the innovations' depends on when they were asked for.
        errors = {key: rng.standard_normal(count) for key in sorted(innovations.observed)}
        misses = np.empty((len(errors), count))
        for row, key in enumerate(innovations.observed):
            seen = conditional.observations[key]
            misses[row] = seen.anomaly - seen.noise**0.5 * errors[key]
        rows, runs = innovations.predicted.rows, self._from_belief(count, rng)
        observed = dict(rows.by_step())
        for later in range(runs.step, max([step, *observed]) + 1):
            if later > runs.step:
                white = prior.dynamics.forcing.draw(prior.levels * count, rng)
                forced = runs.fields + self._root @ white.reshape(runs.fields.shape)
                runs = runs._replace(fields=forced).at_step(later)
            if later in observed:
                misses[observed[later]] -= runs.read(rows.take(observed[later]))
            if later == step:
                maps = runs.maps()
        combinations = conditional.combinations(innovations, innovations.kriging.solve(misses))
        return maps + conditional.states(combinations, step).maps()

    def _from_belief(self, count: int, rng: np.random.Generator) -> States:
        mean, prior = self.conditional.belief.mean, self.conditional.prior
        white = prior.draw(mean.step, prior.levels * count, rng).reshape(prior.nodes, -1, count)
        coefficients = rng.standard_normal((len(mean.coefficients), count))
        weights = self._solved.transposed_times(self._whitening.T @ white, coefficients)
        draws = States(prior, mean.step, self._root @ white, coefficients)
        return draws.plus(mean).plus(self._factor.times(-self._shrinkage @ weights))
