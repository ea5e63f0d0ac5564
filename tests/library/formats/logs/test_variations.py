"""Kinds of file that are easily misread, each in several of its forms."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from auvspde import InputError
from auvspde.formats.log_extent import log_extent
from auvspde.formats.logs import LogOptions, Reading, open_log
from auvspde.formats.ocean.survey import is_ocean_file
from tests.log_files import about, dated, write_netcdf, write_text

START = datetime(2030, 3, 14, 9, tzinfo=UTC).timestamp()
TIMES = [START + 600 * row for row in range(24)]
VALUES = [34 + row / 100 for row in range(24)]


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        log = open_log(write_text(tmp_path / "log.txt", lines), LogOptions(**options))
        return log, list(log)

    return read


def rows(pattern):
    return [dated(time, pattern).format(value) for time, value in zip(TIMES, VALUES, strict=True)]


def assert_whole(readings):
    found = [(each.time, each.lat, each.lon, each.value) for each in readings]
    assert found == [(time, 55, 3, value) for time, value in zip(TIMES, VALUES, strict=True)]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("Date,Hour", "%Y/%m/%d,%H:%M:%S"),
        ("Hour,Date", "%H:%M,%d.%m.%Y"),
        ("Datum,Uhrzeit", "%d.%m.%Y,%H.%M.%S"),
        ("Jour,Heure", "%d/%m/%Y,%Hh%M"),
        ("Päivä,Kello", "%d-%b-%Y,%I:%M %p"),
        ("Day,Time", "%Y-%m-%d,%H:%M:%S"),
        ("Date,GMT", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("Date,Time", "%Y%m%d,%H%M"),
        ("Date,Time", "%Y%m%d,%-H%M"),
        ("Date,Hour", "%Y%m%d,%H%M%S"),
        ("Date,Hour,Minute", "%Y-%m-%d,%-H,%-M"),
        ("Year,Month,Day,Hour,Min,Sec", "%Y,%-m,%-d,%-H,%-M,%S"),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("Day,Month,Year,Time", "%d,%m,%Y,%H:%M"),
        ("Date,Hour", "%Y-%m-%dT%H:%M:%S,%H"),
        ("Zeitpunkt", "%d.%m.%Y %H:%M"),
    ],
)
def test_a_date_and_a_time_of_day_in_any_columns(read, names, pattern):
    assert_whole(read([f"{names},Lat,Lon,Salinity", *rows(pattern + ",55,3,{}")])[1])


def test_hours_as_numbers(read):
    lines = ["Date,Hour,Lat,Lon,Sal", "2030-03-14,9.10,55,3,34", "2030-03-14,9.50,55,3,34"]
    with pytest.raises(InputError, match=r"--column-unit time=h or --column-unit time=hh\.mm"):
        read(lines)
    for unit, minutes in (("h", [6, 30]), ("hh.mm", [10, 50])):
        readings = read(lines, units={"time": unit})[1]
        assert [(each.time - START) / 60 for each in readings] == minutes


@pytest.mark.parametrize(
    ("unit", "noon", "six"), [("hhmm", 1200, 600), ("s", 43200, 21600), ("d", 0.5, 0.25)]
)
def test_numbers_that_start_again_each_day_are_no_stopwatch(read, unit, noon, six):
    lines = ["Date,Time,Lat,Lon,Sal", f"2030-03-14,{noon},55,3,34", f"2030-03-15,{six},55,3,34"]
    with pytest.raises(InputError, match="start again each day"):
        read(lines)
    readings = read(lines, units={"time": unit})[1]
    assert [(each.time - START) / 3600 for each in readings] == [3, 21]


def test_a_date_alone_is_said_to_have_no_time_of_day(read):
    log, _ = read(["Date,Lat,Lon,Sal", "2030-03-14,55,3,34"])
    assert "no time of day" in log.describe()["time"]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("gps_timestamp,sonde_timestamp", "%s,%s"),
        ("GPS time,CTD time", "%Y-%m-%d %H:%M,%Y-%m-%d %H:%M"),
        ("Start,End,Date", "%H:%M,%H:%M,%Y-%m-%d"),
    ],
)
def test_two_clocks_are_a_choice(read, names, pattern):
    lines = [f"{names},lat,lon,sal", *rows(pattern + ",55,3,{}")]
    first, second = names.split(",")[:2]
    with pytest.raises(InputError, match=f"could be '{first}' .* or '{second}'"):
        read(lines)
    assert len({each.time for each in read(lines, columns={"time": second})[1]}) == 24


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("date\t time\t\tlon\tlat  salinity temperature", "%F %T 3.0 55.0 {}\t8.0"),
        ("date\ttime\tlon\tlat\tsalinity", "%F %T 3 55 {}"),
        ("time\t\t\tlon\tlat\tsalinity", "%FT%T\t3\t\t55\t{}"),
        ("time lon\tlat\tsalinity", "%FT%T\t3\t55\t{}"),
        ("time  lon (deg)  lat (deg)  salinity", "%F %T  3  55  {}"),
        ("time\tlon\tnote\tlat\tsalinity", "%F %T\t3\t\t55\t{}"),
        ("Timestamp[text],Lon[double|°],Lat[double|°],Sal[float|PSS-78]", "%FT%T,3,55,{}"),
        ("Datum;Zeit;Länge;Breite;Salzgehalt", "%F;%T;3;55;{}"),
    ],
)
def test_headers_and_separators(read, header, pattern):
    assert_whole(read([header, *rows(pattern)])[1])


def test_a_gap_between_spaces_does_not_shift_the_columns(read):
    log, readings = read(["time lat lon sal temp", "1 55 3 34.00 8.000", "2 55 3   8.000"])
    assert (len(readings), log.skipped.counts) == (1, {"bad_row": 1})


@pytest.mark.parametrize("name", ["Depth[float|Feet]", "depth (ft; double)", "depth [ft]:float"])
def test_a_type_beside_a_unit(read, name):
    assert read([f"time,lat,lon,{name},sal", "1,55,3,10,34"])[1][0].depth == pytest.approx(3.048)


@pytest.mark.parametrize(
    ("below", "unit"),
    [(["---- --- --- -----"], ""), (["=" * 20], ""), (["---- --- ---", "s deg deg psu"], "psu")],
)
def test_a_rule_under_the_header_is_no_unit(read, below, unit):
    lines = ["time lat lon Sal-hull", *below, *rows("%FT%T 55 3 {}"), "-" * 20]
    log, readings = read(lines, columns={"value": "Sal-hull"})
    assert_whole(readings)
    assert (log.unit, log.skipped.counts) == (unit, {})


@pytest.mark.parametrize(
    ("values", "kept"), [([-1.1, -1, 0, 0.1], 4), ([0.2, 0.1, 0], 3), ([34, -1, 0, 33], 2)]
)
def test_a_column_of_unknown_kind_is_in_air_only_if_the_marks_stand_apart(read, values, kept):
    lines = ["time,lat,lon,Hull", *(f"{row},55,3,{value}" for row, value in enumerate(values))]
    assert len(read(lines, columns={"value": "Hull"})[1]) == kept


@pytest.mark.parametrize(
    ("above", "pattern", "first"),
    [
        ([], "%F %T,55,3,{}", 2),
        (["A title"], "%FT%T\t55\t3\t{}", 2),
        ([], "%F %T 55 3 {}", 3),
        (["a;b;c;d"], "%F %T;55;3;{}", 2),
    ],
)
def test_columns_by_number_need_no_header(read, above, pattern, first):
    lines = [*above, *rows(pattern)]
    with pytest.raises(InputError, match="by number"):
        read(lines)
    numbers = {"time": 1, "lat": first, "lon": first + 1, "value": first + 2}
    assert_whole(read(lines, columns={role: str(n) for role, n in numbers.items()})[1])


@pytest.mark.parametrize(
    ("when", "pattern", "flag", "good", "bad", "mark"),
    [
        ("yyyy-mm-ddThh:mm:ss.sss", "%FT%T.000", "QV:SEADATANET", 1, 4, "\t"),
        ("mon/day/yr\thh:mm", "%m/%d/%Y\t%H:%M", "QF", 0, 8, "\t"),
        ("yyyy-mm-dd hh:mm", "%F %H:%M", "QV:ODV:Salinity", 1, 8, ";"),
        ("Year\tMonth\tDay\tHour\tMinute", "%Y\t%m\t%d\t%H\t%M", "QV:WOD", 0, 1, "\t"),
    ],
)
def test_an_odv_spreadsheet(read, when, pattern, flag, good, bad, mark):
    names = f"Cruise\tStation\tType\t{when}\tLon (°E)\tLat (°N)\tBot. Depth [m]"
    lines = ["//<DataVariable>depth and salinity, 1 2</DataVariable>"]
    lines += [f"{names}\tDepth [m]:PRIMARYVAR:DOUBLE\tOxygen\tQF\tSalinity [psu]\t{flag}"]
    starts = [START - 10 * 86_400, START - 9 * 86_400]  # days that could be months
    for station, time in enumerate(starts):
        first = f"X\t{station}\t*\t{dated(time, pattern)}\t3\t{55 + station}\t90"
        blank = "\t" * first.count("\t")
        lines += [f"{first}\t2\t7\t8\t12\t{bad}", "//<History>1 2</History>"]
        lines += [f"{blank}\t4\t7\t8\t34\t{good}"]
    log, readings = read([line.replace("\t", mark) for line in lines])
    found = [(each.time, each.lat, each.depth, each.value) for each in readings]
    assert found == [(starts[0], 55, 4, 34), (starts[1], 56, 4, 34)]
    assert log.skipped.counts == {"flagged": 2}


@pytest.mark.parametrize(
    ("names", "before"),
    [("ctd_pressure,ctd_temp", 5), ("other,ctd_temp", 5), ("ctd_pressure,ctd_temp", 0)],
)
def test_a_reading_that_is_repeated_on_waking_is_left_out(read, names, before):
    def line(time, depth, water):
        return f"{time},55,3,{depth},{water},{12 - water / 100},{34 + water / 100}"

    lines = [line(5 * row, 6 + row, 6 + row) for row in range(before)] + [line(900, 100, 10)]
    lines += [line(1000 - depth, depth, depth) for depth in range(98, 0, -2)]
    log, readings = read([f"time,lat,lon,depth,{names},ctd_salinity", *lines])
    assert [each.value for each in readings] == [34 + each.depth / 100 for each in readings]
    assert log.skipped.counts == {"missing_value": 1}


def profiles(layout):
    """Four casts of three depths. The salinity is 30, plus the cast, plus a tenth of the depth."""
    cast, depth = np.arange(4.0), np.array([2.0, 4, 6])
    salt, owner = 30 + cast[:, None] + depth / 10, np.repeat(np.arange(4, dtype="i4"), 3)
    axes, more = ["cast"] * 3, {}
    depths, values = ("z", depth), ("cast z", salt)
    if layout == "own dimensions":
        axes, depths = ["cast", "LATITUDE", "LONGITUDE"], ("cast z", np.tile(depth, (4, 1)))
    elif layout == "depth first":
        values = "z cast", salt.T
    elif layout == "trajectories":
        axes, cast = ["track cast"] * 3, cast.reshape(2, 2)
        values = "track cast z", salt.reshape(2, 2, 3)
    elif layout != "orthogonal":
        depths, values = ("obs", np.tile(depth, 4)), ("obs", salt.ravel())
        more["link"] = "obs", owner, {"instance_dimension": "cast"}
        if layout == "contiguous":
            more["link"] = "cast", np.full(4, 3, "i4"), {"sample_dimension": "obs"}
    return more | {
        "TIME": (axes[0], cast, about("time", "hours since 2030-03-14 09:00")),
        "LATITUDE": (axes[1], 55 + cast, about("latitude", "degrees_north")),
        "LONGITUDE": (axes[2], 3 + cast, about("longitude", "degrees_east")),
        "POSITION_QC": (axes[1], np.where(cast == 1, 4, 1).astype("i1"), {}),
        "DEPH": (*depths, about("depth", "m")),
        "PSAL": (*values, about("sea_water_salinity", "psu")),
    }


@pytest.mark.parametrize(
    "layout",
    ["own dimensions", "orthogonal", "depth first", "trajectories", "contiguous", "indexed"],
)
def test_profiles_in_netcdf(tmp_path, layout):
    path = write_netcdf(tmp_path / "casts.nc", profiles(layout))
    assert not is_ocean_file(path)
    found = sorted((each.time, each.lat, each.depth, each.value) for each in open_log(path))
    assert found == [
        (START + 3600 * cast, 55 + cast, depth, 30 + cast + depth / 10)
        for cast in (0, 2, 3)
        for depth in (2, 4, 6)
    ]


def test_a_database_is_not_taken_for_a_bag(tmp_path):
    with closing(sqlite3.connect(tmp_path / "logger.rsk")) as database:
        database.execute("create table data (tstamp, channel01)")
    with pytest.raises(InputError, match="SQLite database, and no ROS bag"):
        open_log(tmp_path / "logger.rsk")


@pytest.mark.parametrize("indent", [None, 2])
def test_the_advice_for_nested_json_works(read, indent):
    records = [
        {"meta": {"time": dated(time, "%FT%T")}, "at": {"lat": 55, "lon": 3}, "ctd": {"sal": value}}
        for time, value in zip(TIMES, VALUES, strict=True)
    ]
    with pytest.raises(InputError, match="nested in 'rows': save that list alone"):
        read([json.dumps({"rows": records}, indent=indent)])
    columns = {"lat": "at.lat", "lon": "at.lon"}
    assert_whole(read([json.dumps(records, indent=indent)], columns=columns)[1])


def test_a_position_above_the_table_is_the_reason(tmp_path):
    write_text(tmp_path / "cast.csv", ["% Start latitude,55.1", "Depth,Salinity", "1,34"])
    with pytest.raises(InputError, match="stated above the table") as refusal:
        open_log(tmp_path)
    assert "--column" not in str(refusal.value)


@pytest.mark.parametrize("wild", [[100], [0], [199], [50, 51, 52, 120]])
@pytest.mark.parametrize("lon", [0, 12])
def test_a_leap_off_a_long_track_does_not_widen_the_area(wild, lon):
    track = [Reading(1, "", 600 * n, lat=54 + n / 40, lon=10 + n / 200) for n in range(200)]
    sound = log_extent(each for n, each in enumerate(track) if n not in wild)
    found = log_extent(
        each._replace(lon=lon) if n in wild else each for n, each in enumerate(track)
    )
    assert found.area.diagonal == sound.area.diagonal
    assert f"left out {len(wild)} of 200" in found.remarks[0]
