from dataclasses import replace

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde import Georeference, InputError, Refused
from tests.models import make_emulator


@pytest.mark.parametrize(("lat", "lon"), [(63.4, 10.4), (-17.0, 179.99), (89.99, 0.0)])
@given(st.floats(-3, 22), st.floats(-3, 17), st.floats(0, 6.28), st.sampled_from([1, -1]))
def test_positions_on_a_rotated_grid_agree_with_proj(lat, lon, u, v, angle, handedness):
    projection = pyproj.Proj(proj="aeqd", lat_0=lat, lon_0=lon, ellps="WGS84")

    def degrees(u, v):
        offset = (200 * u + 150j * v * handedness) * np.exp(1j * angle)
        return projection(offset.real, offset.imag, inverse=True)[::-1]

    georeference = Georeference(*degrees(*np.meshgrid(np.arange(20.0), np.arange(15.0))))
    np.testing.assert_allclose(georeference.locate(*degrees(u, v)), [u, v], atol=2e-3)


def test_a_rotated_georeference_has_true_bearings_and_distances():
    located = Georeference.rotated(64.0, 2.0, 30.0, np.array([5.0, 1005]), np.array([0.0, 500]))
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(2, 64, located.lon[0, 1], located.lat[0, 1])
    assert (bearing, metres) == pytest.approx((60, 1000), rel=5e-4)


@given(st.floats(-90, 90), st.floats(-360, 360))
def test_any_far_place_is_off_the_grid(lat, lon):
    site = make_emulator().site
    if site.distance_metres(lat=lat, lon=lon) > 20:
        with pytest.raises(Refused, match="outside"):
            site.locate(lat=lat, lon=lon)


def test_the_antipode_is_off_the_grid():
    site = make_emulator().site
    with pytest.raises(Refused, match="outside"):
        site.locate(lat=-site.georeference.lat[3, 4], lon=site.georeference.lon[3, 4] - 180)


def test_a_cell_reaches_half_way_to_its_neighbours():
    site = make_emulator().site
    assert site.locate(x=134.9, y=215.0) == (3, 2)
    assert site.locate(x=174.9, y=254.9) == (7, 5)
    assert site.locate(lat=site.georeference.lat[4, 6], lon=site.georeference.lon[4, 6]) == (6, 4)
    with pytest.raises(Refused):
        site.locate(x=175.0, y=230.0)


def test_a_mean_that_varies_in_time_holds_or_cycles():
    site = make_emulator(covariates=True).site
    np.testing.assert_array_equal(site.mean_at(7), site.mean[1][site.water])
    np.testing.assert_array_equal(replace(site, cyclic=False).mean_at(7), site.mean[2][site.water])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": np.array([0.0, 1, 2, 3, 4, 5, 6, 9])}, "even steps"),
        ({"mean": np.zeros((8, 6))}, r"not \[ny, nx\]"),
        ({"depth_band": (1.0, 0.0)}, "lower first"),
        ({"step_seconds": 0.0}, "step_seconds"),
        ({"covariates": np.full((1, 6, 8), np.nan)}, "covariates must be finite"),
    ],
)
def test_a_wrong_site_is_refused_by_name(change, cause):
    with pytest.raises(InputError, match=cause):
        replace(make_emulator().site, **change)
