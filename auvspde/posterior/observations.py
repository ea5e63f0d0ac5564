"""Observations `y = H x + noise`, and the rows of H. Cells are numbered among the water cells."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from auvspde.types import Floats, Ints


class Row(NamedTuple):
    """One row of H: it reads a cell at a step, with a weight for each level."""

    step: int
    cell: int
    weights: tuple[float, ...]

    @property
    def key(self) -> "Key":
        """Of the observation that a sample here belongs to."""
        return Key(self.step, self.cell, self.weights.index(max(self.weights)))


class Rows(NamedTuple):
    """Several rows of H. `weights` is `[rows, levels]`."""

    steps: Ints
    cells: Ints
    weights: Floats

    @classmethod
    def of(cls, rows: Sequence[Row], levels: int) -> "Rows":
        return cls(
            np.array([row.step for row in rows], np.int64),
            np.array([row.cell for row in rows], np.int64),
            np.array([row.weights for row in rows], float).reshape(-1, levels),
        )

    @property
    def size(self) -> int:
        return len(self.steps)

    def take(self, indices: Ints | slice) -> "Rows":
        return Rows(self.steps[indices], self.cells[indices], self.weights[indices])

    def followed_by(self, others: "Rows") -> "Rows":
        return Rows._make(np.concatenate(pair) for pair in zip(self, others, strict=True))

    def by_step(self) -> Iterator[tuple[int, Ints]]:
        """Each step, in order, and the rows that have it."""
        for step in sorted(set(self.steps.tolist())):
            yield step, (self.steps == step).nonzero()[0]

    def cell_steps(self) -> list[tuple[int, int]]:
        """Each row's `(step, cell)`."""
        return list(zip(self.steps.tolist(), self.cells.tolist(), strict=True))

    def distinct(self) -> tuple["Rows", Ints]:
        """The first row in each cell-step, and for each row which of those it shares."""
        numbers: dict[tuple[int, int], int] = {}
        first, which = list[int](), list[int]()
        for index, cell_step in enumerate(self.cell_steps()):
            if cell_step not in numbers:
                numbers[cell_step] = len(first)
                first.append(index)
            which.append(numbers[cell_step])
        return self.take(np.array(first, np.int64)), np.array(which, np.int64)


class Key(NamedTuple):
    """The samples that make one observation share a step, a cell and their nearest level."""

    step: int
    cell: int
    level: int


class Observation(NamedTuple):
    """The anomaly that `row` reads, with an error of variance `noise`."""

    row: Row
    noise: float
    anomaly: float


def put(observations: dict[Key, Observation], key: Key, observation: Observation | None) -> None:
    """None removes it."""
    if observation is None:
        observations.pop(key, None)
    else:
        observations[key] = observation


def precision_changes(old: Observation | None, new: Observation | None) -> list[tuple[Row, float]]:
    """What putting `new` in the place of `old` adds to the precision. A loss comes last."""
    if new is None:
        return [] if old is None else [(old.row, -1 / old.noise)]
    if old is None:
        return [(new.row, 1 / new.noise)]
    if old.row != new.row:
        return [(new.row, 1 / new.noise), (old.row, -1 / old.noise)]
    gain = 1 / new.noise - 1 / old.noise
    return [(new.row, gain)] if gain else []
