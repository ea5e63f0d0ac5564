"""The steering state machine, in simulated time."""

import logging
import struct

import imcpy
import numpy as np
import pytest

from auvspde import InputError
from auvspde_service.steering.authority import Authority, Standing
from auvspde_service.steering.link import NUDGE_RADIANS_PER_METRE, decode, encode
from auvspde_service.steering.reports import (
    Following,
    Mode,
    Name,
    PlanMessage,
    PlanState,
    Start,
    Target,
)
from auvspde_service.steering.timing import Timing
from tests import scripted_vehicle as scripted
from tests.data import DATA, needs_data
from tests.imc import VEHICLE
from tests.scripted_vehicle import MANEUVER_DONE
from tests.voyages import OWN_ID, Rig, site_reply, vehicle_limits

SEA = np.full((9, 11), 20.0)
SEA[:6, 5] = -1  # a pier between the start and home
SITE, START, HOME = site_reply(SEA), (2, 2), (8, 1)


def under_way(**options):
    rig = Rig(SITE, START, **options)
    return rig.run(until=lambda: rig.vehicle.depth > 4)


def assert_ended_in_order(rig, words, is_sound=False):
    """An unsound ending stops the propeller, and lets the plan fail."""
    *_, before, last = rig.vehicle.references
    ending = (MANEUVER_DONE, scripted.SUCCESS) if is_sound else (7, scripted.FAILURE)
    assert (before.target[2], last.speed, last.flags, rig.vehicle.outcome) == (0, 0, *ending)
    assert any(words in text and kind != is_sound for kind, text in rig.vehicle.log_book)
    assert last.position[2] < 0.5
    assert words in rig.helm.reason and rig.helm.is_sound == is_sound


def test_a_mission_ends_on_time_at_the_surface(caplog):
    caplog.set_level(logging.INFO)
    rig = Rig(SITE, START).run(tick=1)
    assert_ended_in_order(rig, "time is up", is_sound=True)
    (start,), references = rig.vehicle.starts, rig.vehicle.references
    assert start["leader"] == start["source"] == OWN_ID and start["timeout"] == 10
    assert references[-1].time - start["time"] == pytest.approx(300, abs=10)
    assert np.diff([reference.time for reference in references]).max() <= 1
    assert max(reference.target[2] for reference in references) == 6
    logged = [line for line in caplog.messages if line.startswith("target")]
    assert len(logged) >= len({reference.target for reference in references[:-1]}) > 6


def test_it_goes_round_the_pier_to_be_home_on_time():
    rig = Rig(SITE, START, home=HOME, mission=700.0).run()
    assert_ended_in_order(rig, "time is up", is_sound=True)
    last = rig.vehicle.references[-1]
    assert abs(rig.point(last.position) - rig.chart.point(*HOME)) < 16.5
    assert 550 < last.time < 710


def test_it_surfaces_for_each_fix_and_dives_again():
    rig = Rig(SITE, START, mission=400.0, surface_every=100.0).run(tick=1)
    is_up = np.array([reference.position[2] < 0.3 for reference in rig.vehicle.references])
    spells = np.diff(np.flatnonzero(np.diff(is_up)))
    assert len(spells) >= 5 and spells[::2].max() < 125 and spells[1::2].min() >= 5
    assert rig.helm.is_sound


def test_a_climb_that_begins_in_mid_leg_can_end_at_the_target():
    rig = under_way()
    rig.run(until=lambda: abs(rig.vehicle._goal[0] - rig.vehicle.point) > 30, tick=1)
    rig.fault, rig.vehicle.can_climb = "a fault", False
    rig.run(45, tick=1).vehicle.can_climb = True
    assert abs(rig.vehicle._goal[0] - rig.vehicle.point) <= 7.5
    assert_ended_in_order(rig.run(), "a fault")


@pytest.mark.parametrize("change", [{"has_gps": False}, {"hacc": 50.0}])
def test_it_does_not_dive_again_without_a_fix_that_navigation_takes(change):
    rig = under_way(mission=900.0, surface_every=100.0)
    vars(rig.vehicle).update(change)
    assert_ended_in_order(rig.run(), "no position fix")
    assert not any(r.target[2] for r in rig.vehicle.references if r.time > 115)


