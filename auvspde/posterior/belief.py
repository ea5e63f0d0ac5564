"""A Gaussian at one step: the prior there, less a low-rank term for what was measured before.

A state x is u at every node and level, and the coefficients β. Its map is `u + X β`. Nothing here
changes once it is made, so beliefs can share their arrays.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from auvspde.linalg.low_rank import diagonal, quadratic_forms, spans
from auvspde.posterior.memory import Size
from auvspde.posterior.observations import Rows
from auvspde.posterior.prior import Prior
from auvspde.types import Floats, Ints

_VALUES_AT_ONCE = 2**17


class States(NamedTuple):
    """A few states at `step`. `fields` is `[K, levels, count]`, and `coefficients` `[p, count]`."""

    prior: Prior
    step: int
    fields: Floats
    coefficients: Floats

    def at_step(self, step: int) -> "States":
        """Carried on to a later step by G, with no forcing."""
        moved = self.prior.carry(self.fields.reshape(len(self.fields), -1), step - self.step)
        return self._replace(step=step, fields=moved.reshape(self.fields.shape))

    def plus(self, other: "States") -> "States":
        coefficients = self.coefficients + other.coefficients
        return self._replace(fields=self.fields + other.fields, coefficients=coefficients)

    def maps(self) -> Floats:
        """`[levels, water cells, count]`."""
        emulator = self.prior.emulator
        values = self.fields.take(emulator.water_nodes, axis=0).transpose(1, 0, 2)
        if not emulator.design.size:
            return values
        maps = emulator.design.apply(self.step, self.coefficients)
        maps += values
        return maps

    def read(self, rows: Rows) -> Floats:
        """`[rows, count]`: `H x`, for rows at this step."""
        columns = self.fields[self.prior.emulator.water_nodes[rows.cells]]
        design = self.prior.design_rows(rows)
        return (rows.weights[:, None] @ columns)[:, 0] + design @ self.coefficients


class Factor(NamedTuple):
    """U: many states at `step`, whose levels all share the horizontal patterns in `basis`.

    At level l the states are `basis @ core(l)`. Time acts on `basis` alone, so a step costs as many
    solves with many levels as with one. The core is kept in `blocks` of columns, one for each
    update, `[levels, patterns that there were then, columns]`.
    """

    prior: Prior
    step: int
    basis: Floats
    blocks: tuple[Floats, ...]
    coefficients: Floats

    @property
    def patterns(self) -> int:
        return int(self.basis.shape[1])

    @property
    def rank(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def size(self) -> Size:
        return Size(self.patterns, self.rank)

    def at_step(self, step: int, carried: Floats | None = None) -> "Factor":
        """`carried` is the first patterns at that step, if they are known."""
        known = 0 if carried is None else carried.shape[1]
        rest = self.prior.carry(self.basis[:, known:], step - self.step)
        return self._replace(
            step=step, basis=rest if carried is None else np.hstack([carried, rest])
        )

    def parts(self) -> Iterator[tuple[Floats, slice, slice]]:
        """Each block, with its patterns and its columns."""
        first = 0
        for block in self.blocks:
            yield block, slice(block.shape[1]), slice(first, first := first + block.shape[2])

    def core(self, level: int | Floats) -> Floats:
        """`[patterns, rank]` at a level, or summed over the levels by weights."""
        core = np.zeros((self.patterns, self.rank))
        for block, patterns, columns in self.parts():
            mixed = block[level] if isinstance(level, int) else np.tensordot(level, block, 1)
            core[patterns, columns] = mixed
        return core

    def amplitudes(self, weights: Floats, spare: int = 0) -> Floats:
        """`[levels, patterns + spare, count]`: the core times `[rank, count]`, and then zeros."""
        found = np.zeros((self.prior.levels, self.patterns + spare, weights.shape[1]))
        runs = spans(len(found), max(1, _VALUES_AT_ONCE // max(found[0].size, 1)))
        for block, patterns, columns in self.parts():
            for levels in runs:
                found[levels, patterns] += block[levels] @ weights[columns]
        return found

    def times(self, weights: Floats) -> States:
        """`U weights`."""
        fields = combine(self.basis, self.amplitudes(weights))
        return States(self.prior, self.step, fields, self.coefficients @ weights)

    def transposed_times(self, fields: Floats, coefficients: Floats) -> Floats:
        """`[rank, count]`: `Uᵀ x`, for the parts of some `States`."""
        seen = np.tensordot(self.basis, fields, (0, 0)).transpose(1, 0, 2)
        found = self.coefficients.T @ coefficients
        for block, patterns, columns in self.parts():
            found[columns] += np.tensordot(block, seen[:, patterns], ((0, 1), (0, 1)))
        return found

    def read(self, patterns: Floats, weights: Floats, design: Floats) -> Floats:
        """`[rows, rank]`: `H U`, from the rows' values of `basis`, their weights and `H X`."""
        values = design @ self.coefficients
        if np.array_equal(weights, np.eye(self.prior.levels)):  # one row at each level
            for block, used, columns in self.parts():
                values[:, columns] += (patterns[:, None, used] @ block)[:, 0]
            return values
        for level in np.flatnonzero(weights.any(axis=0)):
            rows = weights[:, level].nonzero()[0]
            weighted = weights[rows, level, None] * patterns[rows]
            for block, used, columns in self.parts():
                values[rows, columns] += weighted[:, used] @ block[level]
        return values

    def variances(self) -> Iterator[Floats]:
        """Each level's map of the diagonal of `U Uᵀ`."""
        emulator, beta = self.prior.emulator, slice(self.patterns, None)
        patterns = np.empty((len(emulator.water_nodes), self.patterns + emulator.design.size))
        patterns[:, : self.patterns] = self.basis[emulator.water_nodes]
        for level in range(self.prior.levels):
            patterns[:, beta] = emulator.design.level(self.step, level)
            if 2 * self.rank < self.patterns:
                yield diagonal(patterns @ np.vstack([self.core(level), self.coefficients]))
                continue
            upper = np.zeros((patterns.shape[1],) * 2)
            upper[beta, beta] = self.coefficients @ self.coefficients.T
            for block, used, columns in self.parts():
                upper[used, used] += block[level] @ block[level].T
                upper[used, beta] += block[level] @ self.coefficients[:, columns].T
            yield quadratic_forms(patterns, upper)

    def maps(self) -> Floats:
        """`[levels, water cells, rank]`."""
        emulator = self.prior.emulator
        in_water = self.basis[emulator.water_nodes]
        maps = np.array([in_water @ self.core(level) for level in range(self.prior.levels)])
        maps += emulator.design.apply(self.step, self.coefficients)
        return maps


