"""The shore's maps are a function of the digests that it holds."""

from dataclasses import replace
from itertools import islice, permutations

import numpy as np
import pytest

from auvspde.work import finish
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.merging import open_digest
from auvspde_service.protocol.messages import Tick
from tests.missions import (
    SALT,
    V1_DIGEST,
    T,
    assert_same,
    assert_same_maps,
    feed,
    merge,
    mission,
    track,
    whole,
    withdraw,
)
from tests.models import Dense
from tests.stores import kill, open_store, restored

DAY = 86_400
BARE = replace(SALT, has_mean=False, has_scale=False)


def flown(sent, name="auv", size=2**20, each=40, emulator=SALT):
    """The vehicle, and a digest after each so many samples."""
    vehicle, digests, since = mission(emulator, behind=2), [], 0
    for first in range(0, len(sent), each):
        feed(vehicle, sent[first : first + each])
        made = make_digest(vehicle, name, since, size)
        digests.append(made["data"])
        since = made["seq"]
    return vehicle, digests


def shore_of(digests, emulator=SALT, **settings):
    shore = mission(emulator, behind=2, **settings)
    for data in digests:
        merge(shore, data)
    return shore


def in_maps(shore):
    return shore.first.accepted - shore.first.withdrawn - shore.first.replaced


def shifted(sent, seconds, samples):
    return [
        each | {"time": each["time"] + seconds * (at in samples)} for at, each in enumerate(sent)
    ]


