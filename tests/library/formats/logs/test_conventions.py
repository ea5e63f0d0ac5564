"""Units, notations and quality flags: confirmed from the data, or refused with the way out."""

import gsw
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde import InputError
from auvspde.formats.logs import LogOptions, open_log
from auvspde.formats.logs.angles import parse_parted
from auvspde.formats.logs.interpolation import Interpolator, Point, Reach
from tests import log_files as files

PLAIN = {"time": files.TIME, "lat": files.LAT, "lon": files.LON, "salinity": files.SALINITY}
DAYS = files.TIME / 86_400


@pytest.fixture
def table(tmp_path):
    def open_table(changed, without=(), **options):
        columns = {name: at for name, at in PLAIN.items() if name not in without} | changed
        rows = (";".join(map(str, row)) for row in zip(*columns.values(), strict=False))
        path = files.write_text(tmp_path / "log.csv", [";".join(columns), *rows])
        return open_log(path, LogOptions(**options))

    return open_table


def column(log, role):
    return [getattr(reading, role) for reading in log]


def parted(angles, pattern, sides):
    return [
        pattern.format(d=int(abs(at)), m=abs(at) % 1 * 60, side=sides[int(at < 0)]) for at in angles
    ]


@pytest.mark.parametrize(
    "pattern",
    ["{d}°{m:.5f}'{side}", "{d} {m:.5f} {side}", "{side}{d:03}° {m:.5f}′", "{d}{m:08.5f}{side}"],
)
def test_degrees_and_minutes_in_any_spelling(table, pattern):
    log = table({"lat": parted(files.LAT, pattern, "NS"), "lon": parted(files.LON, pattern, "EW")})
    np.testing.assert_allclose(column(log, "lat"), files.LAT, atol=1e-6)
    np.testing.assert_allclose(column(log, "lon"), files.LON, atol=1e-6)


def test_a_hemisphere_may_have_a_column_of_its_own(table):
    columns = {"lat": ["3330.0"], "NS": "S", "lon": ["07145.0"], "EW": "W"}
    (reading,) = table(columns, without=("lat", "lon"))
    assert (reading.lat, reading.lon) == (-33.5, -71.75)


@given(st.integers(0, 179), st.integers(0, 59), st.integers(0, 599), st.booleans())
def test_degrees_minutes_and_seconds(degrees, minutes, tenths, is_west):
    angle = (degrees + minutes / 60 + tenths / 36_000) * (-1 if is_west else 1)
    for text in (
        f"{degrees}°{minutes}′{tenths / 10}″{'EW'[is_west]}",
        f"{'-' * is_west}{degrees}:{minutes:02}:{tenths / 10:04}",
    ):
        assert parse_parted(text) == pytest.approx(angle)


