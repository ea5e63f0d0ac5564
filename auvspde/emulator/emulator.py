"""Everything the vehicle needs to know about a site before it measures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from auvspde.emulator.design import Bias, Design, level_root
from auvspde.emulator.site import Site
from auvspde.emulator.tail import Tail
from auvspde.errors import InputError
from auvspde.linalg.low_rank import diagonal
from auvspde.model.dynamics import Dynamics
from auvspde.types import Bools, Floats, Ints

MAX_STEP = 10**9
# What may be dropped from a covariance, relative to the smallest variance that matters.
RELATIVE_TOLERANCE = 1e-9
# An unstable model is followed until its variance has grown this much; then digits run out.
_MAX_GROWTH = 1e8


@dataclass(frozen=True, eq=False)
class Emulator:
    """A prior for one site. Make one with `prepare` or `load_emulator`.

    `nodes` is `[ny, nx]`: each water cell's unknown in `dynamics`. `variances` is
    `[lag + 1, water cells]`: the variance of u at each step before the tail's lag, then the share
    that the last `lag` steps' forcing has at any later step. A stationary model has one row and no
    tail. `coefficients` (maps to draw) and `provenance` only describe the emulator. `checksum`
    identifies the file that it was read from.

    With levels, `vertical_covariance` is V: the covariance between two levels is V's entry times
    that of u. `squares` is `[lag + 1, masks, water cells]`: like `variances`, but each cell's
    squared covariances summed over each wet mask. It only makes `information` quick.

    Unless it `has_mean`, the site's mean is zero, and the first sample stands in for it. Unless it
    `has_scale`, its variances have no units, and only `variance_scale` gives them some.
    """

    site: Site
    dynamics: Dynamics
    nodes: Ints
    nugget: float
    variances: Floats
    tail: Tail | None
    coefficients: Mapping[str, Floats] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    checksum: str | None = None
    vertical_covariance: Floats | None = None
    bias: Bias | None = None
    squares: Floats | None = None
    has_mean: bool = True
    has_scale: bool = True

    def __post_init__(self) -> None:
        check_parts(self.site, self.dynamics, self.nodes, self.nugget)
        if self.tail is None and self.dynamics.stationary_correlation is None:
            raise InputError("a model that is not stationary needs a tail")
        if self.tail is not None and len(self.tail.basis) != self.dynamics.size:
            raise InputError("the tail does not fit the model")
        rows = 1 if self.tail is None else self.tail.lag + 1
        if self.variances.shape != (rows, len(self.water_nodes)):
            raise InputError("the prior variances do not fit the model")
        if not ((self.variances > 0) & (self.variances < math.inf)).all():
            raise InputError("the prior variances must be positive and finite")
        if any(maps.shape[-2:] != self.site.shape for maps in self.coefficients.values()):
            raise InputError("the coefficient maps do not fit the grid")
        if (self.site.depths is None) != (self.vertical_covariance is None):
            raise InputError("a site with levels, and no other, has a vertical covariance")
        _ = self.vertical_root, self.design
        if self.squares is not None:
            fits = self.squares.shape == (rows, len(self.floors[0]), len(self.water_nodes))
            if not (fits and np.isfinite(self.squares).all()):
                raise InputError("the squared covariances do not fit the model")

    @cached_property
    def vertical(self) -> Floats:
        """V, which is `[[1]]` for one layer."""
        return np.ones((1, 1)) if self.vertical_covariance is None else self.vertical_covariance

    @cached_property
    def vertical_root(self) -> Floats:
        """A square root of V, the covariance between levels."""
        return level_root(self.vertical, self.site, "the vertical covariance")

    @cached_property
    def level_nuggets(self) -> Floats:
        """The nugget at each level, which grows with that level's variance."""
        return self.nugget * self.vertical.diagonal()

    @cached_property
    def design(self) -> Design:
        """How the covariates and bias terms enter the field."""
        return Design(self.site, self.bias)

    @cached_property
    def floors(self) -> tuple[Bools, Ints]:
        """The site's `wet_masks`."""
        return wet_masks(self.site)

    @cached_property
    def water_nodes(self) -> Ints:
        """`[water cells]`: each one's node in the model."""
        return self.nodes[self.site.water]

    @property
    def last_step(self) -> int:
        """The last step that can be computed exactly: near only for an unstable model."""
        if self.tail is None or self.tail.radius <= 1:
            return MAX_STEP
        return min(MAX_STEP, int(math.log(_MAX_GROWTH) / (2 * math.log(self.tail.radius))))

    def prior_variance(self, step: int) -> Floats:
        """Returns the map of the prior's variance, with bias and covariates but no nugget."""
        if not 0 <= step <= self.last_step:
            raise InputError(f"step {step} is not 0 to {self.last_step}")
        factor = None
        if self.tail is not None and step >= self.tail.lag:
            core = self.tail.advance(self.tail.start, step - self.tail.lag)
            factor = self.tail.factor(core, self.tolerance)
        variance = self.level_covariances(step, self.horizontal_variance(step, factor))
        return self.site.levels_to_map(variance)

    @cached_property
    def tolerance(self) -> float:
        """What may be dropped from a covariance of u."""
        return RELATIVE_TOLERANCE * min(self.nugget, float(self.variances.min()))

    def horizontal_variance(self, step: int, tail_factor: Floats | None) -> Floats:
        """Returns the variance of u in the water cells, given any tail's factor at `step`."""
        variance = self.variances[min(step, len(self.variances) - 1)]
        if tail_factor is None:
            return variance
        return variance + diagonal(tail_factor)[self.water_nodes]

    def level_covariances(self, step: int, horizontal: Floats, offset: int = 0) -> Floats:
        """Returns `[levels − offset, water cells]`: prior covariances with `offset` levels down."""
        anomaly = np.diagonal(self.vertical, offset)[:, None] * horizontal
        return anomaly + self.design.covariance(step, offset)


def wet_masks(site: Site) -> tuple[Bools, Ints]:
    """`[masks, water cells]`, the different sets of wet cells, and which one each level has."""
    # Each level's set lies within the one above, so its size identifies it.
    _, first, which = np.unique(-site.wet_levels.sum(axis=1), True, True)
    return site.wet_levels[first], which


def check_parts(site: Site, dynamics: Dynamics, nodes: Ints, nugget: float) -> None:
    """Refuse parts that do not make an emulator together."""
    if not 0 < nugget < math.inf:
        raise InputError("the nugget must be a positive variance")
    if nodes.shape != site.shape:
        raise InputError(f"the model's grid is {nodes.shape}, but the site's is {site.shape}")
    used = nodes[site.water]
    if used.min() < 0 or used.max() >= dynamics.size or len(np.unique(used)) < len(used):
        raise InputError("some water cell of the site has no unknown of its own in the model")
    # Factorizing is the test of positive definiteness.
    _ = dynamics.initial, dynamics.forcing, dynamics.propagator
