"""What an engine must do. Everything else about a posterior is written once, above it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from auvspde.posterior.observations import Key, Observation, Rows
from auvspde.types import Floats
from auvspde.work import Work


class Joint(NamedTuple):
    """Of some rows of H. `with_maps` is `[levels, water cells, rows]`, if it was asked for."""

    mean: Floats
    covariance: Floats
    with_maps: Floats | None = None


class Engine(Protocol):
    """The exact posterior of the anomaly, the field minus its prior mean.

    Maps are `[levels, water cells]`, with meaningless values under the sea floor. What returns
    `Work` can be paused, and keeps its result for the next call.
    """

    now: int = 0

    @property
    def steps(self) -> range:
        """The steps that can be asked about."""

    def advance(self, step: int) -> None:
        """Make a later `step` the present."""
        self.now = step

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        """Add, replace or remove an observation of the present or an earlier step."""

    def maps(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        """The mean and variance at one step, or at several after the present."""

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each row's mean and variance."""

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        """With a `step`, also the rows' covariance with the maps at that step."""

    def coefficients(self) -> tuple[Floats, Floats]:
        """The mean and covariance of β."""

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """`[levels, water cells, count]`."""

    def snapshot(self) -> dict[str, Any]:
        """Numbers and arrays from which `restore` rebuilds a new engine's state."""

    def restore(
        self, snapshot: dict[str, Any], now: int, observations: Mapping[Key, Observation]
    ) -> None:
        """`observations` are those in the window."""