@pytest.mark.parametrize(
    ("changed", "role", "expected"),
    [
        ({"lat [Grad]": files.LAT}, "lat", files.LAT),
        ({"lat (degrees)": files.LAT}, "lat", files.LAT),
        ({"m_lat (lat)": files.LAT}, "lat", files.LAT),
        ({"lat (degs)": files.LAT}, "lat", files.LAT),
        ({"lat (°S)": -files.LAT}, "lat", files.LAT),
        ({"lon [degrees_west]": -files.LON}, "lon", files.LON),
        ({"time": DAYS + 719_529}, "time", files.TIME),
        ({"datenum (days)": DAYS + 719_529}, "time", files.TIME),
        ({"time": DAYS + 2_440_587.5}, "time", files.TIME),
        ({"time": 46_085 + np.arange(8) / 144}, "time", files.START - 36_000 + 60 * files.SECONDS),
        ({"time": 739_983.5 + files.SECONDS}, "time", 739_983.5 + files.SECONDS),
        ({"depth": -files.DEPTH}, "depth", files.DEPTH),
        ({"depth": [-0.1, -1, 0.2, -30, 0, 0, 0, 0]}, "depth", [-0.1, -1, 0.2, -30, 0, 0, 0, 0]),
        ({"Depth feet": files.DEPTH / 0.3048}, "depth", files.DEPTH),
        ({"depth (m)": [f"{at} m" for at in files.DEPTH]}, "depth", files.DEPTH),
        ({"pressure_bar": files.PRESSURE / 10}, "depth", files.DEPTH),
        ({"pressure (kPa)": 10 * files.PRESSURE + 101.325}, "depth", files.DEPTH),
        ({"depth": [""] * 8, "pres": files.PRESSURE}, "depth", files.DEPTH),
    ],
)
def test_a_convention_is_found_from_the_numbers(table, changed, role, expected):
    log = table(changed, without=[role])
    np.testing.assert_allclose(column(log, role), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("label", ["temperature", "Temp (K)", "water_temperature [degrees_K]"])
def test_kelvin_becomes_celsius(table, label):
    log = table({label: files.TEMPERATURE + 273.15}, variable="temperature")
    np.testing.assert_allclose(column(log, "value"), files.TEMPERATURE)


def test_a_unit_of_temperature_tells_what_an_unknown_column_holds(table):
    log = table({"T1 (°F)": [50]}, columns={"value": "T1"})
    assert (log.kind, column(log, "value")) == ("temperature", [pytest.approx(10)])


def test_joined_tables_with_their_columns_in_another_order_are_refused(tmp_path):
    first = ["time;lat;lon;salinity;", "1;63.4;10.3;30;"]
    path = files.write_text(tmp_path / "log", [*first, "TIME;LAT;LON;SALINITY;;", first[1]])
    assert len(list(open_log(path))) == 2
    files.write_text(path, [*first, "time;lon;lat;salinity;", "2;10.3;63.4;30;"])
    with pytest.raises(InputError, match="line 3 starts a table with other columns"):
        list(open_log(path))


def test_a_depth_shows_its_direction_only_after_a_long_stay_at_the_surface(table):
    depths = [0.05] * 1500 + list(-np.linspace(0, 20, 100))
    columns = {name: [values[0]] * 1600 for name, values in PLAIN.items()}
    assert column(table(columns | {"depth": depths}), "depth")[-1] == 20


def test_a_wrong_positive_attribute_yields_to_the_numbers(tmp_path):
    variables = {name: ("obs", values, {}) for name, values in PLAIN.items()}
    variables["z"] = "obs", files.DEPTH, files.about("depth", "m", positive="up")
    log = open_log(files.write_netcdf(tmp_path / "log.nc", variables))
    assert column(log, "depth") == list(files.DEPTH)
    assert "positive down by its numbers" in log.describe()["depth"]


@pytest.mark.parametrize(
    ("changed", "way_out", "role", "first"),
    [
        ({"pressure (bar)": [5, 6]}, "pressure=bar gauge", "depth", 49.725),
        ({"pressure (dbar)": [10.1325, 15]}, "pressure=dbar absolute", "depth", 0),
        ({"pressure": [1013.25, 1020]}, "pressure=hPa", "depth", 0),
        ({"time": [739_983.5, 739_983.75]}, "time=datenum", "time", 1_767_268_800),
        ({"temp": [50, 51]}, "value=degF", "value", 10),
        ({"temp (K)": [8, 9]}, "value=degC", "value", 8),
    ],
)
def test_a_unit_in_doubt_is_refused_with_the_way_out(table, changed, way_out, role, first):
    variable = "temperature" if role == "value" else "salinity"
    with pytest.raises(InputError, match=f"--column-unit '?{way_out}"):
        table(changed, variable=variable)
    log = table(changed, variable=variable, units=dict([way_out.split("=")]))
    assert column(log, role)[0] == pytest.approx(first, abs=1e-6)


@pytest.mark.parametrize(
    ("lat", "lon", "cause"),
    [
        (-122.3, 36.8, "swapped"),
        (634_400_000, 103_500_000, "neither degrees"),
        (6390, 1080, "neither"),
    ],
)
def test_what_is_no_position_is_refused(table, lat, lon, cause):
    with pytest.raises(InputError, match=cause):
        table({"lat": [lat], "lon": [lon]})


@pytest.mark.parametrize(
    ("label", "scale"), [("cond_S/m", 0.1), ("Conductivity (µS/cm)", 1000), ("conductivity", 1)]
)
def test_salinity_from_conductivity_meets_the_scales_own_check_values(table, label, scale):
    # UNESCO's check values for PSS-78 give a conductivity ratio, and temperatures of 1968.
    ratios, heat = np.array([1, 1.2, 0.65]), np.array([15, 20, 5]) / 1.00024
    columns = {label: 42.914 * scale * ratios, "temp": heat, "pressure": [0, 2000, 1500]}
    log = table(columns, without=["salinity"])
    assert column(log, "value") == pytest.approx([35, 37.245628, 27.995347], abs=1e-5)


def test_conductivity_that_could_be_brackish_or_salt_needs_its_unit(table):
    columns = {"cond": [3.5, 0.0001], "temp": [10, 10]}
    with pytest.raises(InputError, match="conductivity=S/m"):
        table(columns, without=["salinity"])
    log = table(columns, without=["salinity"], units={"conductivity": "mS/cm"})
    assert column(log, "value") == pytest.approx([gsw.SP_from_C(3.5, 10, 0)])
    assert log.skipped.counts == {"in_air": 1}


@pytest.mark.parametrize(
    "label", ["salinity_qc", "Salinity flag", "QC_salinity", "POSITION_QC", "qc"]
)
def test_flagged_rows_are_skipped_and_counted_unless_asked_for(table, label):
    flags = {label: [1, 2, 3, 4, "", 0, "bad", 1], "temperature_qc": [4] * 8}
    log = table(flags)
    assert column(log, "value") == list(files.SALINITY[[0, 1, 4, 5, 7]])
    assert log.skipped.counts == {"flagged": 3}
    assert len(list(table(flags, keep_flagged=True))) == 8


@pytest.mark.parametrize(
    ("flags", "about"),
    [
        ([0, 0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "ok failed"}),
        (
            [1, 2, 3, 1],
            {"flag_values": [1, 2, 3], "flag_meanings": "Good, Probably good, Bad data"},
        ),
        ([0, 1, 5, 3], {"flag_masks": [1, 2, 4], "flag_meanings": "pumped descending bad_spike"}),
        (np.array(list("1861"), "S1"), {"flag_values": "1 6 8", "flag_meanings": "a UNSAMPLED b"}),
    ],
)
def test_a_file_may_define_its_own_flags(tmp_path, flags, about):
    variables = {name: ("obs", values[:4], {}) for name, values in PLAIN.items()}
    variables["salinity"][2]["ancillary_variables"] = "instrument ctd_qc"
    variables["ctd_qc"] = "obs", flags, about
    log = open_log(files.write_netcdf(tmp_path / "log.nc", variables))
    assert column(log, "value") == list(files.SALINITY[[0, 1, 3]])


def test_qartods_summary_outranks_its_single_tests(tmp_path):
    tests = {"qartod_salinity_flat_line_flag": [3, 3, 3], "qartod_salinity_primary_flag": [1, 4, 1]}
    variables = {name: ("obs", values[:3], {}) for name, values in (PLAIN | tests).items()}
    variables["salinity"][2]["ancillary_variables"] = " ".join(tests)
    assert len(list(open_log(files.write_netcdf(tmp_path / "log.nc", variables)))) == 2


def test_positions_on_other_rows_are_interpolated_but_not_across_a_long_gap(table):
    columns = {
        "time": files.START + np.array([0, 10, 40, 140, 240]),
        "lat": [60, "", 60.04, "", 60.24],
        "lon": [179.99, "", -179.97, "", -179.77],
        "salinity": ["", 30, "", 31, ""],
    }
    log = table(columns)
    assert [(at.lat, at.lon, at.value) for at in log] == [pytest.approx((60.01, 180, 30))]
    assert log.skipped.counts == {"stale_position": 1}
    assert column(table(columns, max_gap=200), "lat") == pytest.approx([60.01, 60.14])


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(0.01, 0.9), st.floats(-20, 20))
def test_a_track_agrees_with_interpolation_over_the_whole_log(seed, share, latency):
    random = np.random.default_rng(seed)
    times, depths = np.cumsum(random.uniform(0.1, 2, 6000)), random.uniform(0, 50, 6000)
    (rows,) = np.nonzero(random.random(6000) < share)
    points = (Point(times[row], row, [depths[row]]) for row in rows)
    interpolator = Interpolator(points, Reach(1e9, 0), in_degrees=False)
    asked = [
        row for row in range(0, 6000, 7) if times[rows[0]] < times[row] + latency < times[rows[-1]]
    ]
    found = [interpolator.at(times[row] + latency, row)[0] for row in asked]
    np.testing.assert_allclose(found, np.interp(times[asked] + latency, times[rows], depths[rows]))


def test_a_wild_stamp_costs_only_its_own_sample():
    interpolator = Interpolator(
        (Point(t, t, [t]) for t in range(0, 20_000, 2)), Reach(60, 5), in_degrees=False
    )
    assert [interpolator.at(1, 1), interpolator.at(1e9, 3), interpolator.at(5, 5)] == [
        [1],
        None,
        [5],
    ]
