"""What was read from an ocean model's files, so that a misreading shows before the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from auvspde.emulator.georeference import Georeference
from auvspde.emulator.site import Site
from auvspde.formats.ocean import OceanField
from auvspde.plots.maps import depth_label, draw_map, length_unit, literal, map_figure, value_range
from auvspde.types import Floats
from auvspde.units import usual_spelling

_ARROWS_ACROSS = 14


def ocean_figure(field: OceanField) -> Figure:
    """The first time, the standard deviation, each level's mean, and the place on Earth."""
    values = np.ma.masked_invalid(
        field.values if field.depths is not None else field.values[:, None]
    )
    means, deviation = values.mean(axis=0).filled(np.nan), values[:, 0].std(axis=0).filled(np.nan)
    kind = field.standard_name or field.variable
    site = Site(field.x, field.y, means[0], 1.0, variable=kind, units=usual_spelling(field.units))
    count = 2 + len(means) + (field.georeference is not None)
    figure, panels = map_figure(site, count, columns=2 if count == 4 else 3)
    figure.suptitle(
        literal(f"{field.variable} in {', '.join(field.files)}") + f"\n{field.notes[1]}",
        fontsize=11,
    )

    first = int(values.count(axis=(1, 2, 3)).nonzero()[0][0])
    frame = values[first, 0].filled(np.nan)
    limits = value_range(frame, means[0])
    names = (
        [""] if field.depths is None else [f" at {depth_label(depth)}" for depth in field.depths]
    )
    draw_map(panels[0], site, frame, f"{field.dates[first]}{names[0]}", limits=limits)
    most = float(np.nanmax(deviation)) or 1.0
    draw_map(panels[1], site, deviation, f"Standard deviation over time{names[0]}", "sd", (0, most))
    images = [
        draw_map(panel, site, mean, f"Mean{name}")
        for panel, mean, name in zip(panels[2:], means, names, strict=False)
    ]
    if field.velocity is not None:
        _draw_arrows(panels[2], site, field.velocity)
    if field.georeference is not None:
        place = panels[-1].get_subplotspec()
        assert place is not None
        panels[-1].set_visible(False)
        _draw_on_earth(figure.add_subplot(place), field.georeference, means[0], images[0])
    return figure


def _draw_arrows(panel: Axes, site: Site, velocity: Floats) -> None:
    room = max(np.ptp(site.x), np.ptp(site.y)) / _ARROWS_ACROSS
    across, up = (max(round(room / size), 1) for size in site.spacing)
    cells = slice(up // 2, None, up), slice(across // 2, None, across)
    u, v = np.where(site.water, velocity, np.nan)[:, *cells]
    fastest, scale = float(np.hypot(*velocity)[site.water].max()), length_unit(site)[1]
    panel.quiver(
        site.x[cells[1]] / scale,
        site.y[cells[0]] / scale,
        u,
        v,
        angles="xy",
        scale_units="xy",
        scale=(fastest or 1.0) * scale / room / 1.3,
        color="white",
        edgecolor="black",
        linewidth=0.5,
    )
    panel.set_title(f"{panel.get_title()}, and currents of up to {fastest:.2g} m/s", fontsize=10)


def _draw_on_earth(panel: Axes, located: Georeference, values: Floats, like: AxesImage) -> None:
    lon = located.lon[0, 0] + (located.lon - located.lon[0, 0] + 180) % 360 - 180
    panel.pcolormesh(
        _corners(lon),
        _corners(located.lat),
        values,
        cmap=like.cmap,
        clim=like.get_clim(),
        rasterized=True,
    )
    panel.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    panel.set_aspect(1 / max(np.cos(np.radians(located.lat.mean())), 0.05), adjustable="datalim")
    panel.locator_params(nbins=4)
    panel.ticklabel_format(useOffset=False)
    panel.set_title("The mean with north up, to compare with a chart", fontsize=10)


def _corners(centres: Floats) -> Floats:
    wider = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (wider[1:, 1:] + wider[1:, :-1] + wider[:-1, 1:] + wider[:-1, :-1]) / 4
