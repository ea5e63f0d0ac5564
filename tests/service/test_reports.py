from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

from auvspde import save_emulator
from tests.daemons import run
from tests.models import Dense, make_emulator, random_samples

SAMPLES = random_samples(make_emulator(), np.repeat(range(8), 3), np.random.default_rng(0))
START = 1_767_225_600


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def log(tmp_path):
    rows = [f"{START + 60 * t},{ix},{iy},{y!r}" for ix, iy, t, y in [*SAMPLES, (0, 0, 7, 20.0)]]
    (tmp_path / "log.csv").write_text("\n".join(["time,ix,iy,value", *rows, ""]))
    return tmp_path / "log.csv"


def test_the_export_opens_in_xarray_with_the_smoothed_maps(log, small_emu, tmp_path):
    run("export", log, "--emulator", small_emu, "-o", tmp_path / "out.nc")
    emulator = make_emulator()
    with xr.open_dataset(tmp_path / "out.nc") as maps:
        assert maps["mean"].dims == ("time", "y", "x")
        assert maps["mean"].attrs["standard_name"] == "sea_water_practical_salinity"
        assert (maps["mean"].units, maps.x.units, maps.lat.units) == ("1", "m", "degrees_north")
        assert maps.time.values[2] == np.datetime64("2026-01-01T00:02")
        assert maps.is_forecast.values.tolist() == [0] * 8 + [1] * 3
        np.testing.assert_array_equal(maps["mean"].lon, emulator.site.georeference.lon)
        for step in (1, 6, 10):
            dense = Dense(
                emulator,
                [at for at in SAMPLES if at[2] <= step + 3],
                range(max(step - 3, 0), step + 4),
            )
            at = maps.isel(time=step)
            field = {name: at[name].values for name in ("mean", "variance", "variance_scale")}
            dense.assert_matches(type("Field", (), {"step": step, **field}))


def test_the_report_is_self_contained_and_keeps_users_text_as_text(log, tmp_path):
    emulator, odd = make_emulator(), r"<script>$\alpha{$ & $x"
    save_emulator(replace(emulator, site=replace(emulator.site, units=odd)), tmp_path / "odd.emu")
    run("report", log, "--emulator", tmp_path / "odd.emu", "-o", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert odd in page.text and "on_land" in page.text and "24, in" in page.text
    assert [tag for tag, _ in page.tags].count("script") == 1
    links = [at[name] for _, at in page.tags for name in ("src", "href") if name in at]
    assert len(links) == 1 + 11 + 3 and all(link.startswith("data:") for link in links)


def test_the_state_folder_of_a_running_daemon_with_no_data_gives_a_report(
    serve, small_emu, tmp_path
):
    run("report", serve().state, "--emulator", small_emu, "-o", tmp_path / "page.html")
    assert "Nothing was accepted" in Page(tmp_path / "page.html").text
