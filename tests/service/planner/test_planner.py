"""The planner goes where there is most to learn, within the vehicle's limits."""

import ast
import subprocess
import sys
from dataclasses import dataclass, field

import numpy as np
import pytest
import shapely

from auvspde_service.planner.chart import Chart, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import SafeWater
from auvspde_service.planner.planner import Planner
from auvspde_service.reference_planner import steer
from tests.data import ROOT
from tests.voyages import FixedMap, site_reply, vehicle_limits


def flight(client, start, metres, threshold=None, home=None, **limits):
    """The cells and depths of a mission that is planned again and again."""
    chart = Chart(client.site())
    planner = Planner(client, Lattice(SafeWater(chart, vehicle_limits(**limits))), threshold, 6)
    flown = [Waypoint(chart.point(*start), 0.5)]
    while (left := metres - abs(np.diff([at.point for at in flown])).sum()) > 0:
        plan = planner.plan(flown[-2:], left / 1.2, home and chart.point(*home), pace=0.7)
        flown += plan.waypoints[: plan.firm]
    return np.array([chart.cell(at.point) for at in flown]), np.array([at.depth for at in flown])


def test_it_goes_round_a_pier_and_away_from_its_goal_to_reach_it():
    floor = np.full((12, 15), 20.0)
    floor[:9, 4:11] = -1
    information = np.full(floor.shape, 0.01)
    information[:3, 11:] = 1
    cells, _ = flight(FixedMap(site_reply(floor), information), (2, 1), 1200)
    assert (floor[cells[:, 1], cells[:, 0]] > 0).all() and information[
        cells[:, 1], cells[:, 0]
    ].max() == 1


def test_water_outside_the_area_does_not_draw_it_to_the_edge():
    site, area = site_reply(np.full((32, 32), 20.0), (20.0, 20.0)), shapely.box(110, 110, 510, 510)
    information = np.full((32, 32), 100.0)
    information[6:26, 6:26] = 1
    cells, _ = flight(FixedMap(site, information), (16, 16), 1000, area=area)
    room = shapely.distance(area.boundary, shapely.points(20.0 * cells))
    assert (room < 60).mean() < 0.2


def test_levels_below_its_greatest_depth_do_not_draw_it():
    information = np.full((4, 9, 21), 0.01)
    information[:2, :, :5], information[3, :, -5:] = 1, 100
    client = FixedMap(site_reply(np.full((9, 21), 20.0)), information)
    cells, _ = flight(client, (10, 4), 400, max_depth=2.0)
    assert cells[-1, 0] < 5


def test_with_a_home_it_surveys_far_afield_and_comes_back_at_the_end():
    client = FixedMap(site_reply(np.full((20, 20), 20.0), depths=None))
    cells, _ = flight(client, (2, 2), 1400, home=(2, 2))
    away = 40 * np.hypot(*(cells - (2, 2)).T)
    assert away.max() > 350 and away[-1] < 90 and (away < 100).mean() < 0.3


def first_plan(client, start, seconds, threshold=None):
    chart = Chart(client.site())
    planner = Planner(client, Lattice(SafeWater(chart, vehicle_limits())), threshold, 6)
    plan = planner.plan([Waypoint(chart.point(*start), 0.5)], seconds)
    return np.array([chart.cell(at.point) for at in plan.waypoints])


@pytest.mark.parametrize("side", [1, -1])
def test_it_heads_for_what_lies_beyond_its_horizon(side):
    information = np.full((5, 201), 0.01)
    information[:, -10:] = 1
    site = site_reply(np.full((5, 201), 20.0), depths=None)
    cells = first_plan(FixedMap(site, information[:, ::side]), (100, 2), 10_000)
    assert 15 < side * (cells[-1, 0] - 100) < 90


def test_it_keeps_within_its_turns_and_its_pitch():
    rng = np.random.default_rng(0)
    floor = np.full((30, 30), 20.0)
    floor[:, :8] = 2
    client = FixedMap(site_reply(floor, (20.0, 30.0)), rng.random(floor.shape))
    cells, depths = flight(client, (13, 13), 2000, turn_radius=30.0, max_pitch=2.0, max_depth=8.0)
    legs = np.diff(cells, axis=0) @ [20, 30j]
    assert abs(legs).min() >= 60 and abs(np.angle(legs[1:] / legs[:-1])).max() <= np.pi / 2 + 1e-9
    assert np.degrees(np.arctan(abs(np.diff(depths)) / abs(legs))).max() == pytest.approx(2)
    assert depths.max() > 4 and (depths <= floor[cells[:, 1], cells[:, 0]] - 1).all()


@pytest.mark.parametrize(
    ("levels", "span"), [((1, 1, 1, 1), (0.5, 8)), ((1, 1, 0, 0), (0.5, 2)), ((0, 1, 1, 0), (2, 5))]
)
def test_it_flies_through_the_levels_that_are_worth_it(levels, span):
    client = FixedMap(site_reply(np.full((9, 9), 20.0)), np.reshape(levels, (4, 1, 1)) + 0.01)
    _, depths = flight(client, (4, 4), 900, max_depth=20.0, max_pitch=1.5)
    assert (depths[3:].min(), depths[3:].max()) == span


def test_it_follows_the_front_and_covers_the_field_when_there_is_none():
    client = FixedMap(site_reply(np.full((20, 20), 20.0), depths=None), reach=200.0)
    client.mean += np.arange(20.0)
    cells = first_plan(client, (8, 1), 750, threshold=14)
    assert abs(cells[8:, 0] - 14).max() <= 2 and np.ptp(cells[:, 1]) > 10
    assert np.ptp(first_plan(client, (8, 1), 1500, threshold=500), axis=0).min() > 8


@dataclass
class Walker:
    """A vehicle with no more than the release asked of one."""

    cell: tuple
    speed: float = 1.0
    seconds: float = 0.0
    track: list = field(default_factory=list)

    @property
    def seconds_left(self):
        return 400 - self.seconds

    def move_to(self, cell):
        assert abs(np.subtract(cell, self.cell)).max() == 1
        self.track.append(cell)
        self.cell, self.seconds = cell, self.seconds + 40


def test_steer_turns_back_in_a_channel_and_stays_put_in_a_pond():
    floor = np.full((4, 4), -1.0)
    floor[0] = floor[3, 3] = 5
    in_channel, in_pond = Walker((1, 0)), Walker((3, 3))
    for vehicle in (in_channel, in_pond):
        steer(FixedMap(site_reply(floor, depths=None)), vehicle)
    assert set(in_channel.track) == {(ix, 0) for ix in range(4)} and not in_pond.track


def test_steer_and_the_example_run_against_a_real_daemon(serve):
    daemon, vehicle = serve(), Walker((4, 3))
    with daemon.client() as client:
        steer(client, vehicle, 20.0)
        site = client.site()
    assert len(vehicle.track) == 10 and all(site["water"][iy, ix] for ix, iy in vehicle.track)
    example = [
        sys.executable,
        ROOT / "examples" / "reference_planner.py",
        "1",
        "3",
        daemon.requests,
    ]
    place = ast.literal_eval(subprocess.check_output(example, text=True))
    assert place["cell"][0] > 1 and place["lat"] == site["lat"][place["cell"][::-1]]
