"""What a daemon and its live page say of other vehicles."""

import re
from types import SimpleNamespace

import pytest

from auvspde_service.daemon import contacts
from auvspde_service.report.live import View
from tests.missions import T, track


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=1000.0)
    monkeypatch.setattr(contacts, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    return clock


def report(vehicle, receiver, time):
    since = vehicle.status()["seq"]
    vehicle.tick(time=time, force=True)
    vehicle.observe([{"time": time, "cell": [3, 3], "depth": 0, "value": 20 + since % 3 / 10}])
    receiver.merge(data := vehicle.digest(since)["data"])
    return data


def warnings(client, about):
    return [text for text in client.status()["health"]["warnings"] if about in text]


def test_each_vehicle_is_silent_by_its_own_pace_and_a_repeat_is_no_news(local, clock):
    shore, slow, quick = local(), local("slow"), local("quick")
    for minute in range(0, 101, 5):
        clock.seconds += 300
        report(quick, shore, T + 60 * minute)
        if minute in (0, 20, 40):
            last = report(slow, shore, T + 60 * minute)
        assert bool(warnings(shore, "come for")) == (minute > 90)
    shore.merge(last)
    assert warnings(shore, "come for") == [
        "source slow: nothing new has come for 60 min, where 20 min is usual"
    ]
    assert ["(silent)" in line for line in View(shore).state(None, 0)["ages"]] == [False, True]
    clock.seconds += 800
    report(slow, shore, T + 6800)
    sources = shore.status()["sources"]
    assert sources["quick"]["silent"] and not sources["slow"]["silent"]


def test_one_outage_does_not_set_the_pace_of_a_steady_link(clock):
    heard = contacts.Contacts()
    for seconds in [2] * 20 + [600] + [2] * 900:
        clock.seconds += seconds
        heard.note_news("tern")
    clock.seconds += 31
    assert heard.is_silent("tern")


@pytest.mark.parametrize("error", [100, 7200])
def test_clocks_that_disagree_are_told_from_a_late_digest(local, clock, error):
    shore, right, ahead = local(), local("right"), local("ahead")
    report(right, shore, T)
    report(ahead, shore, T + error)
    clock.seconds += 10
    report(right, shore, T + 10)
    found = warnings(shore, "clocks disagree")
    assert len(found) == (error > 600)
    assert all("source right" in text and "2 h behind that of ahead" in text for text in found)


@pytest.mark.parametrize("own_start", [T - 100, T + 500.5])
def test_the_advice_on_a_peers_old_samples_would_have_kept_them(local, clock, own_start):
    peer = local("peer")
    peer.observe(track(100))

    def merged(**settings):
        vehicle = local("tern", **settings)
        for seconds in range(int(own_start - T), 4000, 50):
            vehicle.tick(time=T + seconds + own_start % 1, force=True)
        vehicle.merge(peer.digest(bytes=2**20)["data"])
        return vehicle

    vehicle = merged(behind=1)
    clock.seconds += 20
    vehicle.merge(peer.digest(bytes=2**20)["data"])
    source = vehicle.status()["sources"]["peer"]
    assert source["unused"] == 100 and source["age_seconds"] == 20
    (advice,) = warnings(vehicle, "100 of its samples were too old")
    advised = merged(**dict(re.findall(r"--(\w+) (\S+)", advice)))
    assert advised.status()["sources"]["peer"]["accepted"] == 100


def test_the_page_is_redrawn_when_only_the_maps_have_changed(local, monkeypatch):
    shore, vehicle = local(), local("_tern")
    report(vehicle, shore, T)
    view, field = View(shore), shore.field()
    first = view.state(None, 0)["maps"]
    assert view.state("gone", 0)["maps"] is first
    monkeypatch.setattr(shore, "field", lambda: field | {"mean": field["mean"] + 1})
    assert view.state(None, 0)["maps"] != first
