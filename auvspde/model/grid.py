"""A regular grid: the area of interest, its water mask and the buffer around it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from auvspde.errors import InputError
from auvspde.types import Bools, Floats, Ints

Boundary = Literal["no-flow", "dirichlet", "periodic"]

MAX_CELLS = 250_000


@dataclass(frozen=True, eq=False)
class Grid:
    """`nx × ny` cells of `dx × dy`, with cell `[0, 0]` centred on `(x0, y0)`.

    `water` is `[ny, nx]`; a coast carries on straight through the buffer. The unknowns of a
    model, its *nodes*, are the water cells, buffer included, in row-major order.
    """

    nx: int
    ny: int
    dx: float = 1.0
    dy: float = 1.0
    buffer: int = 0
    boundary: Boundary = "no-flow"
    water: Bools | None = None
    x0: float = 0.0
    y0: float = 0.0

    def __post_init__(self) -> None:
        if min(self.nx, self.ny) < 2 or self.buffer < 0:
            raise InputError("a grid needs at least 2 × 2 cells and a buffer of 0 or more")
        if (self.nx + 2 * self.buffer) * (self.ny + 2 * self.buffer) > MAX_CELLS:
            raise InputError(f"the grid has more than {MAX_CELLS:,} cells, buffer included")
        if not (0 < self.dx < np.inf and 0 < self.dy < np.inf):
            raise InputError("cell sizes must be positive")
        if self.boundary not in get_args(Boundary):
            raise InputError(f"the boundary must be one of {', '.join(get_args(Boundary))}")
        if self.water is not None and np.shape(self.water) != (self.ny, self.nx):
            raise InputError(
                f"the water mask is {np.shape(self.water)}, not [ny, nx] = {(self.ny, self.nx)}"
            )
        if self.water is not None and not np.any(self.water):
            raise InputError("the water mask holds no water")

    @property
    def cell_area(self) -> float:
        """`dx · dy`."""
        return self.dx * self.dy

    @property
    def x(self) -> Floats:
        """`[nx]`: the cells' centres along x, without the buffer."""
        return self.x0 + self.dx * np.arange(self.nx, dtype=float)

    @property
    def y(self) -> Floats:
        """`[ny]`: the cells' centres along y, without the buffer."""
        return self.y0 + self.dy * np.arange(self.ny, dtype=float)

    @cached_property
    def padded_nodes(self) -> Ints:
        """Node of each cell, buffer included, or -1 on land."""
        water = np.ones((self.ny, self.nx), bool) if self.water is None else self.water
        padded = np.pad(np.asarray(water, bool), self.buffer, mode="edge")
        return np.where(padded, np.cumsum(padded).reshape(padded.shape) - 1, -1)

    @property
    def nodes(self) -> Ints:
        """Node of each cell of the area of interest, `[ny, nx]`, or -1 on land."""
        b = self.buffer
        return self.padded_nodes[b : b + self.ny, b : b + self.nx]

    @property
    def size(self) -> int:
        """The number of nodes, K."""
        return int(self.padded_nodes.max()) + 1

    @cached_property
    def centres(self) -> Floats:
        """`[K, 2]` positions of the nodes as fractional `(ix, iy)`; negative in the buffer."""
        rows, columns = np.nonzero(self.padded_nodes >= 0)
        return (np.column_stack([columns, rows]) - self.buffer).astype(float)

    def taper(self, points: Floats) -> Floats:
        """Returns weights: 1 in the area of interest, falling linearly to 0 across the buffer."""
        if self.buffer == 0 or self.boundary == "periodic":
            return np.ones(len(points))
        outside = np.maximum(-0.5 - points, points - (np.array([self.nx, self.ny]) - 0.5))
        return np.clip(1 - outside.max(axis=1) / self.buffer, 0, 1)
