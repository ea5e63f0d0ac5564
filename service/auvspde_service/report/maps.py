"""The report's maps, as layers that the page stacks.

Drawing a figure for every level and step would take minutes and fill tens of megabytes. So there
is one figure, of axes and colour bars. The page puts one pixel for each cell behind it, and writes
each level's labels over it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from auvspde import Site
from auvspde.formats.export import within_range
from auvspde.plots.fading import CLEAR_BELOW, opacity
from auvspde.plots.maps import (
    colours,
    depth_label,
    draw_graticule,
    draw_map,
    length_unit,
    shown_range,
)
from auvspde.types import Floats
from auvspde_service.mission.samples import cells_of
from auvspde_service.report.history import History
from auvspde_service.report.knowledge import Estimate
from auvspde_service.report.pictures import figure_png, png

MAX_FRAMES, MIN_FRAMES = 48, 6
# Over all levels and frames, which keeps the page to about ten megabytes.
MAX_CELLS = 2_000_000
# In inches: the figure's width, a large map's greatest height, and the room around each map.
_WIDTH, _TALLEST = 12.0, 6.2
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.75, 1.0, 0.5, 0.35
_BAR_INCHES, _GAP_INCHES = 0.14, 0.1
# Each panel's colours. The mean has its variable's.
_KINDS = None, "sd", "probability"


@dataclass(frozen=True, eq=False)
class _Layer:
    """One panel at one level. `values` and `opacity` are `[frames, ny, nx]`."""

    title: str
    values: Floats
    opacity: Floats
    limits: tuple[float, float]


def most_varied(survey: Estimate) -> tuple[int, float]:
    """The level whose well known cells differ most, and their median. Of equals, the shallowest."""
    is_known, means = survey.relative_error <= CLEAR_BELOW, survey.shown
    if not is_known.any():
        is_known = np.isfinite(means)
    known = [mean[chosen] for mean, chosen in zip(means, is_known, strict=True)]
    level = int(np.argmax([values.std() if values.size else -1 for values in known]))
    return level, float(np.median(known[level]))


def shown_steps(history: History, steps: list[Estimate]) -> list[Estimate]:
    """Evenly spread steps, and the present one."""
    cells = history.emulator.site.wet.size
    count = min(len(steps), max(MIN_FRAMES, min(MAX_FRAMES, MAX_CELLS // cells)))
    spread = np.linspace(0, len(steps) - 1, count).round().astype(int)
    chosen = {history.now, *(steps[index].step for index in spread)}
    return [estimate for estimate in steps if estimate.step in chosen]


def draw_maps(history: History, frames: list[Estimate], threshold: float) -> dict[str, Any]:
    """What the page's script shows. With no scale, there is only the mean.

    `boxes` has each panel's left, top, width and height, as shares of the picture `axes`. Each of
    the `levels` has `images[panel][frame]`, and `labels` in that picture's pixels.
    """
    site = history.emulator.site
    figure, panels = _axes(site, 3 if history.knows_scale else 1)
    places = [panel.get_position() for panel in panels]
    levels = []
    for level in range(site.levels):
        images, labels = [], []
        layers = _layers(history, frames, level, threshold)
        for panel, kind, layer in zip(panels, _KINDS, layers, strict=False):
            images.append([png(pixels) for pixels in _coloured(site, kind, layer)])
            labels += _labels(panel, layer)
        levels.append({"images": images, "labels": labels})
    return {
        "axes": figure_png(figure),
        "size": [figure.bbox.width, figure.bbox.height],
        "boxes": [[place.x0, 1 - place.y1, place.width, place.height] for place in places],
        "shape": site.shape,
        "levels": levels,
    }


def _layers(history: History, frames: list[Estimate], level: int, threshold: float) -> list[_Layer]:
    """A level's colour scales stay fixed through time."""
    site = history.emulator.site
    means = np.array([frame.mean[level] for frame in frames])
    sds = np.sqrt([frame.variance[level] for frame in frames])
    errors = np.array([frame.relative_error[level] for frame in frames])
    held = np.array([frame.shown[level] for frame in frames])
    shares = opacity(errors, history.emulator.has_mean)
    low, high = within_range(site, np.array(shown_range(held, sds, shares)))
    where = "" if site.depths is None else f" at {depth_label(site.depths[level])}"
    units = f" ({site.units})" if site.units else ""
    mean = _Layer(f"Mean {site.variable}{where}{units}", held, shares, (low, high))
    if not history.knows_scale:
        return [mean]
    above = f"Probability above {threshold:.6g} {site.units}"
    return [
        mean,
        _Layer(f"Standard deviation{units}", sds, np.ones(sds.shape), (0, np.nanmax(sds))),
        _Layer(above, ndtr((means - threshold) / sds), shares, (0, 1)),
    ]