@pytest.mark.parametrize("phase", ["starting", "surveying", "going home"])
@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda vehicle: vehicle.abort(), "abort"),
        (lambda vehicle: vehicle.abort(0xFFFF), "abort"),
        (lambda vehicle: vehicle.stop(), "told to stop"),
        (lambda vehicle: vehicle.stop(is_relayed=False), "was stopped"),
        (lambda vehicle: vehicle.start_other_plan(), "'survey' took over"),
        (lambda vehicle: vehicle.start_other_plan(is_relayed=False), "took over"),
        (lambda vehicle: vehicle.fail("Leak"), "Leak"),
        (lambda vehicle: setattr(vehicle, "mode", scripted.EXTERNAL), "external control"),
    ],
)
def test_nothing_is_sent_after_an_event(phase, event, words):
    rig = Rig(SITE, START, home=HOME, mission=900.0)
    rig.run(until=lambda: rig.vehicle.starts)
    if phase != "starting":
        rig.run(5)
    if phase == "going home":
        rig.fault = "a fault"
        rig.run(3)
    sent = len(rig.vehicle.received)
    event(rig.vehicle)
    rig.run()
    assert len(rig.vehicle.received) == sent
    assert words in rig.helm.reason and rig.helm.is_over and not rig.helm.is_sound


def test_another_vehicles_abort_and_state_change_nothing():
    rig = under_way()
    rig.vehicle.abort(VEHICLE + 1)
    rig.helm.hear(Mode(VEHICLE + 1, "ERROR", 1), rig.vehicle.now)
    assert not rig.run(5).helm.is_over


def test_another_leader_is_a_takeover():
    rig = under_way()
    rig.helm.hear(Following(VEHICLE, OWN_ID + 1), rig.vehicle.now)
    assert rig.helm.is_over and "took over" in rig.helm.reason


def test_it_waits_for_boot_and_for_a_plan_that_completes():
    rig = Rig(SITE, START)
    rig.vehicle.mode = scripted.BOOT
    rig.run(10).vehicle.start_other_plan()
    assert not rig.run(10).vehicle.received
    rig.vehicle.complete_plan()
    assert len(rig.run(10).vehicle.starts) == 1


@pytest.mark.parametrize(
    "event",
    [
        lambda vehicle: vehicle.abort(),
        lambda vehicle: vehicle.stop(),
        lambda vehicle: vehicle.stop(is_relayed=False),
        lambda vehicle: vehicle.fail("Leak"),
    ],
)
def test_it_never_starts_after_another_plan_was_cut_short(event):
    rig = Rig(SITE, START)
    rig.vehicle.start_other_plan()
    event(rig.run(5).vehicle)
    assert rig.run().helm.is_over and not rig.vehicle.received and not rig.helm.is_sound


@pytest.mark.parametrize(
    ("start", "change", "words"),
    [
        ((5, 2), {}, "inside the water"),
        ((-0.3, 2), {}, "inside the water"),
        (START, {"has_navigation": False}, "no position"),
        (START, {"depth": 7.0, "can_climb": False}, "deeper"),
        (START, {"has_gps": False}, "no position fix"),
        (START, {"hacc": 50.0}, "an HACC over 20 m"),
        (START, {"medium": scripted.GROUND}, "not in the water"),
        (START, {"medium": scripted.AIR}, "not in the water"),
        (START, {"medium": None}, "no VehicleMedium"),
        (START, {"battery": 0.0}, "battery"),
        (START, {"state": scripted.BLOCKED}, "BLOCKED"),
    ],
)
def test_it_gives_up_waiting_and_says_for_what(start, change, words):
    rig = Rig(SITE, start, wait=10.0)
    vars(rig.vehicle).update(change)
    assert words in rig.run().helm.reason and not rig.vehicle.received


def test_it_does_not_start_with_no_way_home():
    cut = SEA.copy()
    cut[:, 5] = -1
    rig = Rig(site_reply(cut), START, home=HOME, wait=10.0).run()
    assert "to home" in rig.helm.reason and not rig.vehicle.received
    with pytest.raises(InputError, match="home must be in open water"):
        Rig(SITE, START, home=(5, 2))


def test_it_does_not_start_if_home_is_too_far_for_the_mission():
    rig = Rig(SITE, START, home=HOME, mission=200.0, wait=10.0).run()
    assert "way home takes longer" in rig.helm.reason and not rig.vehicle.received


