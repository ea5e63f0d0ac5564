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
    `Work` can be paused, and keeps its result for the next call. The defaults are those of an
    engine that has no idle work, and whose memory is settled when it is made.
    """

    now: int = 0
    is_exact: bool = True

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

    def filter_at(self, step: int) -> Work[object]:
        """Do the bulk of `step_ahead` at `step`. Going back to an earlier step is costly."""

    def step_ahead(self, rows: Rows) -> Joint | None:
        """`joint` from earlier steps alone, for one water column, unless they have nothing."""

    def squared_covariances(self, weights: Floats) -> Work[Floats]:
        """The map of each cell's squared covariances with all wet cells now, weighted by level."""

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

    # For `Upkeep`, which says what each is for.

    @property
    def memory_share(self) -> float:
        return 0.0

    @property
    def is_compression_due(self) -> bool:
        return False

    def check_room(self, key: Key) -> None:
        return

    def defer_compression(self) -> None:
        return

    def compression(self) -> Work[None]:
        yield from ()

    def step_change(self) -> Work[None]:
        yield from ()

    def prepare_sample(self, cells: list[int]) -> Work[None]:
        yield from ()

    def prepare_next_step(self, cells: list[int]) -> Work[None]:
        yield from ()
