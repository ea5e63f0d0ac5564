"""The prior as operators on states, at any step.

A state stacks the model's K nodes and the p covariate coefficients, which never change. Cells are
numbered among the water cells.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.linalg.low_rank import diagonal, significant, spans
from auvspde.types import Floats, Ints

# What may be dropped from a covariance, relative to the smallest variance that matters.
RELATIVE_TOLERANCE = 1e-9
# A sweep holds a state for each column and step; this many at most.
_STATES_IN_MEMORY = 600


class Prior:
    """Arguments named `states` are `[size, columns]`."""

    def __init__(self, emulator: Emulator, cached_steps: int = 2) -> None:
        self.emulator = emulator
        self.dynamics = emulator.dynamics
        self.nodes = self.dynamics.size
        self.size = self.nodes + emulator.site.design_at(0).shape[1]
        self.tolerance = RELATIVE_TOLERANCE * min(emulator.nugget, float(emulator.variances.min()))
        self._tail = emulator.tail
        self._cores: dict[int, Floats] = {}
        self._tail_factor = lru_cache(2)(self._compute_tail_factor)
        self.variance = lru_cache(cached_steps)(self._compute_variance)

    def lift(self, step: int, cells: Ints, weights: Floats) -> Floats:
        """The transpose of `read`: states that weigh `cells` by `weights`, `[cells, columns]`."""
        states = np.zeros((self.size, weights.shape[1]))
        np.add.at(states, self.emulator.water_nodes[cells], weights)
        states[self.nodes :] = self.emulator.site.design_at(step)[cells].T @ weights
        return states

    def read(self, step: int, states: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """What the states add to the mean field in `cells`: `u + Xβ`."""
        values = states[self.emulator.water_nodes[cells]]
        if self.size > self.nodes:
            values += self.emulator.site.design_at(step)[cells] @ states[self.nodes :]
        return values

    def propagate(self, states: Floats, transpose: bool = False) -> Floats:
        """`G states`, or `Gᵀ states`."""
        moved = self.dynamics.propagator.apply(states[: self.nodes], transpose)
        return self._with_coefficients(moved, states)

    def carry(self, states: Floats, steps: int) -> Floats:
        """`G^steps states`, in a time that hardly grows with `steps`."""
        if self._tail is None:
            decay = self.dynamics.evolution[0, 0] ** -float(steps)
            return self._with_coefficients(decay * states[: self.nodes], states)
        for _ in range(min(steps, self._tail.lag)):
            states = self.propagate(states)
        if steps <= self._tail.lag:
            return states
        moved = self._tail.carry(states[: self.nodes], steps - self._tail.lag)
        return self._with_coefficients(moved, states)

    def simulate_step(self, states: Floats, rng: np.random.Generator) -> Floats:
        """The states one step later, each with fresh forcing."""
        forced = states[: self.nodes] + self.dynamics.forcing.draw(states.shape[1], rng)
        return self.propagate(self._with_coefficients(forced, states))

    def sweep(
        self,
        first: int,
        covariance: Callable[[Floats], Floats],
        sources: Mapping[int, Floats],
        last: int,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield `t` and `Σ_s Cov(x[t], x[s]) sources[s]`, for `t` from `first` to `last`.

        `covariance` multiplies by the covariance at `first`. One pass goes back, one forward.
        """
        latest = max(sources)
        adjoint = sources[latest]
        pulled = {}
        for step in range(latest - 1, first - 1, -1):
            pulled[step] = self.propagate(adjoint, transpose=True)
            adjoint = pulled[step] + sources[step] if step in sources else pulled[step]
        states = covariance(adjoint)
        yield first, states
        for step in range(first, last):
            if step in pulled:
                forcing = self.dynamics.forcing.apply(pulled.pop(step)[: self.nodes])
                states = self._with_coefficients(states[: self.nodes] + forcing, states)
            states = self.propagate(states)
            yield step + 1, states

    def covariance(self, step: int, states: Floats) -> Floats:
        """`P states`, where P is the prior covariance at `step`."""
        if self._tail is None:
            return self._initial_covariance(states)
        lag = min(step, self._tail.lag)
        recent_only = lag == self._tail.lag
        start = self._coefficient_covariance if recent_only else self._initial_covariance
        product = np.empty_like(states)
        for span in spans(states.shape[1], max(1, _STATES_IN_MEMORY // (lag + 1))):
            for _, swept in self.sweep(step - lag, start, {step: states[:, span]}, step):
                product[:, span] = swept
        if recent_only:
            factor = self._tail_factor(step)
            product[: self.nodes] += factor @ (factor.T @ states[: self.nodes])
        return product

    def approximate_precision(self, step: int, states: Floats) -> Floats:
        """Roughly `P⁻¹ states`: it counts only the last step's forcing, where there is any."""
        u = states[: self.nodes]
        if self._tail is None or step == 0:
            return self._with_coefficients(self.dynamics.initial_precision @ u, states)
        evolution = self.dynamics.evolution
        weighted = self.dynamics.forcing_precision @ (evolution @ u)
        return self._with_coefficients(evolution.T @ weighted, states)

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """`count` states from the prior at `step`."""
        states = np.zeros((self.size, count))
        states[self.nodes :] = rng.standard_normal((self.size - self.nodes, count))
        lag = 0 if self._tail is None else min(step, self._tail.lag)
        recent_only = self._tail is not None and lag == self._tail.lag
        if not recent_only:
            states[: self.nodes] = self.dynamics.initial.draw(count, rng)
        for _ in range(lag):
            states = self.simulate_step(states, rng)
        if recent_only:
            factor = self._tail_factor(step)
            states[: self.nodes] += factor @ rng.standard_normal((factor.shape[1], count))
        return states

    def _compute_variance(self, step: int) -> Floats:
        emulator = self.emulator
        variance = emulator.variances[min(step, len(emulator.variances) - 1)]
        if self._tail is not None and step >= self._tail.lag:
            basis = self._tail.basis
            tail = np.einsum("ij,ij->i", basis @ self._core(step), basis)
            variance = variance + tail[emulator.water_nodes]
        return variance + diagonal(emulator.site.design_at(step))

    def _compute_tail_factor(self, step: int) -> Floats:
        assert self._tail is not None
        values, vectors = np.linalg.eigh(self._core(step))
        keep = values > self.tolerance
        factor = self._tail.basis @ (vectors[:, keep] * np.sqrt(values[keep]))
        return significant(factor, self.tolerance)

    def _core(self, step: int) -> Floats:
        """The tail's core, carried on from the nearest one that was asked for lately."""
        assert self._tail is not None
        known = {self._tail.lag: self._tail.start, **self._cores}
        nearest = max(earlier for earlier in known if earlier <= step)
        self._cores.pop(nearest, None)
        self._cores[step] = self._tail.advance(known[nearest], step - nearest)
        if len(self._cores) > 4:
            del self._cores[next(iter(self._cores))]
        return self._cores[step]

    def _initial_covariance(self, states: Floats) -> Floats:
        return self._with_coefficients(self.dynamics.initial.apply(states[: self.nodes]), states)

    def _coefficient_covariance(self, states: Floats) -> Floats:
        return self._with_coefficients(np.zeros_like(states[: self.nodes]), states)

    def _with_coefficients(self, u: Floats, states: Floats) -> Floats:
        return u if self.size == self.nodes else np.vstack([u, states[self.nodes :]])
