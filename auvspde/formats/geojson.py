"""An area's polygons, from a GeoJSON file."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from auvspde.errors import InputError
from auvspde.formats.text import read_lines

MAX_CHARACTERS = 16 * 2**20
_DEGREES_CRS = ("CRS84", "4326", "4258")
_POLYGON = re.compile(rb'"type"\s*:\s*"(Multi)?Polygon"')


def is_geojson(path: Path) -> bool:
    """Whether this is meant as an area. Logs may be JSON too, but they hold no polygon."""
    if not path.is_file():
        return path.suffix.lower() == ".geojson"
    with path.open("rb") as file:
        # Without its zeros, UTF-16 reads as ASCII.
        start = file.read(2**20).replace(b"\0", b"")
    return path.suffix.lower() == ".geojson" or _POLYGON.search(start) is not None


def read_area(path: Path) -> Any:
    """All of the file's polygons as one shape, in longitude and latitude. Holes are kept out."""
    lines, size = [], 0
    for line in read_lines(path):
        lines.append(line.replace("\xa0", " "))
        if (size := size + len(line)) > MAX_CHARACTERS:
            raise InputError(f"{path} is larger than 16 MB")
    try:
        document = json.loads("".join(lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not GeoJSON: {error}") from None
    try:
        polygons = [_polygon(rings) for rings in _rings(document)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError):
        raise InputError(f"{path} is not GeoJSON with polygons of [longitude, latitude]") from None
    if not polygons:
        raise InputError(f"{path} holds no polygon")
    area = shapely.union_all(polygons)
    # A zone to keep out of, drawn as a second polygon, would otherwise be opened in silence.
    sizes = shapely.area(polygons)
    if sizes.sum() - area.area > 1e-3 * sizes.min():
        raise InputError(f"{path}: its polygons overlap; draw a zone to keep out of as a hole")
    return area


def _rings(item: Any) -> Iterator[Any]:
    """Each polygon's rings. Points, such as a marker for home, are passed over."""
    if item.get("crs") and not any(name in str(item["crs"]) for name in _DEGREES_CRS):
        raise InputError("its coordinates must be longitude and latitude (WGS 84)")
    match item["type"]:
        case "FeatureCollection" | "GeometryCollection":
            for member in item["features" if "features" in item else "geometries"]:
                yield from _rings(member)
        case "Feature":
            # Map editors save a circle as a point with a radius, and it may be a zone to avoid.
            if "radius" in (item.get("properties") or ()) and item["geometry"]["type"] == "Point":
                raise InputError("it holds a circle, but only polygons can bound an area")
            if item["geometry"] is not None:
                yield from _rings(item["geometry"])
        case "Polygon":
            yield item["coordinates"]
        case "MultiPolygon":
            yield from item["coordinates"]
        case "Point" | "MultiPoint":
            pass
        case kind:
            raise InputError(f"it holds a {str(kind)[:40]}, but only polygons can bound an area")


def _polygon(rings: Any) -> Any:
    shell, *holes = (np.array([(at[0], at[1]) for at in ring], float) for ring in rings)
    for ring in (shell, *holes):
        if not (abs(ring) <= (360, 90)).all():
            raise InputError("its coordinates must be [longitude, latitude] in degrees")
        if abs(np.diff(ring[:, 0], append=ring[0, 0])).max() > 180:
            raise InputError("an edge spans over 180° of longitude: cut the polygon at ±180°")
    polygon = shapely.Polygon(shell, holes)
    if not polygon.is_valid:
        raise InputError(f"a polygon is not valid: {shapely.is_valid_reason(polygon)}")
    return polygon
