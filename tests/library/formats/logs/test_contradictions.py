"""What one column shows about another."""

import pytest

from auvspde import InputError
from auvspde.formats.logs import LogOptions, open_log, summarize
from auvspde.formats.logs.summary import why_empty
from tests.data import DATA, needs_data
from tests.log_files import START, write_text

IVER = "Latitude;Longitude;Time;Date;DFS Depth (m);"
PAYLOAD = "PLD_REALTIMECLOCK;NAV_LONGITUDE;NAV_LATITUDE;NAV_DEPTH;GPCTD_TEMPERATURE;GPCTD_PRESSURE"


@pytest.fixture
def read(tmp_path):
    def read_lines(lines, variable="temperature", **options):
        return open_log(write_text(tmp_path / "log.csv", lines), LogOptions(variable, **options))

    return read_lines


def table(header, *rows):
    return [f"time,lat,lon,{header}", *(f"{START + t},60,5,{row}" for t, row in enumerate(rows))]


def values(log):
    return [at.value for at in log]


@pytest.mark.parametrize(
    ("header", "cells"), [("DVL-Temperature", "19.5"), ("Conductivity (mmhos/cm)", "0")]
)
def test_a_temperature_from_no_ctd_yields_to_the_sondes(read, header, cells):
    lines = [f"{IVER}{header};Temperature (c);Sound Speed;Temp C;SpCond mS/cm"]
    lines += [f"60;5;09:15:0{t};3/14/2026;1;{cells};19.5;1500;11.{t};40" for t in range(3)]
    log = read(lines)
    assert values(log) == [11.0, 11.1, 11.2] and "'Temp C' is read" in log.describe()["remark"]
    named = read(lines, columns={"value": "Temperature (c)"})
    assert values(named) == [19.5] * 3


def test_with_no_other_sensor_the_doubt_is_told(read):
    log = read(table("conductivity,temperature", "0,9.5", "0,9.6"))
    assert values(log) == [9.5, 9.6] and "no CTD" in log.describe()["remark"]


@pytest.mark.parametrize("fill", ["9999.99", "9999.990234375", "-9999.99", "99999.9", "-999.999"])
def test_a_row_of_nines_is_no_depth(read, fill):
    log = read(table("depth,temperature", f"{fill},8", "99.9,9", "999.9,4", "5,99.99"))
    assert [at.depth for at in log] == [99.9, 999.9] and log.skipped.counts == {"missing_value": 2}


def test_a_clock_without_hours_yields_only_to_one_that_agrees(read):
    def lines(name, minute):
        rows = (f"60;5;15:0{t}.4;3/14/2026;1;8;09:{minute}:0{t}" for t in range(3))
        return [f"{IVER}Temp C;{name}", *rows]

    assert summarize(read(lines("Time hh:mm:ss", 15)))["time_span"][0].startswith(
        "2026-03-14T09:15"
    )
    for wrong in (lines("Time hh:mm:ss", 40), lines("Note", 15)):
        with pytest.raises(InputError, match=r"lost their hours.*--column time="):
            read(wrong)


@pytest.mark.parametrize("step", [2, 100])
def test_the_ctds_pressure_outranks_a_depth_that_differs(read, step):
    lines = [PAYLOAD]
    lines += [f"14/03/2026 09:00:0{t};500;6000;{step * t + 9};8;{step * t + 1}" for t in range(6)]
    log = read(lines)
    assert next(iter(log)).depth == pytest.approx(0.9945) and "differ" in log.describe()["remark"]
    assert next(iter(read(lines, columns={"depth": "NAV_DEPTH"}))).depth == 9


def test_a_pressure_of_unknown_origin_gets_only_a_remark(read):
    log = read(table("depth,pressure,temperature", "5,1,8", "7,3,8"))
    assert [at.depth for at in log] == [5, 7] and "pressure=pressure" in log.describe()["remark"]
    assert "remark" not in read(table("depth,pressure,temperature", "1.3,1,8", "3,3,8")).describe()


@pytest.mark.parametrize(
    ("witness", "dry", "wet"),
    [("conductivity (S/m)", 2e-5, 3.5), ("cond (uS/cm)", 1, 40), ("psal", -1, 30), ("sal", 0, 30)],
)
def test_a_row_in_air_gives_no_temperature(read, witness, dry, wet):
    lines = table(f"temperature,{witness}", f"25,{dry}", f"0,{wet}", "9,", "10,-9999")
    log = read(lines)
    assert values(log) == [0, 9, 10] and log.skipped.counts == {"in_air": 1}
    assert values(read(lines, columns={"conductivity": "none"})) == [25, 0, 9, 10]


def test_conductivity_has_the_last_word(read):
    lines = table("temperature,salinity,conductivity (mS/cm)", "25,0.01,0.001", "9,0,0.02", "8,3,4")
    assert values(read(lines)) == [9, 8] and values(read(lines, "salinity")) == [3]


def test_a_row_of_zeros_is_no_reading(read):
    log = read(table("depth,cndc,temp", "0,0,0", "3,3.1,0", "4,3.1,0.2"))
    assert values(log) == [0, 0.2] and log.skipped.counts == {"missing_value": 1}


@pytest.mark.parametrize(
    ("header", "row", "flag"),
    [
        ("temp,temp_qc", "8,4", "--keep-flagged"),
        ("temp,depth", "8,-9999", "--column depth=none"),
        ("temp,sal", "8,-1", "--column conductivity=none"),
        ("temp,depth", "warm,1", "--column value=NAME"),
    ],
)
def test_a_log_with_no_sample_names_the_likely_flag(read, header, row, flag):
    log = read(table(header, row, row))
    assert values(log) == [] and flag in why_empty(log.skipped)


@needs_data
@pytest.mark.parametrize(
    ("name", "count", "role", "span"),
    [
        ("iver_no_ct_sensor.log", 12, "value", [22, 22.11]),
        ("iver_dvl_fill_depth.dvl", 9, "depth", [0.75, 2.75]),
        ("iver_saved_by_excel.csv", 12, "time", [1_684_665_660, 1_684_665_671]),
        ("seaexplorer_nav_depth_offset.pld1.sub", 12, "depth", [0.497, 22.376]),
        ("seaexplorer_on_deck.pld1.sub", 8, "value", [13.9, 14.6]),
        ("glider_zero_rows.nc", 10, "value", [20.89, 20.99]),
    ],
)
def test_the_cases_give_their_right_temperatures(name, count, role, span):
    log = open_log(DATA / "cases" / "logs" / name, LogOptions("temperature"))
    numbers = sorted(getattr(at, role) for at in log)
    assert len(numbers) == count and [numbers[0], numbers[-1]] == pytest.approx(span, abs=1e-3)
