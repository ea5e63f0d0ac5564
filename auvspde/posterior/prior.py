"""The prior of one level, `u[t+1] = G (u[t] + w[t])`, as operators. All levels share it.

`P(t, s)` is the covariance of u between two steps, and `P(t)` at one. No such matrix is formed.
Arguments named `states` are `[K, columns]`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.linalg.low_rank import spans, unit_columns
from auvspde.posterior.memory import Recent
from auvspde.posterior.observations import Rows
from auvspde.types import Floats, Ints
from auvspde.work import Task, Work, finish

# A sweep holds a state for each column and step; this many at most.
_STATES_IN_MEMORY, _COLUMNS = 600, 64
_CACHED_VALUES, _LEAST_CACHED_COLUMNS, _EXPECTED_COLUMNS, _CACHED_CORES = 2**20, 128, 24, 4
# Work ahead may be dropped when a sample comes, so it is saved after this many cells.
_CELLS_AT_ONCE = 5
# These keep a slice of work short on a large grid.
_NODES_AT_ONCE, _CARRIED_VALUES = 512, 2**19


class PriorColumns(NamedTuple):
    """Distinct cell-steps, and as `[K, cell-steps]` each one's column of P at its own step."""

    steps: Ints
    cells: Ints
    columns: Floats

    def take(self, indices: Ints | slice) -> "PriorColumns":
        return PriorColumns(self.steps[indices], self.cells[indices], self.columns[:, indices])

    def followed_by(self, others: "PriorColumns") -> "PriorColumns":
        return PriorColumns._make(
            np.concatenate(pair, -1) for pair in zip(self, others, strict=True)
        )