def test_it_starts_on_no_report_that_a_stalled_link_has_made_old():
    rig = Rig(SITE, START, lull=1.5).run(2, tick=1)
    # The link stalls while the operator starts a plan. Then the held reports come, oldest first.
    assert [rig.helm.command(now) for now in (3, 4, 5)] == [None] * 3
    rig.answered_at = 5
    rig.helm.hear(PlanState(VEHICLE, "READY"), 5)
    assert rig.helm.command(5) is None
    rig.vehicle.now = 5
    assert rig.run(4, tick=1).vehicle.starts[0]["time"] == 7


@pytest.mark.parametrize(("system", "destination"), [("lauv-1", VEHICLE), (None, 0xFFF0)])
def test_a_stop_counts_before_the_vehicle_is_named_and_as_a_broadcast(system, destination):
    rig = Rig(SITE, START, system=system).run(1, tick=1)
    rig.helm.hear(PlanMessage(scripted.OPERATOR, destination, "REQUEST", "STOP", "survey"), 1)
    rig.helm.hear(Name(VEHICLE, "lauv-1"), 1)
    assert "told to stop" in rig.run().helm.reason and not rig.vehicle.received


def test_a_name_that_is_not_heard_is_answered_with_those_that_are():
    assert "only 0x001e" in Rig(SITE, START, system="lauv-2", wait=10.0).run().helm.reason


def test_a_plan_that_fails_as_it_is_ended_is_not_called_sound():
    rig = Rig(SITE, START)
    rig.vehicle.complete_plan = lambda: rig.vehicle.stop(is_relayed=False)
    assert "was stopped" in rig.run().helm.reason and not rig.helm.is_sound


def test_a_start_is_never_repeated():
    rig = Rig(SITE, START)
    rig.vehicle.obeys_starts = False
    assert len(rig.run().vehicle.received) == 1 and "did not confirm" in rig.helm.reason


def test_a_start_is_called_off_if_the_vehicle_became_busy_while_it_was_decided():
    authority = Authority(OWN_ID, "ours", Timing(60, steady=0))
    for report in (Mode(VEHICLE, "SERVICE"), PlanState(VEHICLE, "READY")):
        authority.hear(report, 0)
    authority.request(0)
    assert authority.permits(Start("ours", 10), 0)
    authority.hear(PlanState(VEHICLE, "INITIALIZING"), 0)
    assert not authority.permits(Start("ours", 10), 0)


@pytest.mark.parametrize("system", [None, "lauv-1", "0x001E", "30"])
def test_of_two_vehicles_one_must_be_named(system):
    rig = Rig(SITE, START, system=system)
    rig.helm.hear(Name(VEHICLE, "LAUV-1"), 0)
    rig.helm.hear(Mode(VEHICLE + 1, "SERVICE"), 0)
    assert len(rig.run(9).vehicle.starts) == (system is not None)
    assert ("--system" in rig.helm.reason) == (system is None)


@pytest.mark.parametrize("home", [None, HOME])
@pytest.mark.parametrize(
    ("lost", "words"),
    [("has_daemon", "not answered"), ("has_samples", "no measurement"), ("has_plans", "no route")],
)
def test_it_ends_in_good_order_without_its_supplies(lost, words, home):
    rig = under_way(mission=2000.0, home=home)
    setattr(rig, lost, False)
    assert not rig.run(50).helm.reason
    assert_ended_in_order(rig.run(), words)
    if home:
        assert abs(rig.point(rig.vehicle.position) - rig.chart.point(*home)) < 16.5


def test_a_short_loss_of_the_daemon_is_ridden_out():
    rig = under_way()
    rig.has_daemon = False
    rig.run(50).has_daemon = True
    assert_ended_in_order(rig.run(), "time is up", is_sound=True)


def test_a_signal_climbs_briefly_and_a_second_ends_at_once():
    for signals, seconds in ((1, 9), (2, 1)):
        rig = under_way(home=HOME, mission=900.0)
        asked_at = rig.vehicle.now
        for _ in range(signals):
            rig.helm.interrupt("got SIGTERM", asked_at)
        *climb, last = (r for r in rig.run(tick=1).vehicle.references if r.time > asked_at)
        assert last.flags == MANEUVER_DONE and last.time - asked_at <= seconds
        assert {r.target[2] for r in climb} == ({0} if signals == 1 else set())
        assert rig.helm.is_sound


