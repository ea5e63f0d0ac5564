"""What an engine must do. Everything else about a posterior is written once, above it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from auvspde.types import Floats, Ints


class Spot(NamedTuple):
    """A cell-step; `cell` is numbered among the water cells."""

    step: int
    cell: int


class Evidence(NamedTuple):
    """What a sample adds at its spot: to `1 / noise`, and to `anomaly / noise`."""

    precision: float
    information: float

    def gains(self, mean: float, variance: float) -> tuple[float, float]:
        """With c the spot's covariance column: `mean += g₀ c` and `covariance −= g₁ c cᵀ`."""
        damping = 1 + self.precision * variance
        return (self.information - self.precision * mean) / damping, self.precision / damping


class Engine(Protocol):
    """The exact posterior of the anomaly, the field minus its prior mean, in the water cells."""

    @property
    def steps(self) -> range:
        """The steps that can be asked about."""

    def advance(self, step: int) -> None:
        """Make a later `step` the present."""

    def assimilate(self, spot: Spot, evidence: Evidence) -> None:
        """Take in evidence about the present or an earlier step."""

    def mean(self, step: int) -> Floats: ...

    def variance(self, step: int) -> Floats: ...

    def covariance(self, spots: Sequence[Spot], steps: Sequence[int]) -> Floats:
        """`[steps, water cells, spots]`."""

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """`[water cells, count]`."""

    def snapshot(self) -> dict[str, Any]:
        """Numbers and arrays from which `restore` rebuilds a new engine's state."""

    def restore(self, snapshot: dict[str, Any]) -> None: ...


def by_step(spots: Sequence[Spot]) -> dict[int, tuple[Ints, Ints]]:
    """For each step among `spots`: their positions in the list, and their cells."""
    steps, cells = np.array(spots, dtype=np.int64).reshape(-1, 2).T
    return {
        int(step): (np.flatnonzero(steps == step), cells[steps == step])
        for step in np.unique(steps)
    }