class Prior:
    """`cached_steps` are asked about again and again. `working_bytes` bounds arrays of runs."""

    def __init__(
        self, emulator: Emulator, cached_steps: int = 2, working_bytes: float = math.inf
    ) -> None:
        self.emulator, self.dynamics = emulator, emulator.dynamics
        self.nodes, self.levels = self.dynamics.size, emulator.site.levels
        self.working_bytes = working_bytes
        # In a steady state P is the first step's for ever, so only `carry` needs the tail.
        self._tail = None if self.dynamics.is_steady else emulator.tail
        columns = max(_LEAST_CACHED_COLUMNS, _CACHED_VALUES // self.nodes)
        self._recent_parts = Recent[tuple[int, int], Floats](self.how_many(self.nodes, columns))
        self._expected = Recent[tuple[int, int], Floats](_EXPECTED_COLUMNS)
        self._origins = Recent[tuple[int, int], Floats](_EXPECTED_COLUMNS)
        self._cores = Recent[int, Floats](_CACHED_CORES)
        self._variances = Recent[int, Task[Floats]](cached_steps)

    def how_many(self, values: int, most: int) -> int:
        """Of things with so many `values`, how many to work on at once."""
        return max(int(min(most, self.working_bytes / (8 * max(values, 1)))), 1)

    def variance(self, step: int) -> Floats:
        """The diagonal of `P(step)` in the water cells."""
        return finish(self.work_on_variance(step))

    def work_on_variance(self, step: int) -> Work[Floats]:
        return iter(self._variances.of(step, lambda: Task(partial(self._compute_variance, step))))

    def lag(self, step: int) -> int:
        """How many earlier steps bear on `step` other than through the tail."""
        return 0 if self._tail is None else min(step, self._tail.lag)

    def carry(self, states: Floats, steps: int) -> Floats:
        """`G^steps states`, in a time that hardly grows with `steps`."""
        return finish(self.work_on_carry(states, steps))

    def work_on_carry(self, states: Floats, steps: int) -> Work[Floats]:
        most = min(max(_CARRIED_VALUES // self.nodes, _COLUMNS // 2), 2 * _COLUMNS)
        if not steps or states.shape[1] <= most:
            return self._carried(states, steps)
        moved = np.empty(states.shape)
        for run in spans(states.shape[1], most):
            moved[:, run] = self._carried(states[:, run], steps)
            yield
        return moved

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
            basis = self._tail.basis
            result += basis @ (self._core(step) @ (basis.T @ states))
        return result

    def apply_recent(self, lag: int, states: Floats) -> Floats:
        """`apply` without the tail, which is the same at every step that has this `lag`."""
        result = np.empty(states.shape)
        for run in self._runs(lag, states.shape[1]):
            result[:, run], _ = finish(self._recent(lag, states[:, run]))
        return result

    def tail_factor(self, step: int) -> Floats | None:
        """F, where `P(step)` is the recent part plus `F Fᵀ`."""
        if self._tail is None or step < self._tail.lag:
            return None
        return self._tail.factor(self._core(step), self.emulator.tolerance)

    def columns(self, step: int, cells: Sequence[int]) -> Floats:
        """`[K, cells]`: those of `P(step)`. The recent part is the dear one, and is kept."""
        if cells and all((step, cell) in self._expected for cell in cells):
            return np.array([self._expected[step, cell] for cell in cells]).T
        return finish(self._columns(step, cells))

    def expect(self, step: int, cells: list[int]) -> Work[None]:
        """Prepare for a sample in one of `cells`."""
        fresh = [cell for cell in cells if (step, cell) not in self._expected]
        for run in spans(len(fresh), _CELLS_AT_ONCE):
            columns = yield from self._columns(step, fresh[run])
            for cell, column in zip(fresh[run], columns.T, strict=True):
                self._expected.of((step, cell), column.copy)
            yield
        yield from self.work_on_variance(step)

    def columns_of(self, distinct: Rows) -> PriorColumns:
        columns = np.empty((self.nodes, distinct.size))
        for step, in_step in distinct.by_step():
            columns[:, in_step] = self.columns(step, distinct.cells[in_step].tolist())
        return PriorColumns(distinct.steps, distinct.cells, columns)

    def with_step(self, known: PriorColumns, step: int) -> Floats:
        """`[K, cell-steps]`: the covariance of u at `step` with each."""
        columns, later = np.array(known.columns), known.steps > step
        for _ in self._forward(known.steps, columns, step):
            pass
        if later.any():
            adjoint = self.adjoint(known.steps[later], known.cells[later], step)
            columns[:, later] = self.apply(step, adjoint)
        return columns

    def between(self, left: PriorColumns, right: PriorColumns) -> Floats:
        """`[left, right]`. Of each pair, the earlier is carried forward to the later."""
        forward = self._carried_to(left, right)
        backward = forward if left is right else self._carried_to(right, left)
        return np.where(left.steps[:, None] <= right.steps, forward, backward.T)

    def among(self, rows: Rows) -> Floats:
        """The whole prior's covariance, X included, for rows at one step."""
        (distinct, which), design = rows.distinct(), self.design_rows(rows)
        columns = self.columns_of(distinct).columns[self.emulator.water_nodes[rows.cells]]
        vertical = rows.weights @ self.emulator.vertical @ rows.weights.T
        return columns[:, which] * vertical + design @ design.T

    def design_rows(self, rows: Rows) -> Floats:
        """`[rows, p]`: `H X`."""
        design = self.emulator.design
        found = np.empty((rows.size, design.size))
        for step, in_step in rows.by_step() if design.size else ():
            found[in_step] = design.rows(step, rows.cells[in_step], rows.weights[in_step])
        return found

    def with_steps(self, distinct: Rows, steps: range) -> Iterator[Floats]:
        """`with_step` at each of `steps` in turn. No cell-step may be earlier than the first."""
        units = unit_columns(self.nodes, self.emulator.water_nodes[distinct.cells])
        inputs = {step: units * (distinct.steps == step) for step, _ in distinct.by_step()}
        first, adjoints = finish(self._sweep_back(steps.start, inputs))
        return self._sweep_forward(steps, self.apply(steps.start, first), adjoints)

    def with_maps(self, rows: Rows, steps: range) -> Floats:
        """`[steps, levels, water cells, rows]`: the whole prior's covariance, X included."""
        emulator, (distinct, which) = self.emulator, rows.distinct()
        design, vertical = self.design_rows(rows), (emulator.vertical @ rows.weights.T)[:, None]
        maps = np.array([emulator.design.apply(step, design.T) for step in steps])
        swept = range(distinct.steps.min(initial=steps.start), steps.stop)
        for step, states in zip(swept, self.with_steps(distinct, swept), strict=True):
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

    def _carried(self, states: Floats, steps: int) -> Floats:
        tail = self.emulator.tail
        if tail is None and steps:
            return (self.dynamics.stationary_correlation or 0.0) ** steps * states
        solves = 0 if tail is None else min(steps, tail.lag)
        for _ in range(solves):
            states = self.dynamics.propagator.apply(states)
        return states if tail is None or steps == solves else tail.carry(states, steps - solves)

    def _columns(self, step: int, cells: Sequence[int]) -> Work[Floats]:
        lag, kept = self.lag(step), self._recent_parts
        parts = {cell: kept[lag, cell] for cell in cells if (lag, cell) in kept}
        missing = [cell for cell in cells if cell not in parts]
        known = [cell for cell in missing if (lag - 1, cell) in self._origins]
        if onward := [cell for cell in known if (lag - 1, cell) in kept]:
            stores = kept, self._origins
            earlier = (np.array([store[lag - 1, cell] for cell in onward]).T for store in stores)
            parts |= yield from self._by_cell(lag, onward, self._recent_from(lag - 1, *earlier))
        missing = [cell for cell in missing if cell not in parts]
        for run in self._runs(lag, len(missing)):
            units = unit_columns(self.nodes, self.emulator.water_nodes[missing[run]])
            parts |= yield from self._by_cell(lag, missing[run], self._recent(lag, units))
        found = [kept.of((lag, cell), parts[cell].copy) for cell in cells]
        columns = np.array(found).reshape(-1, self.nodes).T
        if cells and self._tail is not None and step >= self._tail.lag:
            columns += self._tail.columns(self._core(step), self.emulator.water_nodes[list(cells)])
        return columns

    def _by_cell(
        self, lag: int, cells: list[int], work: Work[tuple[Floats, Floats]]
    ) -> Work[dict[int, Floats]]:
        """Each cell's recent part. Its origin is kept if there is a longer lag to come."""
        parts, origins = yield from work
        if self._tail is not None and lag < self._tail.lag:
            for cell, origin in zip(cells, origins.T, strict=True):
                self._origins.of((lag, cell), origin.copy)
        return dict(zip(cells, parts.T, strict=True))

    def _runs(self, lag: int, columns: int) -> list[slice]:
        most = min(_COLUMNS, _STATES_IN_MEMORY // (lag + 1))
        return spans(columns, self.how_many(self.nodes * (lag + 1), most))

    def _recent(self, lag: int, states: Floats) -> Work[tuple[Floats, Floats]]:
        """`apply_recent`, and the *origins* `(Gᵀ)^lag states`."""
        origins, adjoints = yield from self._sweep_back(0, {lag: states})
        for swept in self._sweep_forward(range(lag + 1), self._start(lag, origins), adjoints):
            parts = swept
            yield
        return parts, origins

    def _recent_from(self, lag: int, parts: Floats, origins: Floats) -> Work[tuple[Floats, Floats]]:
        """`_recent` at the next lag, in a third of the solves: only the oldest terms differ."""
        move = self.dynamics.propagator.apply
        earlier = move(origins, transpose=True)
        oldest = self._start(lag + 1, earlier) + self.dynamics.forcing.apply(earlier)
        change = move(oldest) - self._start(lag, origins)
        for _ in range(lag):
            yield
            change = move(change)
        return parts + change, earlier

    def _start(self, lag: int, origins: Floats) -> Floats:
        """`P(0) origins`, unless at this `lag` the tail has that term."""
        has_start = self._tail is None or lag < self._tail.lag
        return self.dynamics.initial.apply(origins) if has_start else np.zeros_like(origins)

    def _sweep_back(
        self, first: int, inputs: Mapping[int, Floats]
    ) -> Work[tuple[Floats, dict[int, Floats]]]:
        """How the state at `first`, and each step's forcing, bear on `Σ_s inputs[s]ᵀ u[s]`."""
        last = max(inputs)
        adjoint, adjoints = inputs[last], {}
        for step in range(last - 1, first - 1, -1):
            adjoints[step] = self.dynamics.propagator.apply(adjoint, transpose=True)
            adjoint = adjoints[step] + inputs[step] if step in inputs else adjoints[step]
            yield
        return adjoint, adjoints

    def _sweep_forward(
        self, steps: range, states: Floats, adjoints: dict[int, Floats]
    ) -> Iterator[Floats]:
        """`Σ_s P(t, s) inputs[s]` at each t of `steps`, from its value at the first."""
        yield states
        for step in steps[:-1]:
            if step in adjoints:
                states = states + self.dynamics.forcing.apply(adjoints.pop(step))
            states = self.dynamics.propagator.apply(states)
            yield states

    def _forward(self, steps: Ints, columns: Floats, last: int) -> Iterator[int]:
        """Carry `columns` on in place from their `steps`, and yield each step up to `last`."""
        for step in range(steps.min(initial=last), last + 1):
            if (earlier := steps < step).any():
                columns[:, earlier] = self.carry(columns[:, earlier], 1)
            yield step

    def _carried_to(self, earlier: PriorColumns, later: PriorColumns) -> Floats:
        """`between`, right only for the pairs that are in that order or at one step."""
        block, columns = np.zeros((len(earlier.steps), len(later.steps))), earlier.columns.copy()
        for step in self._forward(earlier.steps, columns, later.steps.max(initial=0)):
            here = later.steps == step
            block[:, here] = columns[self.emulator.water_nodes[later.cells[here]]].T
        return block

    def _compute_variance(self, step: int) -> Work[Floats]:
        variance = self.emulator.variances[self.lag(step)]
        if self._tail is None or step < self._tail.lag:
            return variance
        nodes, core, variance = self.emulator.water_nodes, self._core(step), variance.copy()
        for run in spans(len(nodes), self.how_many(2 * len(core), _NODES_AT_ONCE)):
            yield
            variance[run] += self._tail.variance(core, nodes[run])
        return variance

    def _core(self, step: int) -> Floats:
        """The tail's core, carried on from the nearest one that was asked for lately."""
        assert self._tail is not None
        known = {self._tail.lag: self._tail.start, **self._cores}
        nearest = max(earlier for earlier in known if earlier <= step)
        return self._cores.of(step, partial(self._tail.advance, known[nearest], step - nearest))