def combine(basis: Floats, amplitudes: Floats) -> Floats:
    """`[K, levels, count]`: the fields that have `[levels, patterns, count]` of each pattern."""
    levels, patterns, count = amplitudes.shape
    unfolded = amplitudes.transpose(1, 0, 2).reshape(patterns, levels * count)
    return (basis @ unfolded).reshape(len(basis), levels, count)


class Projection(NamedTuple):
    """What a belief says of `rows`: `mean` is `H m`, `loadings` `H U`, and `design` `H X`."""

    rows: Rows
    mean: Floats
    loadings: Floats
    design: Floats

    def take(self, indices: Ints | slice) -> "Projection":
        return Projection(self.rows.take(indices), *(array[indices] for array in self[1:]))

    def followed_by(self, others: "Projection") -> "Projection":
        arrays = (np.concatenate(pair) for pair in zip(self[1:], others[1:], strict=True))
        return Projection(self.rows.followed_by(others.rows), *arrays)


class Belief(NamedTuple):
    """`x ~ N(m, Σ)` with `Σ = diag(V ⊗ P(step), I) − U Uᵀ`. `mean` is m, and `factor` U."""

    mean: States
    factor: Factor

    @classmethod
    def initial(cls, prior: Prior) -> "Belief":
        nodes, size = prior.nodes, prior.emulator.design.size
        mean = States(prior, 0, np.zeros((nodes, prior.levels, 1)), np.zeros((size, 1)))
        return cls(mean, Factor(prior, 0, np.zeros((nodes, 0)), (), np.zeros((size, 0))))

    @classmethod
    def restored(cls, prior: Prior, snapshot: dict[str, Any]) -> "Belief":
        step, (basis, blocks, coefficients) = snapshot["step"], snapshot["factor"]
        mean = States(prior, step, *snapshot["mean"])
        return cls(mean, Factor(prior, step, basis, tuple(blocks), coefficients))

    def snapshot(self) -> dict[str, Any]:
        return {"step": self.step, "mean": list(self.mean[2:]), "factor": list(self.factor[2:])}

    @property
    def prior(self) -> Prior:
        return self.mean.prior

    @property
    def step(self) -> int:
        return self.mean.step

    def project(self, rows: Rows) -> Projection:
        """No row may be earlier than this belief."""
        prior, bases = self.prior, (self.mean.fields[..., 0], self.factor.basis)
        if (rows.steps == self.step).all():
            fields, patterns = (basis[prior.emulator.water_nodes[rows.cells]] for basis in bases)
        else:
            distinct, which = rows.distinct()
            adjoint = prior.adjoint(distinct.steps, distinct.cells, self.step)
            fields, patterns = ((adjoint.T @ basis)[which] for basis in bases)
        design = prior.design_rows(rows)
        mean = (fields * rows.weights).sum(axis=1) + design @ self.mean.coefficients[:, 0]
        return Projection(rows, mean, self.factor.read(patterns, rows.weights, design), design)

    def apply(self, maps: Floats) -> Floats:
        """The covariance of the maps at this step times `[levels, water cells, count]`."""
        prior, emulator = self.prior, self.prior.emulator
        fields = np.zeros((prior.nodes, prior.levels, maps.shape[2]))
        fields[emulator.water_nodes] = maps.transpose(1, 0, 2)
        coefficients = emulator.design.transposed(self.step, maps)
        before = prior.apply(self.step, (emulator.vertical @ fields).reshape(prior.nodes, -1))
        explained = self.factor.times(-self.factor.transposed_times(fields, coefficients))
        states = States(prior, self.step, before.reshape(fields.shape), coefficients)
        return states.plus(explained).maps()
