"""A vehicle that drifts, tracks the bottom and runs down, judged by its true track."""

import cmath
import logging
from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde_service.planner.soundings import Soundings
from auvspde_service.steering.reckoning import Reckoning
from tests import scripted_vehicle as scripted
from tests.voyages import Rig, site_reply, vehicle_limits

SITE, MIDDLE = site_reply(np.full((16, 16), 20.0)), (7.5, 7.5)
AREA = shapely.box(100, 100, 500, 500)


def in_area(**options):
    limits = vehicle_limits(area=AREA, least_altitude=3.0, least_charge=30.0)
    return Rig(SITE, MIDDLE, limits, **options)


def true_points(rig):
    return np.array([rig.point(rig.vehicle._place(point)) for _, point, *_ in rig.vehicle.track])


def told(rig, words):
    return sum(words in text for _, text in rig.vehicle.log_book)


@pytest.mark.parametrize("current", [0.3, 0.3j, -0.21 - 0.21j])
def test_with_no_bottom_lock_it_surfaces_before_it_can_drift_out(current, caplog):
    caplog.set_level(logging.INFO)
    rig = in_area(mission=900.0)
    vars(rig.vehicle).update(current=current, has_lock=False)
    points = true_points(rig.run(tick=2))
    assert shapely.contains_xy(AREA, points.real, points.imag).all() and rig.helm.is_sound
    assert np.mean([depth > 0.4 for _, _, depth, _ in rig.vehicle.track]) > 0.6
    jumps = sum("the fix moved" in line for line in caplog.messages)
    assert jumps >= told(rig, "has its fix") >= 3


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_the_true_track_stays_inside_whatever_the_fixes_the_lock_and_the_current_do(random):
    # What is worth knowing lies along the edges, to tempt the planner.
    lure = np.add.outer(*[abs(np.arange(16) - 7.5) ** 4] * 2)
    rig = in_area(mission=900.0, information=lure).run(12, tick=2)
    vehicle = rig.vehicle
    vehicle.speed_error = random.uniform(-0.2, 0.2)
    changes = {
        "current": lambda: cmath.rect(random.choice([0, 0.3, 0.5, 0.5]), random.uniform(0, 7)),
        "has_lock": lambda: random.random() < 0.3,
        "fix_delay": lambda: random.choice([0, 0, 20, 60]),
        "hdop": lambda: random.choice([1, 5]),
        "hacc": lambda: random.choice([2, 2, 8, 15]),
    }
    while not rig.helm.is_over:
        vars(vehicle).update(
            {name: draw() for name, draw in changes.items() if random.random() < 0.5}
        )
        rig.run(random.choice([20, 60, 200]), until=lambda: rig.helm.is_over, tick=2)
    points = true_points(rig)
    assert shapely.contains_xy(AREA, points.real, points.imag).all() and rig.helm.is_sound
    assert max(depth for _, _, depth, _ in vehicle.track) > 2


def test_a_jump_can_raise_the_drift_and_never_lowers_it():
    reckoning, drifts = Reckoning(vehicle_limits()), []
    for dive, jump in enumerate([0, 200, 0]):
        for second in range(101):
            reckoning.hear_position(
                200j * (dive > 1) + jump * 1j * (second == 100), 101 * dive + second
            )
        reckoning.hear_fix(200j * (dive > 0), 0.0, is_settled=True)
        drifts.append(reckoning.drift(1e3))
    assert drifts == pytest.approx([0.8, 2.0, 2.0], abs=0.03)


def test_soundings_count_near_a_leg_by_as_much_as_the_positions_may_be_wrong():
    (soundings := Soundings(clearance=3)).add(100 + 50j, 6.5, error=5)
    assert soundings.deepest(0j, 200 + 0j, error=10) == np.inf
    assert soundings.deepest(0j, 200 + 0j, error=20) == soundings.deepest(100 + 20j, 0j, 0) == 3.5


def test_it_leaves_the_bottom_tracker_alone_over_a_rough_floor():
    rig, noise = in_area(mission=360.0), np.random.default_rng(0)
    rig.vehicle.has_tracker = True
    rig.vehicle.floor = lambda at: (
        6 + 2 * np.sin(at.real / 25 + at.imag / 40) + noise.normal(0, 0.05)
    )
    references = rig.run(tick=1).vehicle.references[:-1]
    assert min(altitude for *_, altitude in rig.vehicle.track) > 2 and not rig.vehicle.brakes
    changes = [
        (new.time, new.target[2] - old.target[2])
        for old, new in pairwise(references)
        if new.target != old.target and np.allclose(new.target[:2], old.target[:2], 0, 1e-7)
    ]
    assert any(change < 0 for _, change in changes) and len(changes) < 40
    assert np.diff([time for time, change in changes if change > 0]).min(initial=30) >= 30


