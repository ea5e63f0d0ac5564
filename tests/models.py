"""Small emulators, and dense algebra that shares no code with the engines."""

from collections import defaultdict
from functools import cache
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import block_diag

from auvspde import Georeference, Site, prepare
from auvspde.model import AdvectionDiffusion, Diffusion, Grid, Matern, Separable, Spline

EXACT = 1e-6
MATRICES = ("evolution", "initial_precision", "forcing_precision")
ENGINES = ("sweep", "cholesky")


def make_model(kind, rng):
    initial = Matern(Spline(rng.normal(-1.2, 0.2, (2, 3)), log=True), Diffusion(0.6, (0.4, -0.2)))
    if kind == "separable":
        return Separable(initial, 0.9)
    if kind == "weak":
        return AdvectionDiffusion(0.03, Diffusion(0.02), (0.05, -0.03), initial, 0.02)
    velocity = Spline(rng.normal(0.5, 0.5, (3, 3))), -0.4
    forcing = "white" if kind == "white" else "matern"
    return AdvectionDiffusion(0.1, Diffusion(6.0, (1.0, 0.7)), velocity, initial, 0.3, forcing)


@cache
def make_emulator(
    kind="white",
    nx=8,
    ny=6,
    dy=1.0,
    buffer=1,
    boundary="no-flow",
    land=True,
    covariates=False,
    window=4,
    seed=0,
    depths=None,
    bias=False,
):
    """Cells are 10 m across and steps 60 s. With `land`, cells [0, 0] and [2, 1] are dry.

    With `depths` the sea floor is uneven too, and the levels' deviations differ tenfold.
    """
    rng = np.random.default_rng(seed)
    water = np.ones((ny, nx), bool)
    water[0, 0] = water[1, 2] = not land
    grid = Grid(nx, ny, 1.0, dy, buffer, boundary, water)
    x, y = 100 + 10 * grid.x, 200 + 10 * grid.y
    wet, vertical = water, None
    if depths is not None:
        floor = rng.integers(0 if land else len(depths) - 1, len(depths), (ny, nx))
        floor[-1] = len(depths) - 1
        wet = water & (np.arange(len(depths))[:, None, None] <= floor)
        sd = np.geomspace(2, 0.2, len(depths))
        vertical = np.outer(sd, sd) * np.exp(-abs(np.subtract.outer(depths, depths)) / 1.5)
    site = Site(
        x,
        y,
        np.where(wet, 20 + rng.normal(size=(3 if covariates else 1, *wet.shape)), np.nan),
        depths=None if depths is None else np.array(depths),
        step_seconds=60.0,
        window=window,
        georeference=Georeference.rotated(60.0, 5.0, 40.0, x, y),
        depth_band=(0.0, 2.0) if depths is None else None,
        valid_range=(0.0, 45.0),
        covariates=rng.normal(1, 1, (2, 2, ny, nx)) if covariates else None,
        covariate_variance=2.0,
        cyclic=covariates,
    )
    dynamics = make_model(kind, rng).discretize(grid)
    return prepare(site, dynamics, grid.nodes, 0.02, vertical_covariance=vertical, bias=bias)


emulators = st.builds(
    make_emulator,
    kind=st.sampled_from(["white", "matern", "separable", "weak"]),
    nx=st.integers(3, 7),
    ny=st.integers(2, 5),
    dy=st.sampled_from([1.0, 0.6, 1.7]),
    buffer=st.integers(0, 2),
    boundary=st.sampled_from(["no-flow", "dirichlet", "periodic"]),
    land=st.booleans(),
    covariates=st.booleans(),
    seed=st.integers(0, 3),
)


DEPTHS = (0.5, 1.0, 2.5)

levelled_emulators = st.builds(
    make_emulator,
    kind=st.sampled_from(["white", "matern", "separable", "weak"]),
    nx=st.integers(3, 5),
    ny=st.integers(2, 4),
    buffer=st.integers(0, 1),
    land=st.booleans(),
    covariates=st.booleans(),
    seed=st.integers(0, 3),
    depths=st.sampled_from([DEPTHS, (0.0, 0.3, 2.0, 2.6), (1.0, 2.0), (1.0,), None]),
    bias=st.booleans(),
)


