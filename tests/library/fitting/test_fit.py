from types import SimpleNamespace

import numpy as np
import pytest

from auvspde import Georeference, InputError, Site
from auvspde.fitting import FitSettings, evaluate, fit_segments, pilot
from auvspde.fitting.evaluation import check_same_site
from auvspde.fitting.pilot import choose_caution
from auvspde.model import AdvectionDiffusion, Diffusion, Grid, Matern
from auvspde.simulation import random_path
from auvspde.types import no_progress
from benchmarks.simulation_study import study
from examples.simulated_ocean import simulate_plume
from tests.models import Dense, make_emulator, water_cells

GRID = Grid(12, 10, 50.0, 50.0, buffer=2)
STATIONARY = FitSettings(model="stat-ad")


@pytest.fixture(scope="module")
def segments():
    rng = np.random.default_rng(0)
    model = AdvectionDiffusion(
        0.2, Diffusion(1500.0), (40.0, -25.0), Matern.with_range(250, 2), 10, "white"
    )
    fields = model.discretize(GRID).simulate(4, 30, rng)[:, :, GRID.nodes]
    return fields + 0.1 * rng.standard_normal(fields.shape)


@pytest.fixture(scope="module")
def fitted(segments):
    return fit_segments(GRID, segments, STATIONARY)


def test_the_true_coefficients_are_recovered_in_the_grids_units(fitted):
    assert fitted.converged
    assert fitted.coefficients["velocity"][:, 5, 5] == pytest.approx([40, -25], abs=4)
    assert fitted.coefficients["diffusion"][:, 5, 5] == pytest.approx([1500, 1500, 0], abs=250)
    assert fitted.nugget == pytest.approx(0.01, rel=0.5)


def test_still_water_is_fitted_though_upwinding_has_a_kink_there():
    rng = np.random.default_rng(0)
    # Each cell keeps to itself, so even the diffusion that upwinding adds is unwelcome.
    fields = rng.standard_normal((12, 3, 10, 12)).cumsum(axis=1)
    fit = fit_segments(GRID, fields, STATIONARY)
    assert fit.converged and not fit.coefficients["velocity"].any()


def test_adam_reaches_the_same_likelihood(segments, fitted):
    adam = fit_segments(
        GRID, segments, FitSettings(model="stat-ad", optimizer="adam", iterations=150)
    )
    assert adam.log_likelihood == pytest.approx(
        fitted.log_likelihood, abs=0.002 * fitted.observations
    )


def test_an_unfinished_fit_says_so_and_resumes(segments, fitted, tmp_path):
    brief = FitSettings(model="stat-ad", iterations=2)
    assert not fit_segments(GRID, segments, brief, checkpoint=tmp_path / "fit").converged
    resumed = fit_segments(GRID, segments, STATIONARY, checkpoint=tmp_path / "fit")
    assert resumed.resumed and resumed.converged
    assert resumed.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1)
    assert not fit_segments(GRID, 2 * segments, brief, checkpoint=tmp_path / "fit").resumed


def test_a_strong_penalty_holds_the_splines_level(segments):
    stiff = fit_segments(GRID, segments[:8], FitSettings(splines=2, penalty=100))
    assert np.ptp(stiff.parameters["velocity_x"]) < 0.01


def test_caution_is_chosen_for_a_smooth_tracer_but_not_for_the_models_own_data(segments):
    def stride(anomalies, grid):
        site = Site(grid.x, grid.y, np.zeros((grid.ny, grid.nx)), 600.0)
        return choose_caution(site, grid, anomalies, FitSettings(splines=2), no_progress).stride

    salinity = simulate_plume(16, 14, 144, seed=0)[0]
    tracer = (salinity - salinity.mean(axis=0)).reshape(-1, 6, 14, 16)
    assert stride(tracer, Grid(16, 14, 100.0, 100.0, buffer=2)) == 2
    assert stride(segments, GRID) == 1


