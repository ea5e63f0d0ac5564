"""The terms whose coefficients are learned at sea: covariates, and the ocean model's bias."""

import math
from dataclasses import dataclass

import numpy as np

from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bias:
    """How wrong the mean may be.

    `profile_covariance` is `[levels, levels]`, of an offset at each level. `slope_sd` is the
    deviation of one factor on the mean's horizontal pattern: the mean less its level's average.
    """

    profile_covariance: Floats
    slope_sd: float

    def __post_init__(self) -> None:
        if not 0 <= self.slope_sd < math.inf:
            raise InputError("the bias's slope_sd must be 0 or more")


class Design:
    """X, scaled so that its `size` coefficients β are standard normal.

    Its columns are the covariates, then with a bias the profile's and the slope's.
    """

    def __init__(self, site: Site, bias: Bias | None) -> None:
        self._site, self._bias = site, bias
        cells = site.wet_levels.shape[1]
        self._profile = np.zeros((site.levels, 0))
        self._patterns = np.zeros((1, site.levels, cells, 0))
        if bias is not None:
            self._profile = level_root(bias.profile_covariance, site, "the profile's covariance")
            self._patterns = bias.slope_sd * horizontal_patterns(site)[..., None]
        self.bounds = np.concatenate(
            [
                site.design_bounds,
                abs(self._profile).max(axis=0),
                abs(self._patterns).max(axis=(0, 1, 2)),
            ]
        )
        """The most that each coefficient can add to a cell, or 1 if that is nothing."""
        self.bounds[self.bounds == 0] = 1
        self.size = len(self.bounds)

    def level(self, step: int, level: int) -> Floats:
        """`[water cells, size]`."""
        covariates, pattern = self._at(step)
        profile = np.broadcast_to(self._profile[level], (len(covariates), self._profile.shape[1]))
        return np.hstack([covariates, profile, pattern[level]])

    def rows(self, step: int, cells: Ints, weights: Floats) -> Floats:
        """`[cells, size]`, between levels by `weights`, `[cells, levels]`, whose rows sum to 1."""
        covariates, pattern = self._at(step)
        slopes = np.einsum("cl,lcs->cs", weights, pattern[:, cells])
        return np.hstack([covariates[cells], weights @ self._profile, slopes])

    def apply(self, step: int, coefficients: Floats) -> Floats:
        """`X β` as `[levels, water cells, columns]`, for `[size, columns]`."""
        covariates, pattern = self._at(step)
        first, last = covariates.shape[1], covariates.shape[1] + self._profile.shape[1]
        # With the columns outermost, numpy's inner loops run along the cells.
        if self._bias is None:
            values = np.repeat((coefficients.T @ covariates.T)[:, None], len(pattern), axis=1)
            return values.transpose(1, 2, 0)
        values = coefficients[last, :, None, None] * pattern[..., 0]
        values += (self._profile @ coefficients[first:last]).T[..., None]
        if first:
            values += (covariates @ coefficients[:first]).T[:, None]
        return values.transpose(1, 2, 0)

    def transposed(self, step: int, values: Floats) -> Floats:
        """`Xᵀ values`: the transpose of `apply`."""
        covariates, pattern = self._at(step)
        slopes = np.tensordot(pattern, values, ((0, 1), (0, 1)))
        return np.vstack(
            [covariates.T @ values.sum(axis=0), self._profile.T @ values.sum(axis=1), slopes]
        )

    def covariance(self, step: int, offset: int) -> Floats:
        """`[levels − offset, water cells]`: of `X β` at each level and `offset` levels down."""
        covariates, pattern = self._at(step)
        upper = slice(len(pattern) - offset)
        profile = np.diagonal(self._profile @ self._profile.T, offset)[:, None]
        return (covariates**2).sum(axis=1) + profile + (pattern[upper] * pattern[offset:]).sum(2)

    def bias_reader(self) -> Floats:
        """`[levels + 1, size]`: from β to each level's offset, and then the slope."""
        assert self._bias is not None
        reader = np.zeros((len(self._profile) + 1, self.size))
        reader[:-1, -1 - len(self._profile) : -1] = self._profile
        reader[-1, -1] = self._bias.slope_sd
        return reader

    def _at(self, step: int) -> tuple[Floats, Floats]:
        return self._site.design_at(step), self._site.at_step(self._patterns, step)


def horizontal_patterns(site: Site) -> Floats:
    """`[slices, levels, water cells]`: the mean less its level's average; zero under the floor."""
    means, wet = site.mean_series, site.wet_levels
    # Which hour a step has depends on the clock, and setting the clock must not change X.
    if site.mean_times is not None:
        means = np.array([means.mean(axis=0)], float)
    averages: Floats = means.sum(axis=2, keepdims=True) / wet.sum(axis=1, keepdims=True)
    return np.array(wet * (means - averages), dtype=np.float64)


def level_root(covariance: Floats, site: Site, name: str) -> np.ndarray:
    """The Cholesky factor of a covariance between levels. `name` labels it in errors."""
    if covariance.shape != (site.levels, site.levels):
        raise InputError(f"{name} is {covariance.shape}, not [nz, nz] = {(site.levels,) * 2}")
    size = abs(covariance).max()
    if not np.isfinite(size) or abs(covariance - covariance.T).max() > 1e-10 * size:
        raise InputError(f"{name} must be finite and symmetric")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} is not positive definite") from None
