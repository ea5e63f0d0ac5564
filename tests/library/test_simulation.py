import itertools

import numpy as np
import pytest

from auvspde import InputError
from auvspde.simulation import (
    lawnmower_path,
    random_path,
    river_plume,
    simulate_mission,
    simulate_truth,
)
from tests.models import Dense, make_emulator


@pytest.fixture(scope="module")
def site():
    return river_plume()[0]


def assert_flyable(site, track):
    moves = np.diff(track.cells, axis=0)
    assert (abs(moves).max(axis=1) == 1).all()
    np.testing.assert_allclose(32 * np.hypot(*moves.T) / np.diff(track.seconds), 0.5)
    for (ix, iy), (jx, jy) in itertools.pairwise(track.cells):
        assert site.water[jy, jx] and site.water[iy, jx] and site.water[jy, ix]
    assert track.seconds[-1] > track.duration - 91


def test_random_paths_keep_speed_stay_wet_run_straight_and_seldom_cross(site):
    tracks = [random_path(site, 6000, np.random.default_rng(seed)) for seed in range(30)]
    for track in tracks:
        assert_flyable(site, track)
    assert np.mean([(np.diff(t.cells, 2, axis=0) == 0).all(axis=1).mean() for t in tracks]) > 0.6
    assert np.mean([len(np.unique(t.cells, axis=0)) / len(t.cells) for t in tracks]) > 0.97


def test_a_lawnmower_is_flyable_and_crosses_the_area(site):
    track = lawnmower_path(site, 6000, (14, 8))
    assert_flyable(site, track)
    assert (np.ptp(track.cells, axis=0) > 20).all()


def test_samples_come_on_each_new_cell_and_each_new_step(site):
    track = random_path(site, 1800, np.random.default_rng(0))
    times, cells = track.samples(600)
    assert set(times) == {*track.seconds, 600, 1200}
    np.testing.assert_array_equal(cells[np.isin(times, track.seconds)], track.cells)


def test_the_truth_has_the_emulators_variance_with_its_nugget():
    emulator, rng = make_emulator(covariates=True), np.random.default_rng(0)
    truths = np.array([simulate_truth(emulator, 3, rng)[2] for _ in range(2000)])
    dense = Dense(emulator, [], range(2, 3))
    variance = truths.var(axis=0)[emulator.site.water]
    np.testing.assert_allclose(variance, dense.covariance.diagonal() + emulator.nugget, rtol=0.15)


def test_a_mission_reads_its_truth_and_refuses_to_be_huge():
    mission = simulate_mission(make_emulator(), 0, sample_seconds=5)
    ix, iy = mission.cells.T
    np.testing.assert_array_equal(mission.values, mission.truth[mission.steps, iy, ix])
    assert len(mission.values) == 4 * 12
    with pytest.raises(InputError, match="samples"):
        simulate_mission(make_emulator(), 0, sample_seconds=1e-6)
