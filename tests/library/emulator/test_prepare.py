from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from auvspde import InputError, Posterior, Refused, prepare
from auvspde.emulator.prepare import renew
from auvspde.linalg.patch import Patch
from auvspde.model import AdvectionDiffusion, Diffusion, Dynamics, Grid, Matern
from auvspde.posterior.prior import Prior
from tests.models import DEPTHS, MATRICES, Dense, emulators, make_emulator


@given(emulators, st.integers(0, 60))
def test_prior_variances_are_exact_at_any_step(emulator, step):
    expected = Dense(emulator, [], range(step, step + 1)).covariance.diagonal()
    np.testing.assert_allclose(
        emulator.prior_variance(step)[emulator.site.water], expected, rtol=1e-8
    )


def test_a_model_that_grows_is_followed_only_as_far_as_it_is_exact():
    stable = make_emulator()
    growing = replace(stable.dynamics, evolution=stable.dynamics.evolution / 1.3)
    emulator = prepare(stable.site, growing, stable.nodes, stable.nugget)
    posterior = Posterior(emulator)
    posterior.advance(emulator.last_step)
    Dense(emulator, [], posterior.steps).assert_matches(posterior.field())
    with pytest.raises(Refused, match="cannot go past"):
        posterior.advance(emulator.last_step + 1)


def test_parts_that_do_not_fit_are_refused_by_name():
    good = make_emulator()
    indefinite = good.dynamics.initial_precision - 0.5 * sp.identity(good.dynamics.size)
    cases = {
        "initial precision is not positive definite": {
            "dynamics": replace(good.dynamics, initial_precision=indefinite.tocsr())
        },
        "nugget": {"nugget": 0.0},
        "the site's is": {"nodes": good.nodes.T},
    }
    parts = {name: getattr(good, name) for name in ("site", "dynamics", "nodes", "nugget")}
    for cause, change in cases.items():
        with pytest.raises(InputError, match=cause):
            prepare(**parts | change)


def prepared_again(emulator, **options):
    parts = emulator.site, emulator.dynamics, emulator.nodes, emulator.nugget
    return prepare(*parts, vertical_covariance=emulator.vertical_covariance, **options)


@pytest.mark.parametrize("kind", ["white", "matern", "separable"])
def test_the_ways_for_large_grids_give_what_whole_matrices_do(kind, monkeypatch):
    whole = make_emulator(kind, depths=DEPTHS)
    monkeypatch.setattr("auvspde.emulator.variances.DENSE_NODES", 0)
    by_columns, without = (prepared_again(whole, information=wanted) for wanted in (True, False))
    assert without.squares is None
    np.testing.assert_allclose(by_columns.squares, whole.squares, rtol=1e-8)
    np.testing.assert_allclose(renew(without).squares, whole.squares, rtol=1e-8)
    for other in (by_columns, without):
        np.testing.assert_allclose(other.variances, whole.variances, rtol=1e-8)


def steady_dynamics(grid):
    """As an area's, but with mixing that has a direction."""
    identity = sp.identity(grid.size)
    rate = (identity - Diffusion(6.0, (1.0, 0.7)).operator(grid)) / 10
    steady = rate @ rate @ (2 * identity + rate)
    return Dynamics((identity + rate).tocsr(), ((steady + steady.T) / 2).tocsr(), rate.tocsr())


@pytest.mark.parametrize("information", [True, False])
def test_a_steady_model_is_exact_before_its_lag_and_after(information, monkeypatch):
    monkeypatch.setattr("auvspde.emulator.tail._STEADY_RANK", 12)
    source, grid = make_emulator(land=False), Grid(8, 6, buffer=1)
    dynamics = steady_dynamics(grid)
    emulator = prepare(source.site, dynamics, grid.nodes, 0.02, information=information)
    lag, water = emulator.tail.lag, np.ix_(emulator.water_nodes, emulator.water_nodes)
    assert dynamics.is_steady and emulator.tail.rank <= 12

    move = np.linalg.inv(dynamics.evolution.toarray())
    forcing = np.linalg.inv(dynamics.forcing_precision.toarray())
    covariance, recent = np.linalg.inv(dynamics.initial_precision.toarray()), 0 * forcing
    expected = []
    for _ in range(lag):
        expected.append(covariance[water])
        covariance, recent = (move @ (each + forcing) @ move.T for each in (covariance, recent))
    expected = np.array([*expected, recent[water]])
    np.testing.assert_allclose(emulator.variances, expected.diagonal(0, 1, 2), rtol=1e-8)
    if information:
        np.testing.assert_allclose(emulator.squares[:, 0], (expected**2).sum(axis=1), rtol=1e-8)

    prior, cells = Prior(emulator), list(range(len(emulator.water_nodes)))
    columns = covariance[:, emulator.water_nodes]
    np.testing.assert_allclose(prior.columns(lag + 3, cells), columns, rtol=1e-8)
    later = np.linalg.matrix_power(move, lag + 3) @ columns
    np.testing.assert_allclose(prior.carry(columns, lag + 3), later, atol=1e-8 * columns.max())


def test_a_model_that_is_nearly_steady_is_not_taken_for_one():
    steady = steady_dynamics(Grid(8, 6))
    for name in MATRICES:
        assert not replace(steady, **{name: getattr(steady, name) * (1 + 1e-9)}).is_steady
    assert not make_emulator().dynamics.is_steady