def _coloured(site: Site, kind: str | None, layer: _Layer) -> np.ndarray:
    """`[frames, ny, nx, 4]`, top row first."""
    low, high = layer.limits
    pixels = colours(site, kind)((layer.values - low) / (high - low), bytes=True)
    pixels[..., 3] = np.round(255 * layer.opacity)
    pixels[layer.opacity == 0] = 0
    return pixels[:, ::-1]


def _labels(panel: Axes, layer: _Layer) -> list[dict[str, Any]]:
    """The title, and the colour bar's ticks, as attributes of SVG text."""
    box, figure, (low, high) = panel.bbox, panel.figure, layer.limits
    top, gap = figure.bbox.height - box.y1, _GAP_INCHES * figure.dpi
    right = box.x1 + gap + _BAR_INCHES * figure.dpi
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    decimals = max(0, -int(np.floor(np.log10(1.01 * (ticks[1] - ticks[0])))))
    middle = box.x0 + box.width / 2
    labels = [{"text": layer.title, "x": middle, "y": top - 1.5 * gap, "text-anchor": "middle"}]
    for tick in ticks[(low <= ticks) & (ticks <= high)]:
        y = top + box.height * (high - tick) / (high - low)
        labels.append({"text": f"– {tick + 0:,.{decimals}f}", "x": right, "y": y})
    return labels


def _axes(site: Site, count: int) -> tuple[Figure, list[Axes]]:
    """A transparent figure, with all that the levels share."""
    figure, panels = _layout(site, count)
    figure.patch.set_visible(False)
    for panel, kind in zip(panels, _KINDS, strict=False):
        draw_map(panel, site, np.zeros(site.shape), "", bar=False).set_visible(False)
        panel.patch.set_visible(False)
        box = panel.get_position()
        left, width = box.x1 + _GAP_INCHES / _WIDTH, _BAR_INCHES / _WIDTH
        bar = figure.add_axes((left, box.y0, width, box.height), xticks=[], yticks=[])
        ramp = colours(site, kind)(np.linspace(1, 0, 256)[:, None], bytes=True)
        bar.imshow(ramp, aspect="auto", interpolation="nearest")
    for panel in panels[1:]:
        panel.set(xticks=[], yticks=[])
    draw_graticule(panels[0], site)
    return figure, panels


def _layout(site: Site, count: int) -> tuple[Figure, list[Axes]]:
    """One large panel, with two small ones beside it or, on a wide site, under it."""
    shape = len(site.y) * site.spacing[1] / (len(site.x) * site.spacing[0])
    across, down = _LEFT + _RIGHT, _BELOW + _ABOVE
    # Each room is a left, bottom, width and height in inches, with the labels' room included.
    if shape < 0.55:
        large, small = (max((width - across) * shape, 1) + down for width in (_WIDTH, _WIDTH / 2))
        height, half = large + small, _WIDTH / 2
        rooms = [(0.0, small, _WIDTH, large), (0.0, 0.0, half, small), (half, 0.0, half, small)]
    elif shape > 1.4:
        third = _WIDTH / 3
        height = min(_TALLEST, (third - across) * shape) + down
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


def recent_track(history: History, step: int | None) -> str:
    """The cells measured in the window up to `step`, as an SVG path in cells from the top left.

    With no `step`, it has all of them.
    """
    site, samples = history.emulator.site, history.samples
    steps, sources = samples["step"], samples["source"]
    recent = np.arange(len(samples))
    if step is not None:
        recent = recent[(min(step, history.now) - site.window < steps) & (steps <= step)]
    recent = recent[np.lexsort((samples["seconds"][recent], sources[recent]))]
    cells, sources = cells_of(samples)[recent], sources[recent]
    moves = abs(np.diff(cells, axis=0, prepend=cells[:1])).max(axis=1)
    # Lift the pen where samples are far apart: the vehicle was elsewhere, or too deep.
    is_lifted = (moves > 2) | (np.diff(sources, prepend=-1) != 0)
    is_new = is_lifted | (moves > 0)
    return "".join(
        f"{'M' if lifted else 'L'}{ix + 0.5} {len(site.y) - iy - 0.5}h0"
        for (ix, iy), lifted in zip(cells[is_new].tolist(), is_lifted[is_new], strict=True)
    )
