"""No target or leg leaves the limits. The judge here shares no geometry with the product."""

import json
from collections import deque

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from scipy.ndimage import gaussian_filter

from auvspde import InputError
from auvspde.formats.geojson import read_area
from auvspde_service.planner.area import place_area
from auvspde_service.planner.chart import Chart, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import NoRoom, SafeWater
from auvspde_service.steering.pilot import NoSafeLeg, Pilot
from tests.scripted_vehicle import MANEUVER_DONE
from tests.voyages import LEVELS, Rig, site_reply, vehicle_limits

quickly = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


class Coast:
    """Shoals, islands, a wall with two narrow channels, and a jagged polygon with a hole."""

    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng(seed)
        ny, nx = rng.integers(14, 20, 2)
        self.spacing = rng.uniform(25, 70) * np.array([1, rng.uniform(0.7, 1.4)])
        bed = gaussian_filter(rng.normal(size=(ny, nx)), 2)
        self.floor = 9 + 4.5 * (bed - bed.mean()) / bed.std()
        self.floor[rng.integers(ny, size=3), rng.integers(nx, size=3)] = -1
        wall = np.full(ny, -1.0)
        for row in rng.integers(ny, size=2):
            wall[row : row + rng.integers(1, 4)] = rng.uniform(2, 12)
        self.floor[:, rng.integers(4, nx - 4)] = wall
        corner = rng.uniform(-70, 70), rng.choice([10.0, -75.0, 350.0]), rng.uniform(0, 360)
        self.site = site_reply(self.floor, self.spacing, corner=corner)
        self.chart = Chart(self.site)

        # Degrees to the site's metres, by a quadratic fitted to the cell centres.
        self._origin = self.site["lat"][0, 0], self.site["lon"][0, 0]
        centres = (self.site["x"] + 1j * self.site["y"][:, None]).ravel()
        terms = self._terms(self.site["lat"].ravel(), self.site["lon"].ravel())
        self._fit = np.linalg.lstsq(terms, centres, rcond=None)[0]

        self.rings, area = [], None
        if rng.random() < 0.6:
            turns = np.exp(2j * np.pi * np.arange(9) / 9)
            hole = centres.mean() + 100 + 30 * turns[::3]
            self.rings = [centres.mean() + rng.uniform(250, 700, 9) * turns, hole]
            rings = [[self.chart.degrees(p)[::-1] for p in (*r, r[0])] for r in self.rings]
            (folder / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
            area = place_area(read_area(folder / "area.json"), self.chart)
        self.limits = vehicle_limits(
            margin=rng.uniform(0, 25),
            max_depth=rng.uniform(1, 10),
            clearance=rng.uniform(0, 2),
            max_pitch=rng.uniform(3, 20),
            area=area,
        )

    def _terms(self, lat, lon):
        north, east = (
            100 * (lat - self._origin[0]),
            100 * ((lon - self._origin[1] + 180) % 360 - 180),
        )
        return np.stack([north**0, north, east, north * east, north**2, east**2], axis=-1)

    def metres(self, place):
        return self._terms(*map(np.array, place[:2])) @ self._fit

    def allowed_depth(self, start, end, margin, heeds_area=True):
        """By looking at points all over the strip that is `margin` to each side of the leg."""
        leg = np.linspace(start, end, 2 + int(abs(end - start) / 2))
        disc = np.outer([0, 0.5, 1], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
        points = (leg[:, None] + max(margin, 0) * disc).ravel()
        xy = np.column_stack([points.real, points.imag])
        for ring, should_hold in zip(self.rings if heeds_area else [], (True, False), strict=False):
            if (Outline(np.c_[ring.real, ring.imag]).contains_points(xy) != should_hold).any():
                return -np.inf
        ix, iy = (
            np.clip(np.floor(xy / self.spacing + 1.5), 0, np.add(self.floor.shape[::-1], 1))
            .astype(int)
            .T
        )
        floor = np.pad(self.floor, 1, constant_values=-1)[iy, ix].min()
        known = LEVELS[floor >= LEVELS].max(initial=-np.inf)
        depth = min(known - self.limits.clearance, self.limits.max_depth)
        return depth if depth >= 0 else -np.inf


@settings(quickly, max_examples=10)
@given(st.integers(0, 2**32))
def test_any_leg_is_judged_as_dense_sampling_judges_it(tmp_path_factory, seed):
    coast = Coast(seed, tmp_path_factory.mktemp("coast"))
    rng, margin = coast.rng, coast.limits.margin
    starts = coast.chart.point(*rng.uniform(-1, 19, (2, 30)))
    ends = starts + rng.choice([0, 30, 100], 30) * np.exp(2j * np.pi * rng.random(30))
    depths = SafeWater(coast.chart, coast.limits).deepest(starts, ends, margin)
    for start, end, depth in zip(starts, ends, depths, strict=True):
        assert depth <= coast.allowed_depth(start, end, margin - 0.1)
        assert depth >= coast.allowed_depth(start, end, 1.1 * margin + 4)


@settings(quickly, max_examples=8)
@given(st.integers(0, 2**32))
def test_no_mission_sends_a_target_or_leg_outside_the_limits(tmp_path_factory, seed):
    coast = Coast(seed, tmp_path_factory.mktemp("coast"))
    rng, limits = coast.rng, coast.limits
    try:
        lattice = Lattice(SafeWater(coast.chart, limits))
    except NoRoom:
        assume(False)
    start = rng.integers(len(lattice.cells))
    home = rng.choice(np.flatnonzero(lattice.routes_to(start)[0] < 500))
    # What is worth knowing lies along the shores and over the shoals, to tempt the planner.
    lure = rng.random((len(LEVELS), 1, 1)) / (1 + np.maximum(coast.floor, 0)) ** 2
    rig = Rig(
        coast.site,
        lattice.cells[start],
        limits,
        lattice.cells[home],
        lure,
        mission=500.0,
        surface_every=200.0,
    )
    rig.run(12).vehicle.current = rng.uniform(0, 0.15) * np.exp(2j * np.pi * rng.random())
    rig.vehicle.has_lock = rng.random() < 0.4
    *references, last = rig.run().vehicle.references
    assert last.flags == MANEUVER_DONE and rig.helm.is_sound, rig.helm.reason

    for _, point, *_ in rig.vehicle.track[: int(last.time / 3)]:
        truly = coast.metres(rig.vehicle._place(point))
        assert coast.allowed_depth(truly, truly, 0) >= 0, "its true track left the water"

    previous = None
    for number, reference in enumerate(references):
        is_new = reference.target != previous
        if is_new or number % 10 == 0:
            start, end = coast.metres(reference.position), coast.metres(reference.target)
            allowed = coast.allowed_depth(start, end, limits.margin - 0.1)
            assert 0 <= reference.target[2] <= allowed + 1e-6
            assert reference.position[2] <= allowed + 0.31
        previous = reference.target


@settings(quickly, max_examples=15)
@given(st.integers(0, 2**32))
def test_the_pilot_keeps_the_limits_whatever_route_it_is_given(tmp_path_factory, seed):
    """The vehicle is put anywhere, as after a position fix, and the waypoints lie anywhere."""
    coast = Coast(seed, tmp_path_factory.mktemp("coast"))
    rng, margin = coast.rng, coast.limits.margin
    try:
        lattice = Lattice(SafeWater(coast.chart, coast.limits))
    except NoRoom:
        assume(False)
    pilot = Pilot(lattice)
    for node in rng.choice(lattice.points, 15):
        point, near, far = node + np.cumsum([30, 10, 60] * (rng.normal(size=(3, 2)) @ [1, 1j]))
        pilot.waypoint, pilot.route = Waypoint(near, 30), deque([Waypoint(far, 30)])
        try:
            target = pilot.target(Waypoint(point, rng.uniform(0, 3)))
        except NoSafeLeg:
            continue
        kept = min(margin, 0.98 * lattice.water.room(point)) - 0.1
        if coast.allowed_depth(point, point, 0) < 0:
            # Only from just outside the area, at the surface and over water.
            assert target.depth == 0 <= coast.allowed_depth(point, target.point, 0, False)
            outer, hole = (np.c_[ring.real, ring.imag] for ring in coast.rings)
            assert (
                shapely.Polygon(outer, [hole]).distance(shapely.Point(point.real, point.imag))
                < 50.1
            )
        else:
            assert 0 <= target.depth <= coast.allowed_depth(point, target.point, kept)
        assert coast.allowed_depth(target.point, target.point, margin - 0.1) >= 0


@settings(quickly, max_examples=5)
@given(st.integers(0, 2**32))
def test_the_lattice_keeps_the_pitch_and_the_turns(tmp_path_factory, seed):
    coast = Coast(seed, tmp_path_factory.mktemp("coast"))
    try:
        lattice = Lattice(SafeWater(coast.chart, coast.limits))
    except NoRoom:
        assume(False)
    nodes, headings = np.nonzero(lattice.next >= 0)
    ends = lattice.next[nodes, headings]
    lengths = abs(lattice.points[ends] - lattice.points[nodes])
    assert lengths.min() >= 2 * coast.limits.turn_radius
    rise = lattice.deepest[nodes] - lattice.deepest[ends]
    assert np.degrees(np.arctan(rise / lengths)).max() <= coast.limits.max_pitch + 1e-9
    assert lattice.moves.any(axis=2).all()


def test_no_leg_slips_between_two_land_cells_that_touch_at_a_corner():
    chart = Chart(site_reply(np.array([[9.0, -1], [-1, 9]])))
    water = SafeWater(chart, vehicle_limits())
    assert water.deepest(chart.point(0, 0), chart.point(1, 1), 0) == -np.inf


@pytest.mark.parametrize("corner", [(63.4, 10.3, 30), (-17, 179.998, 0), (88, 359.9, 200)])
def test_a_target_in_degrees_is_where_proj_puts_it(corner):
    chart = Chart(site_reply(np.ones((9, 11)), corner=corner))
    lat, lon = chart.degrees(120 + 50j)
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(corner[1], corner[0], lon, lat)
    assert metres * np.exp(1j * np.radians(90 - azimuth - corner[2])) == pytest.approx(
        120 + 50j, abs=0.1
    )
    assert chart.locate(lat, lon) == pytest.approx(120 + 50j, abs=0.01)


def test_a_grid_whose_degrees_belie_its_metres_is_refused():
    site = site_reply(np.ones((9, 11)))
    with pytest.raises(InputError, match="not the metres"):
        Chart(site | {"x": 2 * site["x"]}).check_georeference()


@pytest.mark.parametrize(
    ("depths", "band", "max_depth", "expected"),
    [
        (LEVELS, None, 6, (0.5, 6)),
        (LEVELS, (1, 4), 20, (1.25, 3.75)),
        (None, (0.5, 1.5), 6, (1, 1)),
        (None, (0.5, 9), 2, (2, 2)),
        (None, None, 6, (0.5, 0.5)),
    ],
)
def test_the_survey_keeps_to_depths_whose_samples_are_accepted(depths, band, max_depth, expected):
    chart = Chart(site_reply(np.full((5, 5), 20), depths=depths) | {"depth_band": band})
    water = SafeWater(chart, vehicle_limits(max_depth=max_depth))
    assert (water.top, water.bottom) == expected


@pytest.mark.parametrize(("max_depth", "deepest"), [(5, 4.7), (0.5, 0.2), (0.1, 0)])
def test_targets_leave_room_for_the_vehicle_to_overshoot(max_depth, deepest):
    chart = Chart(site_reply(np.full((5, 5), 20)))
    limits = vehicle_limits(max_depth=max_depth, min_depth=0.1, overshoot=0.3)
    water, middle = SafeWater(chart, limits), chart.point(2, 2)
    assert water.top <= water.bottom == water.deepest(middle, middle, 15) == pytest.approx(deepest)


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def collection(*geometries, **more):
    features = [{"type": "Feature", "geometry": geometry} for geometry in geometries]
    return {"type": "FeatureCollection", "features": features, **more}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_area_reads_the_same_however_it_was_saved(tmp_path, encoding):
    ring = [[*corner, 0.0] for corner in box(10, 63, 11, 64)[::-1]]
    marker = {"type": "Point", "coordinates": [10.5, 63.5]}
    document = collection(marker, None, polygon(ring, box(10.2, 63.2, 10.7, 63.7)), name="Sør")
    text = json.dumps(document, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "a.geojson").write_bytes(text.encode(encoding))
    area = read_area(tmp_path / "a.geojson")
    assert area.bounds == (10, 63, 11, 64) and area.area == pytest.approx(0.75)


def test_an_area_that_is_cut_at_the_date_line_has_no_edge_there(tmp_path):
    halves = [[box(179, -18, 180, -16)], [box(-180, -18, -179, -16)]]
    (tmp_path / "a").write_text(json.dumps({"type": "MultiPolygon", "coordinates": halves}))
    chart = Chart(site_reply(np.full((9, 11), 20), corner=(-17, 179.998, 0)))
    water = SafeWater(chart, vehicle_limits(area=place_area(read_area(tmp_path / "a"), chart)))
    assert water.deepest(chart.point(1, 4), chart.point(9, 4), 15) == 6


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ([1, 2], "not GeoJSON"),
        (polygon([[10, 63], [11]]), "not GeoJSON"),
        (collection(), "no polygon"),
        ({"type": "LineString", "coordinates": box(10, 63, 11, 64)}, "LineString"),
        (polygon([[10, 63], [11, 64], [11, 63], [10, 64]]), "Self-intersection"),
        (polygon(box(560_000, 7e6, 570_000, 7.1e6)), "in degrees"),
        (polygon(box(10, 63, float("nan"), 64)), "in degrees"),
        (polygon(box(179, 63, -179, 64)), "180°"),
        (polygon(box(63, 10, 64, 11)), "longitude first"),
        (collection(polygon(box(10, 63, 11, 64)), crs={"name": "EPSG:4230"}), "WGS 84"),
        (collection(polygon(box(10, 63, 11, 64)), polygon(box(10.1, 63.1, 10.2, 63.2))), "overlap"),
        (
            collection(polygon(box(10, 63, 11, 64)), polygon(box(10, 63, 10.001, 63.0005))),
            "overlap",
        ),
        (
            {"type": "Feature", "geometry": {"type": "Point"}, "properties": {"radius": 50}},
            "circle",
        ),
    ],
)
def test_a_wrong_area_is_refused_with_its_cause(tmp_path, document, words):
    (tmp_path / "a").write_text(json.dumps(document))
    with pytest.raises(InputError, match=words):
        place_area(read_area(tmp_path / "a"), Chart(site_reply(np.ones((9, 11)))))