def test_a_measured_floor_overrules_the_chart():
    rig = Rig(SITE, START)
    rig.vehicle.floor = 3.5
    depths = [reference.target[2] for reference in rig.run().vehicle.references]
    assert 2.3 < max(depths) <= 2.5


def test_a_measured_floor_is_remembered_by_its_place_after_the_sounder_goes_blind():
    rig = Rig(SITE, START, mission=900.0)
    rig.vehicle.floor = 1.5
    rig.run(60).vehicle.floor = None
    sounded = np.array([point for time, point, *_ in rig.vehicle.track if time > 20])
    later = [(abs(sounded - point).min(), depth) for _, point, depth, _ in rig.run().vehicle.track]
    assert max(depth for metres, depth in later if metres < 10) <= 0.5
    assert max(depth for _, depth in later) > 4
    assert sum("the floor is at 1.5 m" in text for _, text in rig.vehicle.log_book) == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"has_navigation": False}, "no position"),
        ({"point": 5000j}, "no leg"),
        ({"depth": 9.0}, "past the depth limit"),
        ({"can_climb": False}, "does not reach the surface"),
        ({"_haste": 0.0}, "does not reach its target"),
    ],
)
def test_a_vehicle_that_does_not_follow_ends_the_plan(change, words):
    rig = under_way()
    vars(rig.vehicle).update(change)
    assert words in rig.run().helm.reason and not rig.helm.is_sound
    assert (rig.vehicle.references[-1].speed, rig.vehicle.outcome) == (0, scripted.FAILURE)


def test_a_vehicle_in_the_margin_is_led_out_of_it():
    rig = under_way(limits=vehicle_limits(margin=25.0))
    east, north = rig.vehicle._projection(*rig.chart.degrees(rig.chart.point(4.3, 2))[::-1])
    rig.vehicle.point = complex(east, north)
    room = []
    for _ in range(15):
        room.append(rig.lattice.water.room(rig.point(rig.vehicle.position)))
        rig.run(3)
    assert room[0] < 10 and min(room) > 2 and room[-1] > 25
    assert rig.run().helm.is_sound


def captured(name):
    data, at = (DATA / "dune" / name).read_bytes(), 0
    while at < len(data):
        size = 22 + struct.unpack_from("<H", data, at + 4)[0]
        yield imcpy.Packet.deserialize(data[at : at + size])
        at += size


@needs_data
@pytest.mark.parametrize(
    ("name", "losses"),
    [
        ("follow_reference.lsf", {1: "timed out", 2: "abort", 3: "told to stop", 5: None}),
        ("follow_reference_edges.lsf", {1: "Navigation", 4: "too long", 5: "took over"}),
    ],
)
def test_dunes_own_messages_end_each_plan_for_the_right_reason(name, losses):
    """Each start in the capture is given to an authority that has heard nothing else."""
    authorities = {}
    for message in captured(name):
        now = message.timestamp
        is_start = message.msg_name == "PlanControl" and message.src == OWN_ID
        if is_start and message.request_id in losses.keys() - authorities.keys():
            authorities[message.request_id] = authority = Authority(OWN_ID, "auvspde", Timing(60))
            authority.vehicle = message.dst
            authority.request(now)
        for authority in authorities.values():
            if message.msg_name == "Reference" and message.flags == MANEUVER_DONE:
                if authority.standing is Standing.GRANTED:
                    authority.finish(now)
            elif report := decode(message):
                authority.hear(report, now)
    for number, words in losses.items():
        assert authorities[number].standing is Standing.OVER
        assert words in authorities[number].loss if words else authorities[number].loss is None


@needs_data
def test_a_target_is_encoded_as_the_reference_that_dune_obeyed():
    theirs = next(m for m in captured("follow_reference.lsf") if m.msg_name == "Reference")
    target = Target(*np.degrees([theirs.lat, theirs.lon]), theirs.z.value, theirs.speed.value)
    ours = imcpy.Packet.deserialize(encode(target, theirs.src, theirs.dst))
    ours.lat -= NUDGE_RADIANS_PER_METRE * target.depth
    assert (ours.lat, ours.lon) == pytest.approx((theirs.lat, theirs.lon), abs=1e-14)
    ours.lat, ours.lon = theirs.lat, theirs.lon
    assert imcpy.Packet.serialize(ours)[20:-2] == imcpy.Packet.serialize(theirs)[20:-2]
