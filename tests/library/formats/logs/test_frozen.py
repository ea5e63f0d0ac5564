import re

import numpy as np
import pytest

from auvspde.formats.logs import LogOptions, open_log
from tests.log_files import START, dated, ddmm, write_text

DIVE = [0.2, 10, 20, 30, 40, 50, 40, 30, 20, 10]


def rows(depths, lat, first=0):
    return [(first + 60 * at, lat, depth) for at, depth in enumerate(depths)]


def table(folder, samples):
    lines = (f"{START + t},{lat},5,{depth},30" for t, lat, depth in samples)
    return write_text(folder / "log.csv", ["time,lat,lon,depth,salinity", *lines])


def payload(path, samples):
    lines = (
        f"{dated(START + t, '%d/%m/%Y %H:%M:%S')};500;{ddmm(lat)};{depth};30"
        for t, lat, depth in samples
    )
    header = "PLD_REALTIMECLOCK;NAV_LONGITUDE;NAV_LATITUDE;NAV_DEPTH;LEGATO_SALINITY"
    return write_text(path, [header, *lines])


def test_a_dive_goes_from_fix_to_fix_once_it_leaves_the_surface(tmp_path):
    path = table(tmp_path, rows([0.1, 0.1, *DIVE], 60) + rows([0.1, 0.1], 60.005, 720))
    log = open_log(path)
    expected = [60, 60, *np.linspace(60, 60.005, 11), 60.005]
    assert [at.lat for at in log] == pytest.approx(expected, abs=1e-9)
    assert "556 m" in log.skipped.examples[0] and not log.skipped.counts
    as_written = list(open_log(path, LogOptions(max_gap=0)))
    assert {at.lat for at in as_written} == {60, 60.005}
    assert [at.id for at in as_written] == [at.id for at in log]


def test_a_gliders_next_fix_may_be_in_its_next_file(tmp_path):
    payload(tmp_path / "a.pld1.1", rows(DIVE[:6], 60))
    payload(tmp_path / "a.pld1.2", rows(DIVE[:6], 60.004, 1200))
    log = open_log(tmp_path)
    expected = [*(60 + 0.0002 * np.arange(6)), *[60.004] * 6]
    assert [at.lat for at in log] == pytest.approx(expected, abs=1e-7)
    mended, left = log.skipped.examples
    assert "fix to fix" in mended and "no later fix" in left


@pytest.mark.parametrize(("is_glider", "dry"), [(True, ""), (True, "0"), (False, "-1")])
def test_the_fixes_may_be_on_rows_that_give_no_sample(tmp_path, is_glider, dry):
    samples = rows([0.2, *DIVE], 60) + rows([0.2], 60.005, 660)
    path = payload(tmp_path / "a.pld1", samples) if is_glider else table(tmp_path, samples)
    path.write_text(re.sub(r"([;,]0\.2[;,])30", rf"\g<1>{dry}", path.read_text()))
    expected = np.linspace(60, 60.005, 11)[1:-1]
    assert [at.lat for at in open_log(path)] == pytest.approx(expected, abs=1e-7)


STILL = {
    "a mooring that is moved": rows([10, 11, 13, 12, 10] * 3, 60) + rows([10, 10], 60.005, 900),
    "a ship's casts": rows(DIVE, 60) + rows(DIVE, 60.02, 1140),
    "a hover, and then away": rows(DIVE, 60) + rows([0.2], 60.0006, 600),
    "one wild fix": rows(DIVE, 60) + rows([0.2], 60.005, 600) + rows([0.2], 60, 660),
    "a jump out of reach": rows(DIVE, 60) + rows([0.2, 0.2], 61, 600),
    "a profiler that surfaces": rows(DIVE * 2, 60) + rows([0.2, 0.2], 60.005, 1200),
    "navigation under water": [
        *rows([9], 59.9999, -120),
        *rows([9], 59.99995, -60),
        *rows(DIVE, 60),
        *rows([0.2, 0.2], 60.005, 600),
    ],
}


@pytest.mark.parametrize("case", STILL)
def test_what_really_stands_still_stays(tmp_path, case):
    log = open_log(table(tmp_path, STILL[case]))
    assert [at.lat for at in log] == [lat for _, lat, _ in STILL[case]]
    assert not log.skipped.examples
