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
):
    """Cells are 10 m across and steps 60 s. With `land`, cells [0, 0] and [2, 1] are dry."""
    rng = np.random.default_rng(seed)
    water = np.ones((ny, nx), bool)
    water[0, 0] = water[1, 2] = not land
    grid = Grid(nx, ny, 1.0, dy, buffer, boundary, water)
    x, y = 100 + 10 * grid.x, 200 + 10 * grid.y
    site = Site(
        x,
        y,
        np.where(water, 20 + rng.normal(size=(3 if covariates else 1, ny, nx)), np.nan),
        step_seconds=60.0,
        window=window,
        georeference=Georeference.rotated(60.0, 5.0, 40.0, x, y),
        depth_band=(0.0, 2.0),
        valid_range=(0.0, 45.0),
        covariates=rng.normal(1, 1, (2, 2, ny, nx)) if covariates else None,
        covariate_variance=2.0,
        cyclic=covariates,
    )
    return prepare(site, make_model(kind, rng).discretize(grid), grid.nodes, nugget=0.02)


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


def water_cells(emulator):
    return [(int(ix), int(iy)) for iy, ix in np.argwhere(emulator.site.water)]


def random_samples(emulator, steps, rng):
    """One `(ix, iy, step, value)` for each of `steps`, in a few cells so that some repeat."""
    cells = water_cells(emulator)
    cells = [cells[index] for index in rng.choice(len(cells), max(3, len(steps) // 4))]
    return [(*cells[rng.integers(len(cells))], int(t), 20 + rng.normal()) for t in steps]


class Dense:
    """A Kalman filter up to `steps`, then the joint Gaussian of those steps given everything."""

    def __init__(self, emulator, samples, steps, sensor_sd=0.0):
        self.site, self.steps, self._emulator = emulator.site, steps, emulator
        dynamics, p = emulator.dynamics, len(self._covariates(0))
        move = block_diag(np.linalg.inv(dynamics.evolution.toarray()), np.eye(p))
        noise = block_diag(np.linalg.inv(dynamics.forcing_precision.toarray()), np.zeros((p, p)))
        state = block_diag(
            np.linalg.inv(dynamics.initial_precision.toarray()),
            self.site.covariate_variance * np.eye(p),
        )
        values = defaultdict(list)
        for ix, iy, step, value in samples:
            values[ix, iy, step].append(value - self._prior_mean(step)[iy, ix])
        self._observed = {
            place: (np.mean(seen), emulator.nugget + sensor_sd**2 / len(seen))
            for place, seen in values.items()
        }
        mean = np.zeros(len(move))
        for step in range(steps.start):
            places = [place for place in values if place[2] == step]
            rows = [self._reader(step)[self._cell(place)] for place in places]
            mean, state = self._condition(mean, state, rows, places)
            mean, state = move @ mean, move @ (state + noise) @ move.T

        means, blocks = [], {}
        for t in steps:
            means.append(self._reader(t) @ mean)
            cross = state
            for later in range(t, steps.stop):
                blocks[later, t] = self._reader(later) @ cross @ self._reader(t).T
                blocks[t, later] = blocks[later, t].T
                cross = move @ cross
            mean, state = move @ mean, move @ (state + noise) @ move.T
        joint = np.block([[blocks[row, column] for column in steps] for row in steps])
        places = [place for place in values if place[2] in steps]
        rows = [np.eye(1, len(joint), index)[0] for index in self.index(places)]
        self.mean, self.covariance = self._condition(np.concatenate(means), joint, rows, places)
        self.mean += np.concatenate([self._prior_mean(t)[self.site.water] for t in steps])

    def index(self, places):
        cells = self.site.water.sum()
        return [(place[2] - self.steps.start) * cells + self._cell(place) for place in places]

    def map_index(self, step):
        return self.index([(*cell, step) for cell in water_cells(self._emulator)])

    def assert_matches(self, field):
        water, at = self.site.water, self.map_index(field.step)
        np.testing.assert_allclose(field.mean[water], self.mean[at], rtol=0, atol=EXACT)
        variance = field.variance[water] / field.variance_scale
        np.testing.assert_allclose(variance, self.covariance.diagonal()[at], rtol=EXACT)
        assert np.isnan(field.mean[~water]).all() and np.isnan(field.variance[~water]).all()

    def _condition(self, mean, covariance, rows, places):
        if not places:
            return mean, covariance
        rows, (values, noise) = np.array(rows), np.array([self._observed[at] for at in places]).T
        cross = rows @ covariance
        gain = np.linalg.solve(cross @ rows.T + np.diag(noise), cross).T
        covariance = covariance - gain @ cross
        return mean + gain @ (values - rows @ mean), (covariance + covariance.T) / 2

    def _cell(self, place):
        return self.site.water.ravel()[: place[1] * len(self.site.x) + place[0]].sum()

    def _reader(self, step):
        water = self.site.water
        picks = np.eye(self._emulator.dynamics.size)[self._emulator.nodes[water]]
        return np.hstack([picks, self._covariates(step)[:, water].T])

    def _covariates(self, step):
        if self.site.covariates is None:
            return np.zeros((0, *self.site.shape))
        return self.site.covariates[step % len(self.site.covariates)]

    def _prior_mean(self, step):
        return self.site.mean[step % len(self.site.mean)]


def observe_all(posterior, samples):
    for ix, iy, step, value in samples:
        posterior.observe(value, cell=(ix, iy), step=step)
    return posterior


def as_measurements(samples, prefix="m"):
    return [
        {"id": f"{prefix}{index}", "cell": [ix, iy], "step": step, "value": value}
        for index, (ix, iy, step, value) in enumerate(samples)
    ]


def assert_serves(client, emulator, samples, sensor_sd=0.0):
    """Every map that the daemon holds is the dense posterior of `samples`."""
    status = client.status()
    assert status["seq"] == len(samples)
    steps = range(status["first_step"], status["last_step"] + 1)
    dense = Dense(emulator, samples, steps, sensor_sd)
    for step in steps:
        dense.assert_matches(SimpleNamespace(**client.field(step)))
