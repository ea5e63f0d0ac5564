import base64
import io
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from auvspde import Posterior, save_emulator
from auvspde.emulator.area import Area, prepare_area
from auvspde.formats.simulated import write_mission
from auvspde.plots.maps import LAND
from auvspde.simulation import simulate_mission
from tests.daemons import outcome, run, run_json
from tests.models import Dense, make_emulator, random_samples

SAMPLES = random_samples(make_emulator(), np.repeat(range(8), 3), np.random.default_rng(0))
START = 1_767_225_600


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.headings = [], "", set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1][0] == "h2":
            self.headings.add(data)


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
            dense = Dense(emulator, SAMPLES, range(11))
            at = maps.isel(time=step)
            field = {name: at[name].values for name in ("mean", "variance", "variance_scale")}
            dense.assert_matches(type("Field", (), {"step": step, **field}))


def test_the_report_is_self_contained_and_keeps_users_text_as_text(log, tmp_path):
    emulator, odd = make_emulator(), r"<script>$\alpha{$ & $x"
    save_emulator(replace(emulator, site=replace(emulator.site, units=odd)), tmp_path / "odd.emu")
    run("report", log, "--emulator", tmp_path / "odd.emu", "-o", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert odd in page.text and "on_land" in page.text and "24, in" in page.text
    assert not {"Section", "Bias", "Latency", "By level"} & page.headings
    assert [tag for tag, _ in page.tags].count("script") == 1
    links = [at[name] for _, at in page.tags for name in ("src", "href") if name in at]
    assert len(links) == 1 + 3 and all(link.startswith("data:") for link in links)


def test_the_headline_is_replays_score_at_the_horizon(log, small_emu, tmp_path):
    given = log, "--emulator", small_emu, "--horizon", "90"
    scores = run_json("replay", *given)["scores"]
    run("report", *given, "-o", tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text
    rivals = scores["same_depth_rmse"], scores["same_depth_average_rmse"]
    assert "Predicting 90 s ahead" in text and f"{scores['sd_ratio']:.1f} times its real" in text
    assert all(f"{error:.3g}" in text for error in (scores["rmse"], *rivals))


@pytest.fixture(scope="module")
def area(tmp_path_factory):
    box = Area.around(np.array([60.0, 60.005]), np.array([5.0, 5.01]))
    labels = {"variable": "salinity", "units": "psu", "valid_range": (0.0, 45.0)}
    emulator = prepare_area(box, 4, step_seconds=60, cell_metres=80, levels=3, **labels)
    save_emulator(emulator, path := tmp_path_factory.mktemp("area") / "area.emu")
    return emulator, path


def write_log(path, rows):
    lines = [f"{START + t},{ix},{iy},{depth},{value}" for t, ix, iy, depth, value in rows]
    path.write_text("\n".join(["time,ix,iy,depth,value", *lines, ""]))
    return path


def test_an_area_is_mapped_from_all_its_samples_and_within_range(area, tmp_path):
    (emulator, file), site = area, area[0].site
    # A front in the deepest level, which comes in step 2 and makes the field overshoot below zero.
    rows = [
        (60 * step + 9 * ix + depth, ix, 3, depth, 30.0 * (depth == 4 and step > 1 and ix > 3))
        for step in range(4)
        for ix in range(1, 7)
        for depth in (0, 4)
    ]
    given = write_log(tmp_path / "log.csv", rows), "--emulator", file
    posterior = Posterior(emulator)
    for seconds, ix, iy, depth, value in rows:
        posterior.observe(value, cell=(ix, iy), step=seconds // 60, depth=depth)
    expected = [posterior.field(step).mean for step in range(posterior.steps.stop)]
    held = int((np.less(expected, 0) | np.greater(expected, 45)).sum())

    printed = run("export", *given, "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as maps:
        np.testing.assert_allclose(maps["mean"], np.clip(expected, 0, 45), atol=1e-6)
        assert (maps["variance"].values[:, site.wet] > 0).all()
        assert maps.cells_held_in_range == held > 0 and maps.smoothing_lag_steps == 3
    assert f"cells held in the valid range  {held}" in printed.stdout

    run("report", *given, "-o", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert f"{held:,} of" in page.text and "uses all the samples" in page.text
    assert "By level" in page.headings and "Bias" not in page.headings
    assert "emulator's mean" not in page.text
    assert ["selected" in at for tag, at in page.tags if tag == "option"] == [False, False, True]
    assert next(at["value"] for tag, at in page.tags if tag == "input") == "0"


def test_one_late_sample_gives_every_step_a_mean_and_none_a_variance(area, tmp_path):
    rows = [(0, 3, 3, 1, 60.0), (130, 3, 3, 1, 30.0)]
    given = write_log(tmp_path / "log.csv", rows), "--emulator", area[1]
    run("export", *given, "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as maps:
        assert maps["variance"].isnull().all()
        np.testing.assert_allclose(maps["mean"].values[:, area[0].site.wet], 30)
    run("report", *given, "-o", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "too few samples to learn a scale" in page.text and "too short to score" in page.text
    assert not {"Accuracy", "Calibration"} & page.headings


def test_an_area_with_no_samples_has_no_maps(area, tmp_path):
    log = write_log(tmp_path / "log.csv", [(0, 3, 3, 1, 60.0)])
    arguments = "report", log, "--emulator", area[1], "-o", tmp_path / "page.html"
    failed = outcome(*arguments)
    assert failed.returncode == 1
    page = Page(tmp_path / "page.html")
    assert "outside_valid_range" in failed.stderr and "outside_valid_range" in page.text
    assert "script" not in dict(page.tags)


def test_the_state_folder_of_a_running_daemon_with_no_data_gives_a_report(
    serve, small_emu, tmp_path
):
    run("report", serve().state, "--emulator", small_emu, "-o", tmp_path / "page.html")
    assert "Nothing was accepted" in Page(tmp_path / "page.html").text


def test_a_yoyo_is_scored_at_every_level_and_a_browser_shows_the_chosen_one(tmp_path):
    emulator, file = make_emulator(depths=(0.0, 0.7, 1.5), bias=True), tmp_path / "levels.emu"
    save_emulator(emulator, file)
    site, log, truth = emulator.site, tmp_path / "log.csv", tmp_path / "truth.npz"
    mission = simulate_mission(emulator, 0, steps=3)
    write_mission(mission, site, log, truth)
    result = run_json(
        "replay", log, "--emulator", file, "--truth", truth, "--state", tmp_path / "s"
    )
    assert result["accepted"] == len(mission.values)

    rows = zip(*mission.cells.T, mission.steps, mission.values, mission.depths, strict=True)
    dense = Dense(emulator, list(rows), range(3))
    errors = mission.truth - site.to_map(dense.mean.reshape(3, -1))
    for (ix, iy), step, depth in zip(mission.cells, mission.steps, mission.depths, strict=True):
        errors[step, abs(site.depths[site.wet[:, iy, ix]] - depth).argmin(), iy, ix] = np.nan
    assert result["truth_scores"]["cell_steps"] == np.isfinite(errors).sum()
    assert result["truth_scores"]["rmse"] == pytest.approx(np.nanmean(errors**2) ** 0.5, rel=1e-4)

    page = tmp_path / "page.html"
    run("report", tmp_path / "s", "--emulator", file, "-o", page)
    assert "Offset at 0.7 m" in Page(page).text and "Slope" in Page(page).text
    assert {"Section", "Bias", "Latency", "By level"} <= Page(page).headings
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed, so the page's script was not run")
    choose = 'level.selectedIndex = 2; level.dispatchEvent(new Event("change"))'
    page.write_text(f"{page.read_text('utf-8')}<script>{choose}</script>", "utf-8")
    browser = "chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}"
    page.write_bytes(subprocess.check_output([*browser, "--dump-dom", page.as_uri()], timeout=120))
    shown = next(at["src"] for tag, at in Page(page).tags if tag == "img")
    pixels = imread(io.BytesIO(base64.b64decode(shown.partition(",")[2])))[::-1, :, :3]
    np.testing.assert_array_equal(~np.isclose(pixels, to_rgb(LAND), atol=0.005).all(2), site.wet[2])


def test_spikes_and_withdrawals_are_shown_flagged_and_replayed(serve, small_emu, tmp_path):
    values = 25 + 0.02 * np.random.default_rng(0).standard_normal(60)
    values[40] = 5.0
    sent = [
        {"id": str(at), "cell": [at // 10, 3], "time": START + 6 * at, "value": value}
        for at, value in enumerate(values.tolist())
    ]
    daemon = serve()
    with daemon.client() as client:
        client.observe(sent)
        assert client.withdraw(["2", "55"], rebuild=True)["withdrawn"] == 2
        field = client.field()
    source = daemon.state, "--emulator", small_emu
    run("export", *source, "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as data:
        flagged = {at: flag for at, flag in enumerate(data.obs_flag.values) if flag}
        np.testing.assert_allclose(data["mean"][field["step"]], field["mean"], atol=1e-6)
    assert flagged == {2: 2, 40: 1, 55: 2}
    run("report", *source, "-o", tmp_path / "page.html")
    assert "as spikes: 1; on request: 2." in Page(tmp_path / "page.html").text
    assert run_json("replay", *source)["withdrawn"] == 3
