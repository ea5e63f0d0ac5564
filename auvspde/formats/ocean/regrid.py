"""Values on one smooth grid, carried to the cells of another."""

import itertools
import math

import numpy as np
import scipy  # It loads ndimage and spatial on first use, which spares most commands the time.
import scipy.sparse as sp

from auvspde.emulator.georeference import EARTH_RADIUS_METRES, invert_bilinear, unit_vectors
from auvspde.formats.ocean.positions import Positions
from auvspde.types import Bools, Floats

# A grid reaches half a cell past its outer centres; staggered ones end exactly there.
_REACH = 0.55
_MOST_SAMPLES = 8


def common_points(source: Positions, target: Positions) -> tuple[Floats, Floats] | None:
    """Both grids as `[ny, nx, 3]` metres in one space, which has no seam and no pole."""
    if source.degrees and target.degrees:
        return _on_sphere(*source.degrees), _on_sphere(*target.degrees)
    if source.metres and target.metres:
        return _on_plane(*source.metres), _on_plane(*target.metres)
    return None


def _on_sphere(lat: Floats, lon: Floats) -> Floats:
    return EARTH_RADIUS_METRES * unit_vectors(lat, lon)


def _on_plane(x: Floats, y: Floats) -> Floats:
    return np.stack([x, y, np.zeros_like(x)], axis=-1)


def window_around(source: Floats, target: Floats) -> tuple[slice, slice]:
    """The rows and columns of `source` that are needed for `target`."""
    rows, columns = _nearest(source, target)
    size = max(np.linalg.norm(np.diff(target, axis=axis), axis=-1).max() for axis in (0, 1))
    gaps = np.linalg.norm(np.diff(source[rows.min() : rows.max() + 1], axis=1), axis=-1)
    gaps = gaps[gaps > 0]
    margin = 2 + (math.ceil(size / np.median(gaps)) if len(gaps) else 0)
    down, along = (
        slice(max(at.min() - margin, 0), at.max() + margin + 1) for at in (rows, columns)
    )
    return down, along


def _nearest(source: Floats, target: Floats) -> tuple[np.ndarray, ...]:
    # Only points this close to the target's middle can be nearest, and a global grid has millions.
    middle = target.mean(axis=(0, 1))
    away = np.sqrt(sum((source[..., axis] - middle[axis]) ** 2 for axis in range(3)))
    known = np.flatnonzero(
        away <= np.nanmin(away) + 2 * np.linalg.norm(target - middle, axis=-1).max()
    )
    tree = scipy.spatial.cKDTree(
        source.reshape(-1, 3)[known], balanced_tree=False, compact_nodes=False
    )
    return np.unravel_index(known[tree.query(target)[1]], source.shape[:2])


class Regridder:
    """Bilinear, over the source cells that have a value; a finer source is averaged over each cell.

    `covered` marks the target cells inside the source. The others get the nearest edge's values.
    """

    def __init__(self, source: Floats, target: Floats) -> None:
        self._shape, size = target.shape[:2], np.array(source.shape[:2])[:, None, None]
        at = _fractional_indices(source, target)
        self.covered: Bools = np.asarray(((at >= -_REACH) & (at <= size - 1 + _REACH)).all(axis=0))
        # Far outside, or beside the grid on the globe's other side, the indices mean nothing.
        self.covered &= self._misses(source, target, at) < 1
        steps = np.array(np.gradient(at, axis=(1, 2)))
        offsets = []
        for rows, columns in steps:
            ratio = np.median(np.hypot(rows, columns)[self.covered]) if self.covered.any() else 1
            count = min(max(round(ratio), 1), _MOST_SAMPLES)
            offsets.append((np.arange(count) + 0.5) / count - 0.5)
        self._weights = sum(
            _bilinear(at + self.covered * (down * steps[0] + along * steps[1]), source.shape[:2])
            for down, along in itertools.product(*offsets)
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`[..., ny, nx]` on the source to the same on the target; NaN with no value near."""
        flat = values.reshape(-1, math.prod(values.shape[-2:])).T
        known = np.isfinite(flat)
        total, weight = self._weights @ np.where(known, flat, 0), self._weights @ known
        # Rounding gives a sliver of weight to the neighbours of a cell that is hit exactly.
        result = total / np.where(weight > 1e-3, weight, np.nan)
        return result.T.reshape(*values.shape[:-2], *self._shape)

    @staticmethod
    def _misses(source: Floats, target: Floats, at: Floats) -> Floats:
        """From each target to the source's point at `at`, in the source's cell diagonals."""
        diagonals: Floats = np.array(np.gradient(source, axis=(0, 1))).sum(axis=0)
        misses = np.linalg.norm(target - _sample(source, at), axis=-1)
        return misses / np.linalg.norm(_sample(diagonals, at), axis=-1)


def _sample(grid: Floats, at: Floats) -> Floats:
    parts = np.moveaxis(grid, -1, 0)
    return np.stack(
        [scipy.ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in parts], -1
    )


def _fractional_indices(source: Floats, target: Floats) -> Floats:
    """`[2, ny, nx]`: row and column in `source`, found in the plane that best fits `target`."""
    middle = target.mean(axis=(0, 1))
    axes = np.linalg.svd((target - middle).reshape(-1, 3), full_matrices=False)[2]
    grid, points = ((at - middle) @ (axes[0] + 1j * axes[1]) for at in (source, target))
    # Off the edge, since a grid's last row may be a pole, where it has no direction.
    rows, columns = (
        np.clip(at, 0.5, size - 1.5).ravel().tolist()
        for at, size in zip(_nearest(source, target), grid.shape, strict=True)
    )
    starts = zip(points.ravel().tolist(), columns, rows, strict=True)
    found = [invert_bilinear(grid, point, u, v)[::-1] for point, u, v in starts]
    return np.transpose(found).reshape(2, *points.shape)


def _bilinear(at: Floats, shape: tuple[int, ...]) -> sp.csr_matrix:
    last = np.array(shape)[:, None] - 1
    inside = np.clip(at.reshape(2, -1), 0, last)
    corner = np.minimum(inside.astype(int), last - 1)
    share, cells = inside - corner, np.arange(inside.shape[1])
    return sum(
        sp.csr_matrix(
            (
                abs(1 - down - share[0]) * abs(1 - along - share[1]),
                (cells, (corner[0] + down) * shape[1] + corner[1] + along),
            ),
            (len(cells), math.prod(shape)),
        )
        for down, along in itertools.product((0, 1), repeat=2)
    )
