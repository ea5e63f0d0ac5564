import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from scipy.special import k1

from auvspde import InputError
from auvspde.model import AdvectionDiffusion, Diffusion, Grid, Gridded, Matern, Separable, Spline
from auvspde.model.coefficients import evaluate

INITIAL = Matern(1.0)


def positions(grid):
    return (grid.centres * [grid.dx, grid.dy]).T


@given(st.integers(0, 1000), st.sampled_from(["no-flow", "periodic"]), st.integers(0, 3))
def test_transport_conserves_mass_around_land_and_through_the_buffer(seed, boundary, buffer):
    rng = np.random.default_rng(seed)
    grid = Grid(9, 6, 1.3, 0.7, buffer, boundary, rng.random((6, 9)) > 0.2)
    spline = lambda: Spline(rng.normal(size=(3, 4)))  # noqa: E731
    diffusion = Diffusion(Gridded(rng.uniform(0.1, 2, (6, 9))), (spline(), spline()))
    model = AdvectionDiffusion(0.25, diffusion, (spline(), spline()), INITIAL)
    before = rng.random(grid.size)
    after = spsolve(model.discretize(grid, 2.0).evolution.tocsc(), before)
    assert after.sum() * (1 + 2.0 * 0.25) == pytest.approx(before.sum(), rel=1e-12)


def test_a_blob_moves_at_the_given_speed_and_spreads_as_the_tensor_says():
    grid, velocity, dt = Grid(90, 110, 2.0, 1.5), np.array([0.6, -0.4]), 0.5
    model = AdvectionDiffusion(1e-9, Diffusion(0.3, (0.8, 0.5)), tuple(velocity), INITIAL)
    dynamics, xy = model.discretize(grid, dt), positions(grid)
    blob = np.exp(-((xy[0] - 80) ** 2 + (xy[1] - 90) ** 2) / 18)[:, None]
    start = np.average(xy, axis=1, weights=blob[:, 0])
    for _ in range(40):
        blob = dynamics.propagator.apply(blob)
    weights = blob[:, 0] / blob.sum()
    np.testing.assert_allclose(xy @ weights - start, velocity * 20, rtol=1e-6)
    # Upwinding adds |ω| h / 2 to the diffusion, and backward Euler ω ωᵀ Δt / 2.
    tensor = 0.3 * np.eye(2) + np.outer([0.8, 0.5], [0.8, 0.5])
    tensor += np.diag(abs(velocity) * [2.0, 1.5] / 2) + np.outer(velocity, velocity) * dt / 2
    offsets = xy - (xy @ weights)[:, None]
    np.testing.assert_allclose(
        offsets * weights @ offsets.T, 9 * np.eye(2) + 40 * tensor, rtol=1e-5
    )