@pytest.mark.parametrize(
    ("seconds", "samples"),
    [
        pytest.param(100 - T, range(45), id="on deck before the first fix"),
        pytest.param(14 * DAY, range(38, 43), id="a date 14 days ahead for five samples"),
        pytest.param(14 * DAY, range(5), id="the same at the start"),
        pytest.param(100 - T, range(130, 240), id="a reboot into 1970"),
        pytest.param(-3600, range(130, 240), id="a clock that is set back"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_no_fault_of_the_vehicles_clock_loses_or_repeats_a_sample(seconds, samples, direction):
    vehicle, digests = flown(shifted(track(240, start=T + 0.3), seconds, samples))
    shore = shore_of([*digests[::direction], whole(vehicle)])
    assert in_maps(shore) == in_maps(vehicle) > 230
    assert shore.clock.origin == vehicle.clock.origin
    assert_same_maps(vehicle, shore)


@pytest.mark.parametrize("emulator", [SALT, BARE])
@pytest.mark.parametrize("size", [60, 2**20])
def test_the_order_of_two_vehicles_digests_makes_no_difference(emulator, size):
    early = flown(track(240), "early", size, 120, emulator)[1]
    late = flown(track(120, 1, T + 217.3), "late", size, 60, emulator)[1]
    first, *others = (shore_of(order, emulator) for order in permutations(early + late))
    for other in others:
        assert_same_maps(first, other)


def test_two_vehicles_downloaded_in_turn_match_dense_algebra():
    sent = track(240, depth=2.0), track(120, 1, T - 77.7, depth=0.0)
    shore = shore_of(whole(flown(each)[0], name) for each, name in zip(sent, "ab", strict=True))
    samples = [
        (*each["cell"], int((each["time"] - T + 77.701) // 60), each["value"], each["depth"])
        for each in sent[0] + sent[1]
    ]
    Dense(SALT, samples, shore.first.posterior.steps).assert_matches(shore.first.posterior.field())


@pytest.mark.parametrize("direction", [1, -1])
def test_a_full_digest_replaces_thinned_ones(direction):
    vehicle, thinned = flown(track(240), size=100)
    shore = shore_of([*thinned, whole(vehicle)][::direction])
    assert in_maps(shore) == 240 and shore.first.withdrawn == 0
    assert_same_maps(vehicle, shore)


def test_thinned_digests_that_overlap_count_no_sample_twice():
    vehicle, digests = flown(track(240), size=200, each=33)
    digests += [make_digest(vehicle, "auv", since, 300)["data"] for since in (0, 50)]
    forward, backward = shore_of(digests), shore_of(digests[::-1])
    assert_same_maps(forward, backward)
    kept = forward.samples.rows[forward.samples.rows["flag"] == 0]
    serials = [
        at for first, last in kept[["first", "last"]].tolist() for at in range(first, last + 1)
    ]
    assert len(set(serials)) == len(serials) > 150


@pytest.mark.parametrize("direction", [1, -1])
def test_spikes_and_withdrawals_travel(direction):
    sent = track(80) + track(61, 0, T + 120, value=21.0, id=None)
    sent[45]["value"] = 3.0
    vehicle, digests = flown(sent, each=1)
    withdraw(vehicle, first_time=T + 100, last_time=T + 110)
    shore = shore_of([*digests, whole(vehicle, since=141)][::direction])
    assert shore.first.withdrawn == vehicle.first.withdrawn == 8
    assert shore.first.sources["auv"].sensor.is_stuck or direction < 0
    assert_same_maps(vehicle, shore)


def test_a_withdrawal_takes_out_the_average_that_held_it():
    sent = track(40)
    sent[39]["value"] = 40.0
    vehicle, digests = flown(sent, size=200)
    withdraw(vehicle, ids=["39"])
    shore = shore_of(digests)
    assert np.nanmax(shore.first.posterior.field().mean) > 23
    merge(shore, make_digest(vehicle, "auv", 40, 32)["data"])
    assert shore.samples.rows["value"][shore.samples.rows["flag"] == 0].max() < 22


def test_a_mission_that_never_had_a_fix_is_left_out_and_counted():
    vehicle, digests = flown(track())
    lost = flown(track(50, start=100.0), "lost")[1]
    for shore in (shore_of(lost + digests), restored(shore_of(digests + lost))):
        assert shore.shore.unused == {"lost": 50}
        assert_same_maps(vehicle, shore)


def test_a_mission_in_the_future_can_be_withdrawn():
    vehicle, digests = flown(track())
    shore = shore_of(digests + flown(track(5, start=T + 14 * DAY), "wrong")[1])
    withdraw(shore, source="wrong", first_time=0.0)
    assert_same_maps(vehicle, shore)


def test_the_old_maps_serve_while_a_draft_is_made():
    vehicle, (oldest, *others) = flown(track(240))
    shore = shore_of(others)
    before = shore.first.posterior.field().mean
    for item in open_digest(shore, oldest, None, "auv").items:
        shore.apply(shore.admit(*item))
    list(islice(shore.catch_up(), 20))
    assert shore.is_behind and shore.shore.is_drafting and shore.first.seq == 200
    np.testing.assert_array_equal(shore.first.posterior.field().mean, before)
    finish(shore.catch_up())
    assert_same_maps(vehicle, shore)


def test_a_lone_wild_stamp_does_not_lead_the_shore_astray():
    shore, sent = mission(), track(40, source="b")
    wild = sent[20] | {"time": T + DAY, "id": "wild"}
    assert feed(shore, [*sent[:20], wild, wild, wild, *sent[20:]]).count("accepted") == 40
    feed(shore, track(9, start=T + 3000, source="c"))
    assert shore.samples.seq == 49 and shore.clock.now == 50


def test_two_vehicles_of_one_name_both_count():
    shore = mission()
    for value in (20.0, 21.0):
        feed(vehicle := mission(), [{"cell": [3, 3], "step": 0, "depth": 0, "value": value}])
        assert merge(shore, whole(vehicle)) == ["accepted"]


def test_what_an_upgraded_vehicle_sends_again_counts_once():
    vehicle, digests = flown(track())
    assert_same_maps(vehicle, shore_of([V1_DIGEST, *digests]))


def test_a_vehicle_goes_on_from_what_it_heard_before_its_own_first_sample():
    own, theirs = track(40, 1, T + 170), track(source="peer")
    feed(vehicle := shore_of(flown(track(), "peer")[1]), own)
    (timely := mission(behind=2)).keep_time()
    for sent in theirs:
        timely.apply(timely.admit_tick(Tick(time=sent["time"])))
        feed(timely, [sent])
    feed(timely, own)
    assert_same_maps(vehicle, timely)


def test_a_vehicle_keeps_its_window_and_says_what_would_have_helped():
    vehicle, _ = flown(track(240, start=T + 60))
    verdicts = merge(vehicle, whole(flown(track(240, 1), "peer")[0], "peer"))
    assert verdicts == ["before_start"] * 40 + ["too_late"] * 120 + ["accepted"] * 80
    peer = vehicle.first.sources["peer"]
    assert (peer.unusable, peer.wanted_behind, peer.wanted_start) == (160, 6, T)


def test_a_vehicle_replaces_and_withdraws_a_peers_samples_within_its_window():
    peer, thinned = flown(track(120, 1), "peer", size=100)
    (one, _), (other, _) = flown(track()), flown(track())
    for data in (*thinned, whole(peer, "peer")):
        merge(one, data)
    withdraw(peer, ids=["7", "100"])
    for vehicle in (one, other):
        merge(vehicle, whole(peer, "peer"))
    assert in_maps(one) == in_maps(other) == 238
    np.testing.assert_allclose(*(each.first.posterior.field().mean for each in (one, other)))


def test_a_start_takes_out_what_half_a_digest_had_replaced(tmp_path):
    vehicle, thinned = flown(track(40), size=200)
    store = open_store(tmp_path, SALT, vehicle.settings)
    for data in (*thinned, whole(vehicle)):
        _, news, items = open_digest(store.mission, data, None, "auv")
        for record in filter(None, (news, *(store.mission.admit(*item) for item in items))):
            store.apply(record)
    store.commit()
    kill(store)
    store = open_store(tmp_path, SALT, vehicle.settings)
    store.close()
    assert in_maps(store.mission) == 40
    assert_same_maps(vehicle, store.mission)


def test_a_vehicle_takes_no_sample_whose_average_has_left_its_window():
    # The peer's one step lies across the vehicle's first two.
    peer, (average,) = flown(track(20, 1, T + 40, cell=[3, 3], depth=0.0), "peer", size=40)
    own = track(160)
    feed(vehicle := mission(behind=2), own[:80])
    assert merge(vehicle, average) == ["accepted"]
    feed(vehicle, own[80:])
    assert "accepted" not in merge(vehicle, whole(peer, "peer"))
    assert in_maps(vehicle) == 161


def test_a_full_window_leaves_out_the_same_samples_with_details_or_without(local, monkeypatch):
    vehicle = mission()
    feed(vehicle, track(40))
    monkeypatch.setattr("auvspde.posterior.averages.MAX_CELL_STEPS", 3)
    shores = local(), local()
    for shore, details in zip(shores, (False, True), strict=True):
        shore.request("merge", data=whole(vehicle, "tern"), details=details)
        assert "left out of the maps" in " ".join(shore.status()["health"]["warnings"])
    assert_same(*(shore.field() for shore in shores))