def test_work_ahead_on_the_prior_pauses_at_each_solve_and_keeps_what_it_finished(monkeypatch):
    emulator, solves = make_emulator(), []
    propagator, step = emulator.dynamics.propagator, emulator.tail.lag
    expected = Prior(emulator).columns(step, [0, 1, 2])
    solve, prior = propagator.apply, Prior(emulator)

    def counted(*arguments, **keywords):
        solves.append(1)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(propagator, "apply", counted)
    done = 0
    for _ in prior.expect(step, list(range(9))):
        assert len(solves) - done <= 1
        done = len(solves)
        if done > 2 * step:
            break
    np.testing.assert_allclose(prior.columns(step, [0, 1, 2]), expected, atol=1e-12)
    assert len(solves) == done == 2 * step + 1


@pytest.mark.parametrize("kind", ["white", "matern"])
def test_columns_that_are_carried_from_step_to_step_stay_exact(kind):
    emulator = make_emulator(kind)
    prior, dynamics = Prior(emulator), emulator.dynamics
    move = np.linalg.inv(dynamics.evolution.toarray())
    forcing = np.linalg.inv(dynamics.forcing_precision.toarray())
    covariance = np.linalg.inv(dynamics.initial_precision.toarray())
    for step in range(emulator.tail.lag + 3):
        cells = [step % 9 + 1, 20, step % 9]
        expected = covariance[:, emulator.water_nodes[cells]]
        np.testing.assert_allclose(prior.columns(step, cells), expected, atol=1e-9 * expected.max())
        covariance = move @ (covariance + forcing) @ move.T


def test_a_patch_grows_with_the_columns_that_it_carries():
    model = AdvectionDiffusion(0.1, Diffusion(0.3), (0.8, 0.0), Matern(1.0))
    dynamics = model.discretize(Grid(400, 3))
    expected = np.eye(dynamics.size, 8, -500)
    patch, sizes = Patch(dynamics.evolution, dynamics.propagator, expected, 1e-11), []
    for _ in range(20):
        patch.solve()
        sizes.append(len(patch.nodes))
        expected = spsolve(dynamics.evolution.tocsc(), expected)
    found = np.zeros_like(expected)
    found[patch.nodes] = patch.columns
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert sizes[0] < sizes[-1] < dynamics.size / 2


def test_a_tail_found_through_a_sketch_is_as_exact(monkeypatch):
    monkeypatch.setattr("auvspde.emulator.tail.MAX_RANK", 32)
    emulator = make_emulator.__wrapped__(nx=18, ny=14)
    step = emulator.tail.lag + 5
    expected = Dense(emulator, [], range(step, step + 1)).covariance.diagonal()
    np.testing.assert_allclose(emulator.prior_variance(step)[emulator.site.wet], expected, 1e-8)


@pytest.mark.parametrize("is_flat", [False, True])
def test_defaults_for_levels_follow_the_units_and_the_depths(is_flat):
    source = make_emulator(depths=DEPTHS)
    mean = source.site.mean * 0 + [[[8.0]], [[7.0]], [[5.0]]] if is_flat else source.site.mean

    def prepared(value_unit, depth_unit):
        site = replace(source.site, mean=mean * value_unit, depths=source.site.depths * depth_unit)
        precisions = source.dynamics.initial_precision, source.dynamics.forcing_precision
        dynamics = Dynamics(source.dynamics.evolution, *(q / value_unit**2 for q in precisions))
        return prepare(site, dynamics, source.nodes, source.nugget * value_unit**2)

    plain, scaled = prepared(1, 1), prepared(0.01, 40)
    assert plain.site.depths.tolist() == [0, *DEPTHS]
    np.testing.assert_array_equal(plain.site.mean[:, 0], plain.site.mean[:, 1])
    assert plain.vertical.max() == pytest.approx(1) and plain.bias is not None
    np.testing.assert_allclose(scaled.prior_variance(2), 1e-4 * plain.prior_variance(2), 1e-6)
    assert scaled.nugget == pytest.approx(1e-4 * plain.nugget)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"depths": np.array([2.0, 1, 0])}, "must increase"),
        ({"depths": np.array([-2.0, -1, 0])}, "metres down"),
        ({"depths": np.arange(65.0)}, "1 to 64 levels"),
        ({"depths": np.arange(2.0)}, r"not \[nz, ny, nx\]"),
        ({"mean": make_emulator(depths=DEPTHS).site.mean[:, ::-1]}, "value below a NaN"),
        ({"mean_times": np.array([1.0, 2.0])}, "one time for each slice"),
        ({"vertical_covariance": np.ones((3, 3))}, "not positive definite"),
        ({"vertical_covariance": np.tri(3)}, "symmetric"),
        ({"vertical_covariance": np.eye(2)}, r"not \[nz, nz\]"),
    ],
)
def test_wrong_levels_are_refused_by_name(change, cause):
    good, change = make_emulator(depths=DEPTHS), dict(change)
    vertical = change.pop("vertical_covariance", None)
    with pytest.raises(InputError, match=cause):
        site = replace(good.site, **change)
        prepare(site, good.dynamics, good.nodes, good.nugget, vertical_covariance=vertical)
