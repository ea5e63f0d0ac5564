"""Files that say less than CF asks, or say it loosely."""

import numpy as np
import pytest

from auvspde import InputError
from auvspde.fitting import read_ocean
from auvspde.formats.ocean import Selection, survey
from auvspde.formats.ocean.quantity import offset_between
from auvspde.units import udunits_spelling
from tests.oceans import EAST, NORTH, VALUES, plain


@pytest.mark.parametrize("hint", ["nominal", "coordinates"])
def test_true_positions_outrank_nominal_axes(save, hint):
    true, said = plain(degrees=30), {"long_name": "nominal"} if hint == "nominal" else {}
    data = true.drop_vars(["lat", "lon"]).assign_coords(
        y=("y", 20 + 0.01 * np.arange(5), NORTH | said),
        x=("x", 40 + 0.01 * np.arange(6), EAST | said),
    )
    if hint == "coordinates":
        data.salt.encoding["coordinates"] = "geolat geolon"
    static = true.drop_vars(["salt", "time"]).rename(lat="geolat", lon="geolon").reset_coords()
    field = read_ocean([save(data)], "salt", Selection(grid=save(static)))
    np.testing.assert_allclose(field.georeference.lat, true.lat)
    assert not field.warnings
    assert "--grid" in read_ocean([save(data)], "salt").warnings[0]


def test_positions_without_units_are_known_by_name_and_point(salinity):
    true = plain()
    lat, lon = true.lat.values, true.lon.values
    bare = {"ULAT": lat + 1, "ULONG": lon + 1, "TLAT": lat, "TLONG": lon}
    data = true.drop_vars(["lat", "lon"]).assign({k: (("y", "x"), at) for k, at in bare.items()})
    located = salinity(data).georeference
    np.testing.assert_allclose([located.lat, located.lon], [lat, lon])


@pytest.mark.parametrize("units", ["degree_Celcius", "Celcius", "degrees centigrade"])
def test_celsius_may_be_misspelt(units):
    assert offset_between(units, "degC", "temperature", "T") == 0
    assert udunits_spelling(units) == "degC"


@pytest.mark.parametrize("records", [0, slice(2)])
def test_a_file_with_no_time_can_be_looked_at_but_not_fitted(save, records):
    path = save(plain().isel(time=records).drop_vars("time"))
    field = survey.preview([path], "salt", Selection())
    np.testing.assert_array_equal(field.values, VALUES[records].reshape(-1, 5, 6))
    assert field.dates[0] == "record 1" and "no time axis" in field.warnings[0]
    with pytest.raises(InputError, match="no time axis"):
        read_ocean([path], "salt")
