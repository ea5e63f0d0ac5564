"""One way to draw a map of a site."""

from typing import Any

import cmocean
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from auvspde.emulator.site import Site
from auvspde.plots.fading import hatch
from auvspde.types import Floats
from auvspde.variables import variable_kind

LAND = "#c9c2b2"
_COLOURS = {"salinity": "haline", "temperature": "thermal", "sd": "matter", "signed": "balance"}
_COLOURS |= {"probability": "balance", "speed": "speed", "sea": "ice_r", "depth": "thermal"}
_MAP_INCHES, _STRIP_INCHES = 3.6, 2.8


def literal(text: str) -> str:
    """Users' text, which matplotlib must not take for a formula."""
    return "".join(c for c in text if c.isprintable())[:120].replace("$", r"\$")


def depth_label(metres: float) -> str:
    """To three digits, and never with an exponent."""
    return f"{float(f'{metres:.3g}'):,g} m"


def map_figure(
    site: Site, count: int, columns: int, strip: bool = False
) -> tuple[Figure, list[Axes]]:
    """`count` panels that suit the site's shape. A long, narrow site gets fewer columns.

    With `strip`, one more panel runs across the bottom.
    """
    shape = float(np.clip(np.ptp(site.y) / np.ptp(site.x), 0.25, 1.6))
    columns, width = (
        (max(columns // 2, 1), 1.7 * _MAP_INCHES) if shape < 0.5 else (columns, _MAP_INCHES)
    )
    rows = -(-count // columns)
    size = columns * (width + 1.2), rows * (width * shape + 0.6) + 0.5
    layout: Any = "constrained" if strip else "compressed"
    figure = Figure((size[0], size[1] + strip * _STRIP_INCHES), dpi=100, layout=layout)
    heights = [width * shape] * rows + [_STRIP_INCHES - 0.6] * strip
    places = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    panels = [figure.add_subplot(places[divmod(index, columns)]) for index in range(count)]
    for index, panel in enumerate(panels):
        is_left, is_lowest = index % columns == 0, index + columns >= count
        unit = length_unit(site)[0]
        panel.set(xlabel=f"x ({unit})" * is_lowest, ylabel=f"y ({unit})" * is_left)
        panel.tick_params(labelleft=is_left, labelbottom=is_lowest)
    return figure, [*panels, figure.add_subplot(places[-1, :])] if strip else panels


def add_bar(panel: Axes, image: ScalarMappable, label: str, width: float = 0.05) -> Colorbar:
    """A colour bar as tall as `panel`, and `width` times as wide."""
    room = panel.inset_axes((1 + 0.8 * width, 0, width, 1))
    opaque = ScalarMappable(image.norm, image.cmap)
    bar = panel.figure.colorbar(opaque, cax=room, label=literal(label))
    # An offset would show 35.402 as 0.002, with the rest in a corner.
    room.ticklabel_format(axis="y", useOffset=False)
    return bar


def length_unit(site: Site) -> tuple[str, float]:
    return ("km", 1000.0) if max(abs(site.x).max(), abs(site.y).max()) > 10_000 else ("m", 1.0)


def colours(site: Site, kind: str | None = None) -> Colormap:
    name = _COLOURS.get(kind or variable_kind(site.variable) or "", "dense")
    return cmocean.cm.cmap_d[name].with_extremes(bad=LAND)


def draw_map(
    panel: Axes,
    site: Site,
    values: Floats,
    title: str,
    kind: str | None = None,
    limits: tuple[float, float] | None = None,
    units: str | None = None,
    bar: bool = True,
    opacity: Floats | None = None,
) -> AxesImage:
    """`kind` picks the colours; by default they are the site's variable's."""
    (dx, dy), scale = site.spacing, length_unit(site)[1]
    edges = site.x[0] - dx / 2, site.x[-1] + dx / 2, site.y[0] - dy / 2, site.y[-1] + dy / 2
    left, right, bottom, top = (edge / scale for edge in edges)
    low, high = limits or value_range(values)
    image = panel.imshow(
        values,
        colours(site, kind),
        origin="lower",
        extent=(left, right, bottom, top),
        vmin=low,
        vmax=high,
        interpolation="nearest",
        alpha=opacity,
    )
    if opacity is not None:
        hatch(panel)
    panel.set_title(literal(title), fontsize=10)
    panel.set_autoscale_on(False)
    if bar:
        add_bar(panel, image, site.units if units is None else units)
    return image


def top_level(values: Floats) -> Floats:
    """`[ny, nx]`, of a map with levels or without."""
    return values if values.ndim == 2 else values[0]


def draw_track(panel: Axes, site: Site, track: Floats, colour: str = "white") -> list:
    """`track` is `[n, 2]` in metres; the dot marks its end. Returns the lines drawn."""
    x, y = track.T / length_unit(site)[1]
    outline = [patheffects.withStroke(linewidth=2.6, foreground="black")]
    line = panel.plot(x, y, color=colour, linewidth=1.2, path_effects=outline)
    return line + panel.plot(x[-1:], y[-1:], "o", color=colour, markeredgecolor="black")


def draw_graticule(panel: Axes, site: Site) -> None:
    """Labelled lines of latitude and longitude, if the site has them."""
    if (located := site.georeference) is None:
        return
    scale = length_unit(site)[1]
    for degrees, sides in ((located.lat, "NS"), (unwrapped(located.lon, site), "EW")):
        ticks = np.asarray(MaxNLocator(4).tick_values(degrees.min(), degrees.max()))
        ticks = ticks[(ticks > degrees.min()) & (ticks < degrees.max())]
        lines = panel.contour(
            site.x / scale, site.y / scale, degrees, ticks, colors="black", linewidths=0.4
        )
        lines.set_linestyle(":")
        wrapped = (ticks + 180) % 360 - 180
        names = [f"{round(abs(at), 7):.9g}°{sides[int(at < 0)]}" for at in wrapped]
        # Near an edge: in the middle they would cross one another, and cover the track.
        pieces = [max(line, key=len) for line in lines.allsegs if any(map(len, line))]
        ends = [piece[np.argsort(piece.sum(axis=1))[len(piece) // 7]] for piece in pieces]
        texts = dict(zip(ticks, names, strict=True))
        for label in panel.clabel(lines, fmt=texts, fontsize=7, manual=ends, inline=False):
            label.set_path_effects([patheffects.withStroke(linewidth=2, foreground="white")])
            label.set_clip_on(True)


def unwrapped(lon: Floats, site: Site) -> Floats:
    """Longitudes within half a turn of the site's, so that the date line leaves no seam."""
    assert site.georeference is not None
    own = (site.georeference.lon[0, 0] + 180) % 360 - 180
    return (lon - own + 180) % 360 - 180 + own


def shown_range(values: Floats, sds: Floats, opacity: Floats) -> tuple[float, float]:
    """Of the values that can be seen or, if none can, of all.

    It spans at least four typical standard deviations, or else noise would look like eddies.
    """
    is_shown = (opacity > 0) & np.isfinite(values)
    if not is_shown.any():
        return value_range(values)
    low, high = value_range(values[is_shown])
    margin = max(0.0, (4 * float(np.median(np.nan_to_num(sds[is_shown]))) - (high - low)) / 2)
    return low - margin, high + margin


def value_range(*maps: Floats) -> tuple[float, float]:
    low, high = min(float(np.nanmin(at)) for at in maps), max(float(np.nanmax(at)) for at in maps)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin
