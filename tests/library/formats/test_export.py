from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from auvspde import Field, prepare_model
from auvspde.formats.export import Observations, export_fields
from auvspde.simulation import river_plume
from tests.models import make_emulator

ABSENT = np.full(2, np.nan)
GIVEN = {"lat": np.array([64.005, np.nan]), "lon": ABSENT, "x": ABSENT, "y": ABSENT}


def export(path, emulator, start, depths):
    site = emulator.site
    fields = [Field(t, site.to_map(site.mean_at(t)), emulator.prior_variance(t), 1) for t in (0, 1)]
    cells, given = np.array([[3, 4], [5, 2]]), {**GIVEN, "depth": np.array(depths)}
    observations = Observations(np.array([5.0, 5.0]), cells, np.array([20.0, 21.0]), given)
    export_fields(path, emulator, fields, 0, start, observations)
    return path


@pytest.fixture(scope="module")
def layered():
    return prepare_model(*river_plume(9, 8, 150.0, (0, 1, 3)), information=False)


def test_levels_make_a_depth_axis_and_samples_keep_their_places(layered, tmp_path):
    site = layered.site
    with xr.open_dataset(export(tmp_path / "a.nc", layered, 1_767_225_600, [0.5, 2])) as maps:
        assert maps["mean"].dims == ("time", "depth", "y", "x") and maps.depth.positive == "down"
        np.testing.assert_array_equal(maps["mean"].sel(depth=3)[0], site.mean[2])
        assert maps.obs_time.values[0] == np.datetime64("2026-01-01T00:00:05")
        assert maps.obs_value.values.tolist() == [20, 21]
        assert maps.obs_depth.values.tolist() == [0.5, 2]
        assert maps.obs_lat.values.tolist() == [64.005, site.georeference.lat[2, 5]]
        assert maps.obs_x.values.tolist() == [site.x[3], site.x[5]]


def test_means_are_held_in_the_valid_range_and_level_scales_are_kept(layered, tmp_path):
    site, shares = layered.site, np.array([2.0, 1.0, 0.5])
    mean = site.to_map(site.mean_at(0))
    mean[0, 4, 3], mean[1, 2, 5] = -3, 46
    export_fields(tmp_path / "a.nc", layered, [Field(0, mean, mean**2, 1, shares)], 0, None)
    with xr.open_dataset(tmp_path / "a.nc") as maps:
        np.testing.assert_array_equal(maps["mean"][0], mean.clip(0, 45))
        assert maps.cells_held_in_range == 2 and maps.held_range.tolist() == [0, 45]
        np.testing.assert_array_equal(maps.level_scales[0], shares)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_ioos_checker_finds_nothing_against_cf(layered, tmp_path):
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite.load_all_available_checkers()
    one = make_emulator()
    bare = replace(one, site=replace(one.site, georeference=None, variable="haze", units="NTU"))
    for name, *case in (("levels", layered, 1.7e9, [0.5, 2]), ("bare", bare, None, ABSENT)):
        path, report = export(tmp_path / f"{name}.nc", *case), tmp_path / "report.txt"
        passed, crashed = runner.ComplianceChecker.run_checker(
            str(path), ["cf:1.8"], 0, "strict", output_filename=str(report)
        )
        assert passed and not crashed, report.read_text()
