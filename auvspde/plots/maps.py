"""One way to draw a map of a site."""

import cmocean
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from auvspde.emulator.site import Site
from auvspde.types import Floats
from auvspde.variables import variable_kind

LAND = "#c9c2b2"
_COLOURS = {"salinity": "haline", "temperature": "thermal", "sd": "matter", "signed": "balance"}
_COLOURS |= {"probability": "balance", "speed": "speed"}
_MAP_INCHES = 3.6


def literal(text: str) -> str:
    """Users' text, which matplotlib must not take for a formula."""
    return "".join(c for c in text if c.isprintable())[:120].replace("$", r"\$")


def map_figure(site: Site, count: int, columns: int) -> tuple[Figure, list[Axes]]:
    """`count` panels that suit the site's shape. A long, narrow site gets fewer columns."""
    shape = float(np.clip(np.ptp(site.y) / np.ptp(site.x), 0.25, 1.6))
    columns, width = (
        (max(columns // 2, 1), 1.7 * _MAP_INCHES) if shape < 0.5 else (columns, _MAP_INCHES)
    )
    rows = -(-count // columns)
    size = columns * (width + 1.2), rows * (width * shape + 0.6) + 0.5
    figure = Figure(size, dpi=100, layout="compressed")
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for index, panel in enumerate(panels):
        panel.set_visible(index < count)
        panel.set(xlabel=f"x ({length_unit(site)[0]})", ylabel=f"y ({length_unit(site)[0]})")
        panel.label_outer()
    return figure, list(panels[:count])


def length_unit(site: Site) -> tuple[str, float]:
    return ("km", 1000.0) if max(abs(site.x).max(), abs(site.y).max()) > 10_000 else ("m", 1.0)


def draw_map(
    panel: Axes,
    site: Site,
    values: Floats,
    title: str,
    kind: str | None = None,
    limits: tuple[float, float] | None = None,
    units: str | None = None,
) -> AxesImage:
    """`kind` picks the colours; by default they are the site's variable's."""
    name = _COLOURS.get(kind or variable_kind(site.variable) or "", "dense")
    (dx, dy), scale = site.spacing, length_unit(site)[1]
    edges = site.x[0] - dx / 2, site.x[-1] + dx / 2, site.y[0] - dy / 2, site.y[-1] + dy / 2
    left, right, bottom, top = (edge / scale for edge in edges)
    low, high = limits or value_range(values)
    image = panel.imshow(
        values,
        cmocean.cm.cmap_d[name].with_extremes(bad=LAND),
        origin="lower",
        extent=(left, right, bottom, top),
        vmin=low,
        vmax=high,
        interpolation="nearest",
    )
    panel.set_title(literal(title), fontsize=10)
    panel.set_autoscale_on(False)
    panel.figure.colorbar(image, ax=panel, label=literal(site.units if units is None else units))
    return image


def draw_track(panel: Axes, site: Site, track: Floats) -> list:
    """`track` is `[n, 2]` in metres; the dot marks its end. Returns the lines drawn."""
    x, y = track.T / length_unit(site)[1]
    outline = [patheffects.withStroke(linewidth=2.6, foreground="black")]
    line = panel.plot(x, y, color="white", linewidth=1.2, path_effects=outline)
    return line + panel.plot(x[-1:], y[-1:], "o", color="white", markeredgecolor="black")


def value_range(*maps: Floats) -> tuple[float, float]:
    low, high = min(float(np.nanmin(at)) for at in maps), max(float(np.nanmax(at)) for at in maps)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin
