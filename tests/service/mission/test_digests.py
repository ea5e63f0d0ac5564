"""What a digest holds, and what is refused."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde import Refused
from auvspde.formats.export import KEPT
from auvspde_service.mission.digests import make_digest
from auvspde_service.protocol import digest, digest_v1
from auvspde_service.protocol.bits import BitReader, BitWriter
from tests.data import ROOT
from tests.missions import (
    HEAT,
    SALT,
    V1_DIGEST,
    T,
    assert_same_maps,
    checked,
    feed,
    merge,
    mission,
    track,
    unchecked,
    whole,
    withdraw,
)
from tests.models import make_emulator


def mapping(name):
    return replace(SALT, site=replace(SALT.site, variable=name))


def flown_with_both(count=120, start=T):
    vehicle = mission(SALT, HEAT)
    pairs = zip(track(count, 0, start), track(count, 1, start, variable="temperature"), strict=True)
    feed(vehicle, [sent for pair in pairs for sent in pair])
    return vehicle


@given(st.lists(st.integers(-(2**51), 2**51), min_size=1), st.integers(0, 12))
def test_a_column_of_bits_reads_back_without_its_last_zeros(numbers, order):
    (bits := BitWriter()).column(numbers, order, is_signed=True)
    reader = BitReader(bits.to_bytes())
    assert reader.column(len(numbers), order, is_signed=True) == numbers and reader.is_at_end


@pytest.mark.parametrize("size", [32, 64, 66, 270, 340, 20_000])
def test_digests_fit_and_may_be_repeated_or_padded(size):
    vehicle, shore = flown_with_both(), mission(HEAT, SALT, start=T)
    made = make_digest(vehicle, "auv", 0, size)
    assert len(made["data"]) <= size and made["seq"] == 240 and made["full"] == (size > 340)
    assert set(merge(shore, made["data"].ljust(size + 7, b"\0"))) == {"accepted"}
    assert set(merge(shore, made["data"])) == {"duplicate"}
    assert merge(vehicle, make_digest(shore, "shore", 0, size)["data"]) == []
    if size == 340:
        assert shore.first.accepted >= 30, "the track has so many observations"
    if made["full"]:
        assert_same_maps(vehicle, shore)


@pytest.mark.parametrize("start", [T + 0.37, 20.0])
def test_32_bytes_hold_eight_characters_and_two_variables_late_in_a_mission(start):
    vehicle = flown_with_both(20, start)
    # As after a day at 1 Hz, with one reset of the clock.
    vehicle.samples.rows["seq"] += 170_000
    vehicle.samples.seq += 170_000
    for variable in ("salinity", "temperature"):
        feed(vehicle, track(9, start=start + 81_400, id=None, variable=variable, value=34.5))
    feed(vehicle, track(6, start=start + 70_000, id=None))
    data = make_digest(vehicle, "lauv-x_2", 170_040, 32)["data"]
    assert digest.decode(data, [SALT.site, HEAT.site]).heading.resets == 1
    both = make_digest(flown_with_both(start=start), "lauv-x_2", 0, 32)["data"]
    assert merge(mission(SALT, HEAT), both) == ["accepted"] * 2


def test_digests_of_one_record_visit_every_level():
    vehicle, depths = mission(), []
    for first in range(0, 600, 20):
        feed(vehicle, track(600)[first : first + 20])
        (depth,) = digest.decode(
            make_digest(vehicle, "lauv-one", first, 30)["data"], [SALT.site]
        ).records.depth
        depths.append(depth)
    counts = np.bincount(abs(np.array(depths)[:, None] - SALT.site.depths).argmin(axis=1))
    # The track spends a quarter of its time at the top level, and an eighth at the lowest.
    assert len(counts) == 3 and counts.min() >= 3 and counts.max() <= 20


@pytest.mark.parametrize("since", [0, 101, 240, 250])
def test_a_thinned_record_averages_exactly_the_kept_samples_of_its_range(since):
    vehicle = flown_with_both()
    withdraw(vehicle, ids=["95", "96", "110"])
    # A late sample lies among those of one cell and step.
    now, place = vehicle.clock.now, {"cell": [3, 3], "depth": 0.0}
    steps = [now] * 5 + [now - 2] + [now] * 5
    sent = [place | {"step": step, "value": 20 + (step != now)} for step in steps]
    assert set(feed(vehicle, sent)) == {"accepted"}
    feed(vehicle, track(60, start=T + 180, id=None))
    data = make_digest(vehicle, "auv", since, 200)["data"]
    _, _, records, is_full = digest.decode(data, [SALT.site, HEAT.site])
    assert not is_full and (records.first[1:] > records.last[:-1]).all()
    rows = vehicle.samples.rows
    for first, last, values in zip(records.first, records.last, records.values, strict=True):
        for variable in np.flatnonzero(np.isfinite(values)):
            covered = rows[first - 1 : last][rows["variable"][first - 1 : last] == variable]
            assert (covered["flag"] == KEPT).all()
            assert values[variable] == pytest.approx(covered["value"].mean(), abs=0.01)


def test_variables_that_version_1_confused_are_kept_apart():
    chlorophyll, turbidity = mapping("chl_a"), mapping("turbidity")
    feed(vehicle := mission(chlorophyll), track())
    with pytest.raises(Refused, match="no variable"):
        merge(mission(turbidity), whole(vehicle))
    merge(both := mission(turbidity, chlorophyll), whole(vehicle))
    assert [variable.accepted for variable in both.variables] == [0, 120]


def test_a_cursor_of_another_mission_counts_from_the_start():
    feed(earlier := mission(), track(60))
    feed(later := mission(), track(70))
    cursor = make_digest(earlier, "auv", 0, 2**20)
    made = make_digest(later, "auv", cursor["seq"], 2**20, cursor["mission"])
    assert merge(mission(), made["data"]) == ["accepted"] * 70
    assert (
        merge(mission(), make_digest(later, "auv", 60, 2**20, made["mission"])["data"])
        == ["accepted"] * 10
    )


def test_a_daemon_with_no_name_knows_its_own_digest():
    feed(vehicle := mission(), track())
    with pytest.raises(Refused, match="own name"):
        merge(vehicle, whole(vehicle))


def test_withdrawals_that_do_not_fit_are_counted():
    feed(vehicle := mission(), track())
    withdraw(vehicle, ids=[str(index) for index in range(0, 120, 2)])
    made = make_digest(vehicle, "auv", 120, 40)
    sent = digest.decode(made["data"], [SALT.site]).withdrawn
    assert 0 < len(sent) == 60 - made["missed_withdrawals"] < 60


@pytest.mark.parametrize("padding", [0, 1, 300])
def test_a_version_1_digest_opens(padding):
    name, found = digest_v1.decode(V1_DIGEST + bytes(padding), [SALT.site])
    assert name == "auv" and found[0]["cell"] == [3, 2]
    assert all(T <= each["time"] < T + 180 and 18.5 < each["value"] < 21.5 for each in found)
    assert merge(mission(), V1_DIGEST + bytes(padding)) == ["accepted"] * len(found)


def test_version_2_digests_open():
    thinned, full = map(bytes.fromhex, (ROOT / "tests/fixtures/v4/digests.hex").read_text().split())
    vehicle, shore = flown_with_both(20, T + 0.25), mission(SALT, HEAT)
    withdraw(vehicle, ids=["7"])
    assert set(merge(shore, thinned)) == set(merge(shore, full)) == {"accepted"}
    assert_same_maps(vehicle, shore)


def test_a_wrong_digest_is_refused_by_name_and_none_crashes():
    vehicle, rng = mission(), random.Random(0)
    vehicle.id = 1
    feed(vehicle, track())
    withdraw(vehicle, ids=["100"])
    good = [make_digest(vehicle, "auv", 0, size)["data"] for size in (32, 60, 120)]
    with pytest.raises(Refused, match="another site"):
        merge(mission(make_emulator(nx=7)), good[0])
    with pytest.raises(Refused, match="no variable"):
        merge(mission(HEAT), good[0])
    with pytest.raises(Refused, match="at least"):
        make_digest(vehicle, "auv", 0, 12)
    reasons = set()
    for shore in (each for _ in range(100) for each in [mission()] * 10):
        data = bytearray(rng.choice(good))
        data[rng.randrange(len(data))] ^= rng.randrange(1, 256)
        with pytest.raises(Refused, match="damaged"):
            merge(shore, bytes(data))
        # With a checksum that fits, the damage reaches the reader and the mission.
        try:
            reasons |= {*merge(shore, checked(unchecked(bytes(data))[: rng.choice([None, 25])]))}
        except Refused as refusal:
            reasons.add(refusal.reason)
        assert not shore.first.fault
    assert {"damaged_digest", "newer_digest", "other_site", "accepted"} <= reasons
