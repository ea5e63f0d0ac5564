"""The pages show the water that was measured, and no other."""

import base64
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from cmocean.cm import haline
from matplotlib.image import imread

from auvspde.emulator.area import Area, prepare_area
from auvspde.formats.logs import LogOptions
from auvspde_service.daemon.queries import anomaly_variance
from auvspde_service.replay.horizon import Predictions
from auvspde_service.replay.recording import open_recording
from auvspde_service.report import figures, live
from auvspde_service.report.accuracy import Accuracy
from auvspde_service.report.history import read_histories
from auvspde_service.report.knowledge import estimates
from auvspde_service.report.page import render_variable
from tests.models import make_emulator

START = 1_800_000_000
NONE = np.empty(0)
UNSCORED = Accuracy(60, "psu", Predictions(NONE, NONE, NONE, NONE, NONE, {}))


def area(max_depth, levels):
    box = Area.around(np.array([55.0, 55.1]), np.array([3.0, 3.1]))
    labels = {"variable": "salinity", "units": "psu"}
    return prepare_area(box, max_depth, step_seconds=1800, cell_metres=800, levels=levels, **labels)


def fly(folder, emulator, depths, values):
    """The history of a straight line across the area, with a sample every two minutes."""
    along = np.linspace(0, 0.1, len(values))
    noise = 0.004 * np.sin(np.arange(len(values)) * 1.7)
    rows = np.transpose([START + 120 * np.arange(len(values)), 55 + along, 3 + along, depths])
    header, log = "time,lat,lon,depth,salinity", folder / "log.csv"
    np.savetxt(log, np.column_stack([rows, values + noise]), "%f", ",", header=header, comments="")
    return read_histories(open_recording([log], [emulator], LogOptions()), [emulator])[0]


def mean_maps(page, level):
    """Each frame's values as a reader finds them from the colour bar, and NaN where it is blank."""
    layers = json.loads(re.search(r"steps \} = (.*);\n", page)[1])
    (_, top, _, height), shown = layers["boxes"][0], layers["levels"][level]
    ticks = [label for label in shown["labels"] if label["x"] == shown["labels"][1]["x"]]
    shares = [1 - (tick["y"] / layers["size"][1] - top) / height for tick in ticks]
    scale = np.polyfit(shares, [float(tick["text"][2:]) for tick in ticks], 1)
    files = (base64.b64decode(image.partition(",")[2]) for image in shown["images"][0])
    pixels = np.array([imread(io.BytesIO(file))[::-1] for file in files])
    nearest = abs(pixels[..., None, :3] - haline(np.arange(256))[:, :3]).sum(-1).argmin(-1)
    return np.where(pixels[..., 3] > 0, np.polyval(scale, nearest / 255), np.nan)


def test_dives_that_get_deeper_make_no_front(tmp_path):
    count = np.arange(200)
    depths = abs((count / 24.7 + 1) % 2 - 1) * np.where(count < 100, 20, 1200)
    history = fly(tmp_path, area(1200, 16), depths, np.where(depths < 400, 35.4, 34.9))
    page, site = render_variable(history, UNSCORED, [], None, 0), history.emulator.site
    assert "<option>1,080 m<" in page and "e+03" not in re.sub('base64,[^"]*', "", page)
    first = history.samples[0]
    for level, depth in enumerate(site.depths):
        maps = mean_maps(page, level)
        # The levels cannot place the halocline more finely than they are spaced.
        if abs(depth - 400) > 90:
            assert np.nanmax(abs(maps - (35.4 if depth < 400 else 34.9))) < 0.1
        assert np.nanmin(maps) > 34.89 and np.nanmax(maps) < 35.41
        if depth > 200:
            assert np.isnan(maps[:, first["iy"], first["ix"]]).all()

    (image,) = figures.section_figure(history, estimates(history)).axes[0].images
    section = np.where(image.get_alpha() > 0, image.get_array(), np.nan)
    rows = np.linspace(image.get_extent()[3], image.get_extent()[2], len(section))
    assert np.isnan(section[rows > 200, :250]).all()
    assert np.isfinite(section[0, :250]).all() and np.isfinite(section[:, 600:]).mean() > 0.8
    assert np.nanmax(abs(section[rows < 310] - 35.4)) < 0.1
    assert np.nanmax(abs(section[rows > 490] - 34.9)) < 0.1


def test_a_one_way_transect_opens_on_all_of_itself(tmp_path):
    history = fly(tmp_path, area(0, 1), np.zeros(300), np.linspace(35, 33, 300))
    page, samples = render_variable(history, UNSCORED, [], None, 0), history.samples
    assert 'value="0"' in page and '"steps": [{"caption": "the whole survey"' in page
    survey = mean_maps(page, 0)[0]
    # The water changes by 0.14 across a cell.
    np.testing.assert_allclose(survey[samples["iy"], samples["ix"]], samples["value"], atol=0.14)
    assert np.isnan(survey[0, -1]) and np.isnan(survey[-1, 0])


def test_a_level_that_was_never_visited_is_blank(tmp_path):
    history = fly(tmp_path, area(40, 5), np.arange(60) % 6, np.linspace(35, 33, 60))
    page = render_variable(history, UNSCORED, [], None, 0)
    is_blank = [np.isnan(mean_maps(page, level)).all() for level in range(5)]
    assert is_blank == [False, False, True, True, True]


def test_the_yardstick_leaves_out_the_bias():
    plain, biased = (make_emulator(depths=(0.0, 0.7, 1.5), bias=bias) for bias in (False, True))
    np.testing.assert_allclose(anomaly_variance(biased), anomaly_variance(plain))


@pytest.mark.parametrize(
    "error, words, loses",
    [(0.9, "better than", False), (1.03, "about as well as", False), (1.1, "worse than", True)],
)
def test_a_draw_is_called_a_draw(error, words, loses):
    zero, one = np.zeros(2), np.ones(2)
    rivals = {"same_depth_rmse": 2 * one, "same_depth_average_rmse": one}
    accuracy = Accuracy(60, "psu", Predictions(zero, zero, zero, error * one, 9 * one, rivals))
    assert f"did {words} taking the average so far" in accuracy.verdict
    assert accuracy.loses == loses
    assert f"deviation was {3 / error:.1f} times its real error" in accuracy.intervals


@pytest.mark.parametrize("has_mean, faintest", [(False, 0.0), (True, 0.4)])
def test_the_live_page_fades_a_level_that_was_never_visited(local, monkeypatch, has_mean, faintest):
    emulator, drawn = area(40, 5), []
    if has_mean:
        emulator = replace(emulator, has_mean=True)
    client = local(None, emulator)
    client.observe(
        [
            {"time": START + 200 * n, "cell": [3, n // 4], "depth": 0, "value": 30 + n % 3 / 10}
            for n in range(40)
        ]
    )
    monkeypatch.setattr(live, "figure_png", drawn.append)
    notes = [live.View(client).state(None, level)["notes"] for level in (0, 4)]
    top, bottom = (figure.axes[0].images[0].get_alpha() for figure in drawn)
    assert top[9, 3] == 1 and (bottom == faintest).all()
    assert ("blank" in notes[0]) != has_mean
