"""The report's maps, as layers that the page stacks.

Drawing a figure for every level and step would take minutes and fill tens of megabytes. So each
level has one figure, of axes and colour bars, behind which the page puts one pixel for each cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy.special import ndtr

from auvspde import Field, Site
from auvspde.formats.export import within_range
from auvspde.plots.maps import add_bar, draw_graticule, draw_map, length_unit, value_range
from auvspde_service.mission.samples import cells_of
from auvspde_service.report.history import History

MAX_FRAMES, MIN_FRAMES = 48, 6
# Over all levels and frames, which keeps the page to about ten megabytes.
MAX_CELLS = 2_000_000
# In inches: the figure's width, a large map's greatest height, and the room around each map.
_WIDTH, _TALLEST = 12.0, 6.2
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.75, 1.0, 0.5, 0.35
_BAR_INCHES = 0.14


@dataclass(frozen=True, eq=False)
class LevelMaps:
    """`boxes` has each panel's left, top, width and height, as shares of the transparent `figure`.

    `pixels[frame][panel]` is an RGBA image, top row first.
    """

    figure: Figure
    boxes: list[list[float]]
    pixels: list[list[np.ndarray]]


def most_varied(history: History) -> tuple[Field, int] | None:
    """The step, up to now, and the level whose map has the greatest spread. None if none is known.

    Of equals, such as flat maps, it is the latest and the shallowest.
    """
    site = history.emulator.site
    past = [field for field in history.known_fields if field.step <= history.now][::-1]
    if not past:
        return None
    spreads = [
        np.nanstd(within_range(site, field.mean).reshape(site.levels, -1), axis=1) for field in past
    ]
    index, level = divmod(int(np.argmax(spreads)), site.levels)
    return past[index], level


def shown_fields(history: History, first: Field) -> list[Field]:
    """Evenly spread steps, the present one, and the one that is shown `first`."""
    fields, cells = history.known_fields, history.emulator.site.wet.size
    count = min(len(fields), max(MIN_FRAMES, min(MAX_FRAMES, MAX_CELLS // cells)))
    spread = np.linspace(0, len(fields) - 1, count).round().astype(int)
    chosen = {history.now, first.step, *(fields[index].step for index in spread)}
    return [field for field in fields if field.step in chosen]


def level_maps(history: History, fields: list[Field], threshold: float) -> Iterator[LevelMaps]:
    """A level's colour scales stay fixed through time. With no scale, there is only the mean."""
    site = history.emulator.site
    above = f"Probability above {threshold:.5g} {site.units}"
    for level in range(site.levels):
        means = [field.mean.reshape(-1, *site.shape)[level] for field in fields]
        held = [within_range(site, mean) for mean in means]
        figure, panels = _layout(site, 3 if history.knows_scale else 1)
        where = "" if site.depths is None else f" at {site.depths[level]:.3g} m"
        low, high = within_range(site, np.array(value_range(*held)))
        blank, title = held[0], f"Mean {site.variable}{where}"
        images = [draw_map(panels[0], site, blank, title, limits=(low, high), bar=False)]
        layers = [held]
        if history.knows_scale:
            sds = [np.sqrt(field.variance.reshape(-1, *site.shape)[level]) for field in fields]
            reach = 0, np.nanmax(sds)
            images += [
                draw_map(panels[1], site, blank, "Standard deviation", "sd", reach, bar=False),
                draw_map(panels[2], site, blank, above, "probability", (0, 1), bar=False),
            ]
            layers += [sds, list(ndtr((np.array(means) - threshold) / sds))]
        draw_graticule(panels[0], site)
        places = [panel.get_position() for panel in panels]
        for panel, image, at, units in zip(
            panels, images, places, (site.units, site.units, ""), strict=False
        ):
            add_bar(panel, image, units, _BAR_INCHES / (at.width * _WIDTH))
        for layer in (figure.patch, *images, *(panel.patch for panel in panels)):
            layer.set_visible(False)
        boxes = [[at.x0, 1 - at.y1, at.width, at.height] for at in places]
        pixels = [list(map(_coloured, images, frame)) for frame in zip(*layers, strict=True)]
        yield LevelMaps(figure, boxes, pixels)


def _layout(site: Site, count: int) -> tuple[Figure, list[Axes]]:
    """One large panel, with two small ones beside it or, on a wide site, under it."""
    shape = len(site.y) * site.spacing[1] / (len(site.x) * site.spacing[0])
    across, down = _LEFT + _RIGHT, _BELOW + _ABOVE
    # Each room is a left, bottom, width and height in inches, with the labels' room included.
    if shape < 0.55:
        large, small = (max((width - across) * shape, 1) + down for width in (_WIDTH, _WIDTH / 2))
        height, half = large + small, _WIDTH / 2
        rooms = [(0.0, small, _WIDTH, large), (0.0, 0.0, half, small), (half, 0.0, half, small)]
    elif shape > 1.8:
        height, third = _TALLEST + down, _WIDTH / 3
        rooms = [(index * third, 0.0, third, height) for index in range(3)]
    else:
        left = min(_TALLEST / shape + across, 0.68 * _WIDTH)
        height = (left - across) * shape + down
        right, half = _WIDTH - left, height / 2
        rooms = [(0.0, 0.0, left, height), (left, half, right, half), (left, 0.0, right, half)]
    figure, unit = Figure((_WIDTH, height), dpi=100), length_unit(site)[0]
    panels = [
        figure.add_axes(
            (
                (x + _LEFT) / _WIDTH,
                (y + _BELOW) / height,
                (w - across) / _WIDTH,
                (h - down) / height,
            )
        )
        for x, y, w, h in rooms[:count]
    ]
    panels[0].set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    return figure, panels


def recent_track(history: History, step: int) -> str:
    """The cells measured in the window up to `step`, as an SVG path in cells from the top left."""
    site, samples, path, last = history.emulator.site, history.samples, [], (-1, -1, -1)
    steps, sources = samples["step"], samples["source"]
    (recent,) = np.nonzero((min(step, history.now) - site.window < steps) & (steps <= step))
    recent = recent[np.lexsort((samples["seconds"][recent], sources[recent]))]
    for ix, iy, source in np.column_stack([cells_of(samples), sources])[recent].tolist():
        if (ix, iy, source) != last:
            # Lift the pen where samples are far apart: the vehicle was elsewhere, or too deep.
            is_near = source == last[2] and max(abs(ix - last[0]), abs(iy - last[1])) <= 2
            path.append(f"{'L' if is_near else 'M'}{ix + 0.5} {len(site.y) - iy - 0.5}h0")
            last = ix, iy, source
    return "".join(path)


def _coloured(image: AxesImage, values: np.ndarray) -> np.ndarray:
    return image.to_rgba(np.ma.masked_invalid(values[::-1]), bytes=True)
