"""The prior of one level, `u[t+1] = G (u[t] + w[t])`, as operators. All levels share it.

`P(t, s)` is the covariance of u between two steps, and `P(t)` at one. No such matrix is formed.
Arguments named `states` are `[K, columns]`.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.linalg.low_rank import spans, unit_columns
from auvspde.posterior.observations import Rows
from auvspde.types import Floats, Ints

# A sweep holds a state for each column and step; this many at most.
_STATES_IN_MEMORY, _COLUMNS = 600, 64
_CACHED_VALUES, _LEAST_CACHED_COLUMNS, _CACHED_CORES = 2**20, 128, 4
# From this many columns on, it pays to look for them at an earlier step.
_MANY_COLUMNS = 16


class Sources(NamedTuple):
    """Distinct cell-steps, and as `[K, cell-steps]` each one's column of P at its own step."""

    steps: Ints
    cells: Ints
    columns: Floats

    def take(self, indices: Ints | slice) -> "Sources":
        return Sources(self.steps[indices], self.cells[indices], self.columns[:, indices])

    def followed_by(self, others: "Sources") -> "Sources":
        return Sources._make(np.concatenate(pair, -1) for pair in zip(self, others, strict=True))


class Prior:
    """`cached_steps` is how many steps are asked about again and again."""

    def __init__(self, emulator: Emulator, cached_steps: int = 2) -> None:
        self.emulator, self.dynamics = emulator, emulator.dynamics
        self.nodes, self.levels = self.dynamics.size, emulator.site.levels
        self._tail = emulator.tail
        self._cores: OrderedDict[int, Floats] = OrderedDict()
        self._recent: OrderedDict[tuple[int, int], Floats] = OrderedDict()
        self.variance = lru_cache(cached_steps)(self._compute_variance)
        """The diagonal of `P(step)` in the water cells."""

    def lag(self, step: int) -> int:
        """How many earlier steps bear on `step` other than through the tail."""
        return 0 if self._tail is None else min(step, self._tail.lag)

    def carry(self, states: Floats, steps: int) -> Floats:
        """`G^steps states`, in a time that hardly grows with `steps`."""
        if self._tail is None and steps:
            return (self.dynamics.stationary_correlation or 0.0) ** steps * states
        if steps and states.shape[1] > 2 * _COLUMNS:
            moved = np.empty(states.shape)
            for run in spans(states.shape[1], 2 * _COLUMNS):
                moved[:, run] = self.carry(states[:, run], steps)
            return moved
        for _ in range(self.lag(steps)):
            states = self.dynamics.propagator.apply(states)
        if self._tail is None or steps <= self._tail.lag:
            return states
        return self._tail.carry(states, steps - self._tail.lag)

    def adjoint(self, steps: Ints, cells: Ints, first: int) -> Floats:
        """`(Gᵀ)^(step − first) e_cell`: how the state at `first` bears on each cell-step."""
        states = unit_columns(self.nodes, self.emulator.water_nodes[cells])
        for step in range(steps.max(initial=first), first, -1):
            later = steps >= step
            states[:, later] = self.dynamics.propagator.apply(states[:, later], transpose=True)
        return states

    def apply(self, step: int, states: Floats) -> Floats:
        """`P(step) states`."""
        result = self.apply_recent(self.lag(step), states)
        if self._tail is not None and step >= self._tail.lag:
            result += self._apply_tail(step, self._tail.basis.T @ states)
        return result

    def apply_recent(self, lag: int, states: Floats) -> Floats:
        """`apply` without the tail, which is the same at every step that has this `lag`."""
        return self._apply_between(0, lag, states)

    def tail_factor(self, step: int) -> Floats | None:
        """F, where `P(step)` is the recent part plus `F Fᵀ`."""
        if self._tail is None or step < self._tail.lag:
            return None
        return self._tail.factor(self._core(step), self.emulator.tolerance)

    def columns(self, step: int, cells: Sequence[int]) -> Floats:
        """`[K, cells]`: those of `P(step)`. The recent part is the dear one, and is kept."""
        lag, nodes = self.lag(step), self.emulator.water_nodes
        if missing := [cell for cell in cells if (lag, cell) not in self._recent]:
            fresh = self._recent_columns(lag, missing)
            self._recent |= {(lag, cell): fresh[:, at].copy() for at, cell in enumerate(missing)}
        columns = np.array([self._recent[lag, cell] for cell in cells]).reshape(-1, self.nodes).T
        for cell in cells:
            self._recent.move_to_end((lag, cell))
        while len(self._recent) > max(_LEAST_CACHED_COLUMNS, _CACHED_VALUES // self.nodes):
            self._recent.popitem(last=False)
        if cells and self._tail is not None and step >= self._tail.lag:
            columns += self._apply_tail(step, self._tail.basis[nodes[list(cells)]].T)
        return columns

    def with_step(self, sources: Sources, step: int) -> Floats:
        """`[K, sources]`: the covariance of u at `step` with each source."""
        columns, later = np.array(sources.columns), sources.steps > step
        for _ in self._forward(sources.steps, columns, step):
            pass
        if later.any():
            adjoint = self.adjoint(sources.steps[later], sources.cells[later], step)
            columns[:, later] = self.apply(step, adjoint)
        return columns

    def between(self, left: Sources, right: Sources) -> Floats:
        """`[left, right]`. Of each pair, the earlier is carried forward to the later."""
        forward = self._carried_to(left, right)
        backward = forward if left is right else self._carried_to(right, left)
        return np.where(left.steps[:, None] <= right.steps, forward, backward.T)

    def design_rows(self, rows: Rows) -> Floats:
        """`[rows, p]`: `H X`."""
        design = self.emulator.design
        found = np.empty((rows.size, design.size))
        for step, at in rows.by_step() if design.size else ():
            found[at] = design.rows(step, rows.cells[at], rows.weights[at])
        return found

    def with_maps(self, rows: Rows, steps: range) -> Floats:
        """`[steps, levels, water cells, rows]`: the whole prior's covariance, X included."""
        emulator, (distinct, which) = self.emulator, rows.distinct()
        design, vertical = self.design_rows(rows), (emulator.vertical @ rows.weights.T)[:, None]
        maps = np.array([emulator.design.apply(step, design.T) for step in steps])
        units = unit_columns(self.nodes, emulator.water_nodes[distinct.cells])
        sources = {step: units * (distinct.steps == step) for step, _ in distinct.by_step()}
        swept = range(min([steps.start, *sources]), steps.stop)
        start = partial(self.apply, swept.start)
        for step, states in zip(swept, self._sweep(swept, start, sources), strict=True):
            if step in steps:
                maps[step - steps.start] += vertical * states[emulator.water_nodes][:, which]
        return maps

    def approximate_precision(self, step: int, states: Floats) -> Floats:
        """Roughly `P(step)⁻¹ states`: it counts only the last step's forcing, if there is any."""
        if self.lag(step) == 0:
            return self.dynamics.initial_precision @ states
        evolution = self.dynamics.evolution
        return evolution.T @ (self.dynamics.forcing_precision @ (evolution @ states))

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """`count` states at `step`."""
        has_start = self._tail is None or step < self._tail.lag
        states = np.zeros((self.nodes, count))
        if has_start:
            states = self.dynamics.initial.draw(count, rng)
        for _ in range(self.lag(step)):
            states = self.dynamics.propagator.apply(states + self.dynamics.forcing.draw(count, rng))
        if self._tail is not None and not has_start:
            # The symmetric root, so that a seed's draws do not hang on rounding in the core.
            values, vectors = np.linalg.eigh(self._core(step))
            root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
            states += self._tail.basis @ (root @ rng.standard_normal((len(root), count)))
        return states

    def _apply_between(self, skipped: int, lag: int, states: Floats) -> Floats:
        """`apply_recent`, for states that the adjoint has already taken `skipped` steps back.

        The result is as many steps short of the end, and has none of their forcing.
        """
        has_start, last = self._tail is None or lag < self._tail.lag, lag - skipped
        start = self.dynamics.initial.apply if has_start else np.zeros_like
        result = np.empty(states.shape)
        for run in spans(states.shape[1], max(1, min(_COLUMNS, _STATES_IN_MEMORY // (last + 1)))):
            for swept in self._sweep(range(last + 1), start, {last: states[:, run]}):
                final = swept
            result[:, run] = final
        return result

    def _recent_columns(self, lag: int, cells: list[int]) -> Floats:
        """A planner asks about the same cells at several steps, which share most of their forcing.

        `P(s + k) = P(s) + Gˢ (P(k) − P(0)) Gˢᵀ` spares the s dearest solves.
        """
        lags = range(1, lag) if len(cells) >= _MANY_COLUMNS else ()
        known = max((at for at in lags if all((at, c) in self._recent for c in cells)), default=0)
        states = self.adjoint(np.full(len(cells), known), np.array(cells), 0)
        if not known:
            return self.apply_recent(lag, states)
        change = self._apply_between(known, lag, states) - self.dynamics.initial.apply(states)
        return np.array([self._recent[known, cell] for cell in cells]).T + self.carry(change, known)

    def _sweep(
        self, steps: range, start: Callable[[Floats], Floats], sources: Mapping[int, Floats]
    ) -> Iterator[Floats]:
        """`Σ_s P(t, s) sources[s]` at each t of `steps`. `start` applies the first step's P."""
        move, last = self.dynamics.propagator.apply, max(sources)
        adjoint, adjoints = sources[last], {}
        for step in range(last - 1, steps.start - 1, -1):
            adjoints[step] = move(adjoint, transpose=True)
            adjoint = adjoints[step] + sources[step] if step in sources else adjoints[step]
        states = start(adjoint)
        yield states
        for step in steps[:-1]:
            if step in adjoints:
                states = states + self.dynamics.forcing.apply(adjoints.pop(step))
            states = move(states)
            yield states

    def _forward(self, steps: Ints, columns: Floats, last: int) -> Iterator[int]:
        """Carry `columns` on in place from their `steps`, and yield each step up to `last`."""
        for step in range(steps.min(initial=last), last + 1):
            if (earlier := steps < step).any():
                columns[:, earlier] = self.carry(columns[:, earlier], 1)
            yield step

    def _carried_to(self, sources: Sources, targets: Sources) -> Floats:
        """`between`, right only where the source is not later than the target."""
        block, columns = np.zeros((len(sources.steps), len(targets.steps))), sources.columns.copy()
        for step in self._forward(sources.steps, columns, targets.steps.max(initial=0)):
            here = targets.steps == step
            block[:, here] = columns[self.emulator.water_nodes[targets.cells[here]]].T
        return block

    def _apply_tail(self, step: int, patterns: Floats) -> Floats:
        assert self._tail is not None
        return self._tail.basis @ (self._core(step) @ patterns)

    def _compute_variance(self, step: int) -> Floats:
        variance = self.emulator.variances[self.lag(step)]
        if self._tail is None or step < self._tail.lag:
            return variance
        return variance + self._tail.variance(self._core(step), self.emulator.water_nodes)

    def _core(self, step: int) -> Floats:
        """The tail's core, carried on from the nearest one that was asked for lately."""
        assert self._tail is not None
        if step not in self._cores:
            known = {self._tail.lag: self._tail.start, **self._cores}
            nearest = max(earlier for earlier in known if earlier <= step)
            self._cores[step] = self._tail.advance(known[nearest], step - nearest)
        self._cores.move_to_end(step)
        if len(self._cores) > _CACHED_CORES:
            self._cores.popitem(last=False)
        return self._cores[step]
