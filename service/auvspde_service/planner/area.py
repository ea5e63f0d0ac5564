"""The operator's polygon, from degrees to the site's metres."""

from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from auvspde import InputError
from auvspde_service.planner.chart import Chart

# GeoJSON's edges are straight in degrees. Pieces this short are straight in metres too.
_PIECE_DEGREES = 0.001


def place_area(area: Any, chart: Chart) -> Any:
    """The part of `area` that is near the grid, in the site's metres."""
    lat, lon = chart.georeference.lat, chart.georeference.lon
    middle = chart.degrees(chart.point(len(chart.x) / 2, len(chart.y) / 2))[1]
    lon = middle + (lon - middle + 180) % 360 - 180
    # Two cells wider than the grid, so that the cut is never the nearest edge.
    east, north = (2 * sum(abs(np.diff(at, axis=i)).max() for i in (0, 1)) for at in (lon, lat))
    near = shapely.box(lon.min() - east, lat.min() - north, lon.max() + east, lat.max() + north)
    part = near & shapely.union_all([translate(area, turn) for turn in (-360, 0, 360)])
    if part.area == 0:
        raise InputError(
            f"the area does not reach the emulator's grid, near longitude {middle:.3f} and "
            f"latitude {lat.mean():.3f}: GeoJSON puts longitude first"
        )

    def to_metres(corners: np.ndarray) -> np.ndarray:
        points = np.array([chart.locate(lat, lon) for lon, lat in corners])
        return np.column_stack([points.real, points.imag])

    placed = shapely.transform(shapely.segmentize(part, _PIECE_DEGREES), to_metres)
    return shapely.make_valid(placed, method="structure", keep_collapsed=False)