@pytest.mark.parametrize("tells_brakes", [True, False])
def test_a_brake_is_told_whether_or_not_the_port_passes_it_on(tells_brakes):
    rig = in_area()
    rig.run(until=lambda: rig.vehicle.depth > 4, tick=1)
    rig.run(until=lambda: abs(rig.vehicle._offset()) > 30, tick=1)
    vars(rig.vehicle).update(
        has_tracker=True, tells_brakes=tells_brakes, floor=rig.vehicle.depth + 1
    )
    assert rig.run(tick=1).vehicle.brakes == told(rig, "brake") == 1


@pytest.mark.parametrize("current", [0, 0.5, -0.5j])
def test_a_mission_with_a_home_surveys_most_of_its_time_and_ends_there(current):
    rig = in_area(mission=600.0, home=MIDDLE, rounds=8)
    rig.run(until=lambda: rig.vehicle.starts).vehicle.current = current
    rig.run(until=lambda: told(rig, "going home"))
    began, left_at = rig.vehicle.starts[0]["time"], rig.vehicle.now
    last = rig.run().vehicle.references[-1]
    assert left_at - began >= 420 and last.time - began <= 630 and rig.helm.is_sound
    assert abs(rig.point(last.position) - rig.chart.point(*MIDDLE)) <= 30


def test_an_overrun_is_reported():
    rig = in_area(mission=400.0, home=(4, 4))
    rig.run(until=lambda: told(rig, "going home")).vehicle._haste = 0.3
    assert "s late" in rig.run().helm.reason and told(rig, "overrun") == 1


@pytest.mark.parametrize(("cause", "words"), [("battery", "battery"), ("sensor", "stuck")])
def test_it_goes_home_in_time_for_the_battery_and_a_stuck_sensor(cause, words):
    rig = in_area(mission=3000.0, home=MIDDLE).run(150)
    rig.vehicle.drain, rig.is_stuck = 0.1 * (cause == "battery"), cause == "sensor"
    last = rig.run(until=lambda: told(rig, "ending the plan")).vehicle.references[-1]
    assert (
        abs(rig.point(last.position) - rig.chart.point(*MIDDLE)) < 17 and rig.vehicle.battery >= 30
    )
    assert words in rig.run().helm.reason and rig.vehicle.outcome == scripted.FAILURE


@pytest.mark.parametrize(("outside", "comes_back"), [(1, True), (40, True), (70, False)])
def test_a_vehicle_found_just_outside_the_area_comes_back_at_the_surface(outside, comes_back):
    rig = in_area().run(60)
    lat, lon = rig.chart.degrees(500 + outside + 300j)
    rig.vehicle.point, moved_at = complex(*rig.vehicle._projection(lon, lat)), rig.vehicle.now
    later = [at for at in rig.run().vehicle.references if at.time > moved_at]
    assert not any(at.target[2] for at in later if rig.point(at.position).real > 500)
    assert (rig.point(later[-1].position).real < 485) == rig.helm.is_sound == comes_back


@pytest.mark.parametrize("home", [None, (5, 5)])
def test_a_text_brings_it_home_or_back_to_the_launch(home):
    rig = in_area(mission=3000.0, home=home).run(200)
    rig.vehicle.text("hello")
    assert not rig.run(6).helm.reason
    rig.vehicle.text(" secret AUVSPDE home" if home else "auvspde home")
    last = rig.run().vehicle.references[-1]
    assert abs(rig.point(last.position) - rig.chart.point(*home or MIDDLE)) < (17 if home else 45)
    assert last.time < 700 and rig.helm.is_sound and rig.vehicle.outcome == scripted.SUCCESS


@pytest.mark.parametrize("is_taken_over", [False, True])
def test_it_holds_the_position_at_the_end_if_asked(is_taken_over):
    rig = in_area(home=MIDDLE, hold=200.0)
    rig.run(until=lambda: told(rig, "holding")).vehicle.current = 0.3
    held_from = len(rig.vehicle.track)
    assert not rig.run(150).helm.is_over
    assert abs(true_points(rig)[held_from:] - rig.chart.point(*MIDDLE)).max() < 20
    if is_taken_over:
        rig.vehicle.stop()
    assert rig.run().helm.is_sound and told(rig, "has been held") != is_taken_over
    assert "starting a survey of 5 minutes" in rig.vehicle.log_book[0][1]