def test_a_stride_fits_a_centred_lattice_of_cells(segments):
    lattice = np.full_like(segments, np.nan)
    lattice[..., ::3, 1::3] = segments[..., ::3, 1::3]
    strided = fit_segments(GRID, segments, FitSettings(model="stat-ad", stride=3))
    assert strided.observations == 30 * 4 * 16
    expected = fit_segments(GRID, lattice, STATIONARY).log_likelihood
    assert strided.log_likelihood == pytest.approx(expected, abs=1)


def test_the_trials_lattice_is_made_finer_until_it_has_enough_values(monkeypatch):
    grid, tried = Grid(30, 30, buffer=0), []
    monkeypatch.setattr(pilot, "_QUICK", {"iterations": 1})
    monkeypatch.setattr(pilot, "_squared_error", lambda _, __, fit, ___: tried.append(fit) or 1)
    site = Site(grid.x, grid.y, np.zeros((30, 30)), 600.0)
    anomalies = np.random.default_rng(0).standard_normal((1, 3, 30, 30))
    choose_caution(site, grid, anomalies, FitSettings(model="nstat-sep"), no_progress)
    # 38 parameters need 380 values, and a stride of 3 has 300.
    assert [fit.observations for fit in tried] == [3 * 15**2, 3 * 30**2]


def test_data_too_thin_for_the_trial_is_left_to_the_whole_fit(segments):
    late = np.concatenate([np.full_like(segments[:, :3], np.nan), segments], axis=1)
    site = Site(GRID.x, GRID.y, np.zeros((GRID.ny, GRID.nx)), 600.0)
    assert choose_caution(site, GRID, late, STATIONARY, no_progress) == STATIONARY


def test_a_fit_whose_every_step_fails_does_not_claim_to_have_converged(segments, monkeypatch):
    monkeypatch.setattr("auvspde.fitting.optimizers._attempt", lambda *_: None)
    assert not fit_segments(GRID, segments, STATIONARY).converged


def test_data_from_another_place_is_not_scored():
    site = make_emulator().site
    field = SimpleNamespace(**{**vars(site), "values": site.mean})
    check_same_site("a", site, site, field)
    field.georeference = Georeference.rotated(61.0, 5.0, 40.0, site.x, site.y)
    with pytest.raises(InputError, match="same grid"):
        check_same_site("a", site, site, field)


def test_too_little_data_and_a_flat_field_are_refused(segments):
    with pytest.raises(InputError, match="too little data"):
        fit_segments(GRID, segments[:1])
    with pytest.raises(InputError, match="does not vary"):
        fit_segments(GRID, 0 * segments)


def test_a_small_simulation_study_ranks_the_models_as_the_paper_does():
    scores = study("white", cells=14, buffer=2, steps=4, realizations=20)
    assert (scores["nstat-ad"] < 1.03 * scores["true"]).all()
    for model in ("nstat-ad", "stat-ad"):
        assert (scores[model][1] < scores["nstat-sep"][1]).all()


def test_held_out_scores_match_dense_algebra_with_gaps_too():
    emulator, rng = make_emulator(covariates=True), np.random.default_rng(0)
    data, track = rng.normal(20, 1, (2, 4, 6, 8)), random_path(emulator.site, 240, rng)
    data[1, 0, track.cells[0, 1]] = np.nan
    found = evaluate(emulator, data, [track])
    seconds, cells = track.samples(60)
    path = {(ix, iy, int(t // 60)) for t, (ix, iy) in zip(seconds, cells, strict=True)}
    for segment, scores in zip(data, found.posterior[:, 0], strict=True):
        known = {
            (ix, iy, t): segment[t, iy, ix]
            for ix, iy in water_cells(emulator)
            for t in range(4)
            if np.isfinite(segment[t, iy, ix])
        }
        dense = Dense(emulator, [(*at, known[at]) for at in path & known.keys()], range(4))
        unseen = list(known.keys() - path)
        errors = np.array([known[at] for at in unseen]) - dense.mean[dense.index(unseen)]
        sd = np.sqrt(dense.covariance.diagonal()[dense.index(unseen)] + emulator.nugget)
        assert scores[0] == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert scores[2] == pytest.approx(np.mean(abs(errors) < 1.959964 * sd))
