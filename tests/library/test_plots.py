import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from auvspde.plots import Dive, emulator_figure, mission_figure
from auvspde.plots.section import draw_section
from tests.models import make_emulator


def panels(figure):
    return {panel.get_title(): panel for panel in figure.axes if panel.images}


def mission(site, title="Simulated"):
    maps = {
        name: site.to_map(site.mean_at(0) + offset)
        for offset, name in enumerate(("truth", "estimate", "sd", "forecast"))
    }
    track = np.column_stack([site.x[3:6], site.y[1:4]])
    return maps, mission_figure(site, **maps, step=2, forecast_step=5, track=track, title=title)


@pytest.mark.parametrize(("stretch", "unit"), [(1, 1), (1000, 1000)], ids=["m", "km"])
def test_each_map_and_the_track_lie_where_the_site_says(stretch, unit):
    site = make_emulator().site
    site = replace(site, x=stretch * site.x, y=stretch * site.y)
    maps, figure = mission(site)
    drawn = list(panels(figure).values())
    half = 5 * stretch
    edges = np.array([site.x[0] - half, site.x[-1] + half, site.y[0] - half, site.y[-1] + half])
    for panel, values in zip(drawn, maps.values(), strict=True):
        (image,) = panel.images
        np.testing.assert_array_equal(image.get_array().filled(np.nan), values)
        np.testing.assert_allclose(image.get_extent(), edges / unit)
        assert image.origin == "lower"
    np.testing.assert_allclose(drawn[0].lines[0].get_xydata().T * unit, [site.x[3:6], site.y[1:4]])
    assert len({drawn[index].images[0].get_clim() for index in (0, 1, 3)}) == 1
    assert drawn[3].get_title() == "Forecast, 3 minutes ahead"


def test_users_text_is_not_taken_for_a_formula():
    odd = r"$\nonsense{$"
    _, figure = mission(replace(make_emulator().site, variable=odd, units=odd), odd)
    picture = io.StringIO()
    figure.savefig(picture, format="svg")
    # The title, the first map's title and four colour bars.
    assert picture.getvalue().count("nonsense") == 6


def test_arrows_and_ellipses_follow_the_coefficients():
    emulator = make_emulator()
    everywhere = emulator.site.to_map(np.ones(emulator.site.water.sum()))
    # Eigenvalues 4 and 1, the larger along the rising diagonal.
    given = {"velocity": [0.3, -0.1], "diffusion": [2.5, 2.5, 1.5]}
    coefficients = {name: np.multiply.outer(at, everywhere) for name, at in given.items()}
    drawn = panels(emulator_figure(replace(emulator, coefficients=coefficients)))
    (arrows,), (ellipses,) = drawn["Advection"].collections, drawn["Diffusion"].collections
    assert isinstance(arrows, Quiver) and isinstance(ellipses, EllipseCollection)
    assert set(zip(arrows.U, arrows.V, strict=True)) == {(0.3, -0.1)}
    np.testing.assert_allclose(ellipses.get_angles(), 45)
    np.testing.assert_allclose(ellipses.get_widths() / ellipses.get_heights(), 2)


def test_the_marked_cell_is_fully_correlated_with_itself():
    emulator = make_emulator()
    drawn = panels(emulator_figure(emulator))
    assert "Advection" not in drawn
    panel = drawn["Correlation with × at step 2, 0 later"]
    x, y = panel.lines[0].get_xydata()[0]
    ix, iy = emulator.site.locate(x=x, y=y)
    assert panel.images[0].get_array()[iy, ix] == pytest.approx(1)


def test_with_levels_the_maps_are_the_top_ones_above_a_transect():
    emulator = make_emulator(depths=(0.0, 0.7, 1.5), bias=True)
    figure, mean = emulator_figure(emulator), emulator.site.to_map(emulator.site.mean_at(0))
    drawn = panels(figure)
    np.testing.assert_array_equal(drawn["Mean salinity"].images[0].get_array().data, mean[0])
    marked = drawn["Correlation with × at step 2, 0 later"]
    ix, iy = emulator.site.locate(**dict(zip("xy", marked.lines[0].get_xydata()[0], strict=True)))
    assert marked.images[0].get_array()[iy, ix] == pytest.approx(1)
    np.testing.assert_array_equal(figure.axes[-1].collections[0].get_array().data, mean[:, iy])


def test_a_section_follows_the_vehicle_through_cells_and_steps_and_is_blank_in_a_gap():
    site = make_emulator(depths=(0.0, 0.7, 1.5)).site
    (iy, ix), (jy, jx) = np.argwhere(site.wet[-1])[[0, -1]]
    maps = {step: site.to_map(site.mean_at(0) + step) for step in range(21)}
    seconds = np.array([*range(20), *range(1200, 1220)], float)
    cells = np.repeat([[ix, iy], [jx, jy]], 20, axis=0)
    panel = Figure().subplots()
    draw_section(panel, site, maps, Dive(seconds, cells, np.ones(40), seconds))
    (image,) = panel.images
    section, (_, _, bottom, top) = image.get_array(), image.get_extent()
    bounds = np.linspace(top, bottom, len(section) + 1)
    depths = (bounds[1:] + bounds[:-1]) / 2
    np.testing.assert_allclose(section[:, 0], np.interp(depths, site.depths, maps[0][:, iy, ix]))
    np.testing.assert_allclose(section[:, -1], np.interp(depths, site.depths, maps[20][:, jy, jx]))
    assert section.mask[:, 100:-100].all() and panel.yaxis_inverted()