def water_cells(emulator):
    return [(int(ix), int(iy)) for iy, ix in np.argwhere(emulator.site.water)]


def random_samples(emulator, steps, rng):
    """One `(ix, iy, step, value)` for each of `steps`, in a few cells so that some repeat.

    With levels a depth follows: on a level, between two, or beyond them all.
    """
    cells = water_cells(emulator)
    cells = [cells[index] for index in rng.choice(len(cells), max(3, len(steps) // 4))]
    samples = [(*cells[rng.integers(len(cells))], int(t), 20 + rng.normal()) for t in steps]
    if emulator.site.depths is None:
        return samples
    depths = [*emulator.site.depths, *rng.uniform(0, 3, 12)]
    return [(*sample, float(rng.choice(depths))) for sample in samples]


def place_of(sample):
    return (*sample[:3], *sample[4:])


class Dense:
    """A Kalman filter up to `steps`, then the joint Gaussian of those steps given everything.

    `mean` and `covariance` run over steps, then wet cells.
    """

    def __init__(self, emulator, samples, steps, sensor_sd=0.0):
        self.site, self.steps, self._emulator = emulator.site, steps, emulator
        self._wet = self.site.wet.reshape(-1, *self.site.shape)
        dynamics, bias, levels = emulator.dynamics, emulator.bias, len(self._wet)
        vertical = np.eye(1) if self.site.depths is None else emulator.vertical_covariance
        constants = block_diag(
            self.site.covariate_variance * np.eye(len(self._covariates(0))),
            *([] if bias is None else [bias.profile_covariance, bias.slope_sd**2]),
        )
        inverse = {name: np.linalg.inv(getattr(dynamics, name).toarray()) for name in MATRICES}
        move = block_diag(np.kron(np.eye(levels), inverse["evolution"]), np.eye(len(constants)))
        noise = block_diag(np.kron(vertical, inverse["forcing_precision"]), 0 * constants)
        state = block_diag(np.kron(vertical, inverse["initial_precision"]), constants)
        groups = defaultdict(list)
        for ix, iy, step, value, *depth in samples:
            row = self._row(ix, iy, *depth)
            level = np.argwhere(self._wet)[row.argmax(), 0]
            groups[step, level, ix, iy].append((row, value - row @ self._prior_mean(step)))
        observed = defaultdict(list)
        for (step, level, *_), seen in groups.items():
            variance = emulator.nugget * vertical[level, level] + sensor_sd**2 / len(seen)
            averages = (np.mean(part, axis=0) for part in zip(*seen, strict=True))
            observed[step].append((*averages, variance))
        mean = np.zeros(len(move))
        for step in range(steps.start):
            seen = [(row @ self._reader(step), *rest) for row, *rest in observed[step]]
            mean, state = self._condition(mean, state, seen)
            mean, state = move @ mean, move @ (state + noise) @ move.T

        means, blocks, readers = [], {}, {t: self._reader(t) for t in steps}
        for t in steps:
            means.append(readers[t] @ mean)
            cross = state @ readers[t].T
            for later in range(t, steps.stop):
                blocks[later, t] = readers[later] @ cross
                blocks[t, later] = blocks[later, t].T
                cross = move @ cross
            mean, state = move @ mean, move @ (state + noise) @ move.T
        joint = np.block([[blocks[row, column] for column in steps] for row in steps])
        seen = [(self._at(t, row), *rest) for t in steps for row, *rest in observed[t]]
        self.mean, self.covariance = self._condition(np.concatenate(means), joint, seen)
        self.mean += np.concatenate([self._prior_mean(t) for t in steps])

    def rows(self, places):
        """What reads `(ix, iy, step)` or `(ix, iy, step, depth)` from `mean`."""
        return np.array([self._at(t, self._row(ix, iy, *depth)) for ix, iy, t, *depth in places])

    def index(self, places):
        return self.rows(places).argmax(axis=1).tolist()

    def map_index(self, step):
        return np.flatnonzero(self._at(step, np.ones(self._wet.sum()))).tolist()

    def scales(self, scaled):
        """What a field or a posterior multiplies each wet cell's variance by."""
        shares = getattr(scaled, "level_scales", None)
        levels = np.nonzero(self._wet)[0]
        return scaled.variance_scale * (
            1 + 0 * levels if shares is None else np.take(shares, levels)
        )

    def assert_draws_match(self, posterior, step, count):
        """Whitened by the dense posterior, `count` draws must look standard normal."""
        at = self.map_index(step)
        root = np.linalg.cholesky(self.covariance[np.ix_(at, at)])
        root *= self.scales(posterior)[:, None] ** 0.5
        draws = posterior.sample(count, step, seed=step)[:, posterior.emulator.site.wet]
        white = np.linalg.solve(root, (draws - self.mean[at]).T)
        assert abs(white.mean(axis=1)).max() < 4.5 / count**0.5
        assert abs(np.cov(white) - np.eye(len(at))).max() < 4.5 * (2 / count) ** 0.5

    def assert_matches(self, field):
        wet, at = self.site.wet, self.map_index(field.step)
        np.testing.assert_allclose(field.mean[wet], self.mean[at], rtol=0, atol=EXACT)
        variance = field.variance[wet] / self.scales(field)
        np.testing.assert_allclose(variance, self.covariance.diagonal()[at], rtol=EXACT)
        assert np.isnan(field.mean[~wet]).all() and np.isnan(field.variance[~wet]).all()

    def _condition(self, mean, covariance, seen):
        if not seen:
            return mean, covariance
        rows, values, noise = map(np.array, zip(*seen, strict=True))
        cross = rows @ covariance
        gain = np.linalg.solve(cross @ rows.T + np.diag(noise), cross).T
        covariance = covariance - gain @ cross
        return mean + gain @ (values - rows @ mean), (covariance + covariance.T) / 2

    def _row(self, ix, iy, depth=None):
        weights = np.zeros(self._wet.shape)
        count = self._wet[:, iy, ix].sum()
        for level, unit in enumerate(np.eye(count)):
            is_layer = self.site.depths is None
            share = 1 if is_layer else np.interp(depth, self.site.depths[:count], unit)
            weights[level, iy, ix] = share
        return weights[self._wet]

    def _at(self, step, row):
        return np.kron(np.equal(self.steps, step), row)

    def _reader(self, step):
        level, iy, ix = np.nonzero(self._wet)
        size, levels = self._emulator.dynamics.size, len(self._wet)
        parts = [
            np.eye(levels * size)[level * size + self._emulator.nodes[iy, ix]],
            self._covariates(step)[:, iy, ix].T,
        ]
        if self._emulator.bias is not None:
            mean = self._prior_mean(step)
            averages = np.array([mean[level == each].mean() for each in range(levels)])
            parts += [np.eye(levels)[level], (mean - averages[level])[:, None]]
        return np.hstack(parts)

    def _covariates(self, step):
        if self.site.covariates is None:
            return np.zeros((0, *self.site.shape))
        return self.site.covariates[step % len(self.site.covariates)]

    def _prior_mean(self, step):
        means = self.site.mean.reshape(-1, *self._wet.shape)
        return means[step % len(means)][self._wet]


def observe_all(posterior, samples):
    for ix, iy, step, value, *depth in samples:
        posterior.observe(value, cell=(ix, iy), step=step, depth=depth[0] if depth else None)
    return posterior


def as_measurements(samples, prefix="m"):
    return [
        {"id": f"{prefix}{index}", "cell": [ix, iy], "step": step, "value": value}
        | ({"depth": depth[0]} if depth else {})
        for index, (ix, iy, step, value, *depth) in enumerate(samples)
    ]


def assert_serves(client, emulator, samples, sensor_sd=0.0, withdrawn=0):
    """Every map that the daemon holds is the dense posterior of `samples`."""
    status = client.status()
    assert (status["seq"], status["withdrawn"]) == (len(samples) + withdrawn, withdrawn)
    steps = range(status["first_step"], status["last_step"] + 1)
    dense = Dense(emulator, samples, steps, sensor_sd)
    for step in steps:
        dense.assert_matches(SimpleNamespace(**client.field(step)))