def test_the_matern_field_converges_to_its_closed_form():
    kappa, v = 1.2, np.array([0.9, 0.5])
    tensor = 0.5 * np.eye(2) + np.outer(v, v)
    variance = 1 / (4 * np.pi * kappa**2 * np.sqrt(np.linalg.det(tensor)))
    errors = []
    for n in (40, 80, 160):
        grid = Grid(n, n, 20 / n, 16 / n, boundary="periodic")
        centre = grid.nodes[n // 2, n // 2]
        precision = Matern(kappa**2, Diffusion(0.5, tuple(v))).precision(grid)
        column = spsolve(precision.tocsc(), np.eye(1, grid.size, centre)[0])
        lags = positions(grid) - positions(grid)[:, [centre]]
        r = kappa * np.sqrt((lags * np.linalg.solve(tensor, lags)).sum(axis=0)) + 1e-12
        errors.append(abs(column / variance - r * k1(r)).max())
    assert errors[0] > 2.5 * errors[1] > 6.25 * errors[2]
    assert errors[2] < 0.015


def test_range_and_sd_give_that_field():
    grid = Grid(120, 120, 10.0, 10.0, boundary="periodic")
    precision = Matern.with_range(300, 2.0).precision(grid)
    column = spsolve(precision.tocsc(), np.eye(1, grid.size)[0])
    assert column[0] == pytest.approx(4.0, rel=0.02)
    assert column[30] / column[0] == pytest.approx(0.14, abs=0.005)


def test_dirichlet_walls_have_the_sine_mode_of_the_box():
    grid = Grid(40, 30, 0.1, 0.2, boundary="dirichlet", x0=0.05, y0=0.1)
    mode = np.outer(np.sin(np.pi * grid.y / 6), np.sin(np.pi * grid.x / 4)).ravel()
    rate = -(np.pi**2) * (1 / 16 + 1 / 36)
    np.testing.assert_allclose(Diffusion().operator(grid) @ mode, rate * mode, rtol=1e-3)


def test_flow_leaves_through_a_dirichlet_wall_and_wraps_round_a_periodic_one():
    model = AdvectionDiffusion(1.0, Diffusion(), (2.0, 0.0), INITIAL)
    last = np.array([0, 0, 1.0, 0, 0, 0])
    expected = {"dirichlet": [0, 0, 2], "periodic": [-2, 0, 2], "no-flow": [0, 0, 0]}
    for boundary, outflow in expected.items():
        np.testing.assert_array_equal(
            (model.advection(Grid(3, 2, boundary=boundary)) @ last)[:3], outflow
        )


def test_advection_tapers_linearly_to_the_buffers_edge():
    points = np.array([[2, 2], [-0.5, 2], [-2.5, 2], [-4.5, 2], [2, 6.5]])
    np.testing.assert_allclose(Grid(6, 6, buffer=4).taper(points), [1, 1, 0.5, 0, 0.75])


@pytest.mark.parametrize("forcing", ["white", "matern"])
def test_the_forcing_of_a_uniform_field_has_its_closed_form(forcing):
    grid = Grid(5, 4, 2.0, 3.0)
    model = AdvectionDiffusion(0.5, Diffusion(), (0, 0), INITIAL, 3.0, forcing)
    precision = model.discretize(grid, 7.0).forcing_precision
    np.testing.assert_allclose(precision @ np.ones(20), 6 * 0.5**2 / (9 * 7))
    assert (precision.nnz == 20) == (forcing == "white")


def test_the_separable_precision_is_a_kronecker_product():
    grid = Grid(4, 3)
    joint = np.linalg.inv(Separable(INITIAL, 0.7).discretize(grid).precision(4).toarray())
    in_time = 0.7 ** abs(np.subtract.outer(range(4), range(4)))
    expected = np.kron(in_time, np.linalg.inv(INITIAL.precision(grid).toarray()))
    np.testing.assert_allclose(joint, expected, atol=1e-12)


def test_simulation_has_the_covariance_of_the_precision():
    dynamics = AdvectionDiffusion(0.5, Diffusion(), (1, 0), INITIAL).discretize(Grid(3, 2))
    runs = dynamics.simulate(3, 20_000, np.random.default_rng(0)).reshape(20_000, -1)
    white = runs @ np.linalg.cholesky(dynamics.precision(3).toarray())
    np.testing.assert_allclose(np.cov(white.T), np.eye(18), atol=0.04)


@given(st.integers(1, 6), st.integers(1, 6))
def test_splines_of_any_count_sum_to_one(rows, columns):
    grid = Grid(7, 5, buffer=2)
    values = evaluate(Spline(np.full((rows, columns), 0.5), log=True), grid, grid.centres, "x")
    np.testing.assert_allclose(values, np.exp(0.5))


def test_three_splines_are_the_bernstein_polynomials():
    grid = Grid(10, 2)
    t = (grid.centres[:, 0] + 0.5) / 10
    values = evaluate(Spline(np.array([[0.0, 1.0, 0.0]])), grid, grid.centres, "x")
    np.testing.assert_allclose(values, 2 * t * (1 - t))


def test_given_arrays_ignore_what_they_hold_on_land():
    grid = Grid(3, 2, buffer=1, water=np.array([[1, 1, 0], [1, 1, 0]], bool))
    given = Gridded(np.array([[1, 3, np.nan], [1, 3, np.nan]]))
    points = np.array([[-1, 0], [0.5, 0.5], [1.5, 1]])
    np.testing.assert_allclose(evaluate(given, grid, points, "x"), [1, 2, 3])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Matern(-1.0).precision(Grid(3, 3)), "damping must be positive"),
        (lambda: Matern(Gridded(np.ones((2, 2)))).precision(Grid(3, 3)), r"not \[ny, nx\]"),
        (lambda: Separable(INITIAL, 1.0).discretize(Grid(3, 3)), "correlation"),
        (lambda: Grid(10**5, 10**5), "more than"),
        (lambda: Grid(3, 3, water=np.zeros((3, 3), bool)), "no water"),
    ],
)
def test_wrong_models_are_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
