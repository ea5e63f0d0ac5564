"""Several variables, other sources, digests and the relay."""

import operator
import random
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from auvspde import InputError, Refused, save_emulator
from auvspde_service.client import NoReply, Subscriber
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import digest
from auvspde_service.protocol.keys import Keys, generate
from auvspde_service.protocol.messages import Tick
from tests.daemons import COMMAND, run, run_json, wait_for
from tests.data import ROOT
from tests.models import Dense, make_emulator

T = 1_800_000_000.0
SALT = make_emulator(depths=(0.0, 2.0, 5.0))
HEAT = replace(SALT, site=replace(SALT.site, variable="temperature", units="degC"))


def track(count=120, seed=0, start=T, **labels):
    rng = np.random.default_rng(seed)
    return [
        {"id": str(at), "time": start + 1.5 * at, "cell": [3 + at // 7 % 5, 2 + at // 35 % 4]}
        | {"depth": abs(0.4 * at % 8 - 4), "value": 20 + np.sin(at / 9) + 0.1 * rng.normal()}
        | labels
        for at in range(count)
    ]


def mission(*emulators, **settings):
    return Mission(emulators or [SALT], MissionSettings(**settings))


def feed(joint, measurements):
    outcomes = [(entry := joint.admit(sent)) and joint.apply(entry) for sent in measurements]
    return [
        (at.refusal.reason if at.refusal else at.status) if at else "duplicate" for at in outcomes
    ]


def merge(joint, data):
    return feed(joint, digest.decode(data, [each.site for each in joint.variables])[1])


def assert_same(one, other):
    for name in ("step", "mean", "variance"):
        np.testing.assert_allclose(one[name], other[name], rtol=0, atol=1e-6)


def test_two_variables_equal_two_daemons_through_a_kill(serve, tmp_path):
    files = tmp_path / "salt.emu", tmp_path / "heat.emu"
    for emulator, file in zip((SALT, HEAT), files, strict=True):
        save_emulator(emulator, file)
    both = serve(files[1], emulator=files[0])
    alone = [serve(emulator=file, state=file.with_suffix("")) for file in files]
    # The gap must be confirmed, so some are held.
    tracks = [track(seed=seed) + track(20, seed, T + 900, id=None) for seed in (0, 1)]
    for index, (salt, heat) in enumerate(zip(*tracks, strict=True)):
        with both.client() as client:
            client.observe([salt, heat | {"variable": "temperature"}])
        if index in (60, 121):
            both.stop() if index == 60 else both.kill()
            both.start()
    for daemon, sent, name in zip(alone, tracks, (None, "temperature"), strict=True):
        with daemon.client() as own, both.client(variable=name) as shared:
            assert own.observe(sent)["seq"] == shared.status()["seq"] == 140
            assert_same(own.field(), shared.field())
    with both.client() as client, Subscriber(both.publish, ["@temperature/posterior"]) as listener:
        assert client.status()["variables"] == ["salinity", "temperature"]
        assert_same(listener.receive()[1], client.request("field", variable="temp"))
        client.observe([tracks[1][-1] | {"variable": "temperature"}])
        healths = (client.request("status", variable=at)["health"] for at in ("temp", None))
        assert operator.lt(*(at["measurement_age_seconds"] for at in healths))
        with pytest.raises(Refused, match="maps salinity, temperature"):
            client.request("field", variable="oxygen")
    with Subscriber(both.publish, ["posterior"]) as listener, alone[0].client() as own:
        assert_same(listener.receive()[1], own.field())
        with pytest.raises(NoReply):
            listener.receive(0.3)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (SALT, "another variable"),
        (replace(HEAT, site=replace(HEAT.site, step_seconds=30.0)), "equally long"),
        (replace(HEAT, site=replace(HEAT.site, x=HEAT.site.x + 5)), "same grid"),
    ],
)
def test_emulators_that_do_not_go_together_are_refused(other, cause):
    with pytest.raises(InputError, match=cause):
        mission(SALT, other)


def test_another_source_never_moves_this_vehicles_clock():
    own = mission(start=T)
    feed(own, track(5, start=T + 3000))
    clock = own.clock
    assert feed(own, track(60, source="b")) == ["too_late"] * 60
    assert feed(own, track(9, start=T + 3060, source="b")) == ["too_early"] * 9
    assert own.clock == clock and own.samples.seq == 5
    restored = mission(start=T)
    restored.restore(own.snapshot())
    restored.apply(restored.admit_tick(Tick(time=T + 3061)))
    assert restored.samples.seq == 14 and restored.first.rejections == {"too_late": 60}


def test_ids_spikes_and_stuck_sensors_go_by_source():
    joint, stuck = mission(), track(80, source="b", value=30.0)
    pairs = [sent for pair in zip(track(80), stuck, strict=True) for sent in pair]
    assert feed(joint, pairs) == ["accepted"] * 160 and joint.first.withdrawn == 0
    assert (
        joint.first.sources["b"].sensor.is_stuck and not joint.first.sources[None].sensor.is_stuck
    )


def test_a_count_weighs_as_so_many_samples():
    emulator = make_emulator()
    joint = mission(emulator, sensor_sd=0.5, calibrate=False)
    sample = {"cell": [3, 3], "step": 0}
    feed(joint, [sample | {"value": 21.0, "count": 3}, sample | {"value": 25.0}])
    samples = [(3, 3, 0, 21.0)] * 3 + [(3, 3, 0, 25.0)]
    Dense(emulator, samples, joint.first.posterior.steps, 0.5).assert_matches(
        joint.first.posterior.field()
    )


@pytest.mark.parametrize("size", [32, 64, 66, 340, 20_000])
def test_digests_fit_and_may_be_repeated(size):
    vehicle, shore = mission(SALT, HEAT), mission(HEAT, SALT, start=T)
    heat = track(seed=1, variable="temperature")
    feed(vehicle, [sent for pair in zip(track(), heat, strict=True) for sent in pair])
    made = make_digest(vehicle, "auv", 0, size)
    assert len(made["data"]) <= size and made["seq"] == 240 and made["full"] == (size > 340)
    assert set(merge(shore, made["data"])) == {"accepted"}
    assert set(merge(shore, made["data"])) == {"duplicate"}
    assert merge(shore, make_digest(vehicle, "auv", 240, size)["data"]) == []
    assert merge(vehicle, make_digest(shore, "shore", 0, size)["data"]) == []
    if size == 340:
        assert shore.first.accepted == 30, "one record for each of the track's observations"
    if made["full"]:
        for name in ("salinity", "temperature"):
            assert_same(*(vars(at.of(name).posterior.field()) for at in (vehicle, shore)))


@pytest.mark.parametrize("size", [200, 20_000])
def test_digests_in_any_order_give_shore_the_vehicles_steps(size):
    vehicle, made, since = mission(start=T - 77.7), [], 0
    for first in (0, 40, 80):
        feed(vehicle, track()[first : first + 40])
        made.append(make_digest(vehicle, "auv", since, size))
        since = made[-1]["seq"]
    fields = []
    for order in ((0, 1, 2), (2, 0, 1, 0)):
        shore = mission()
        outcomes = {outcome for at in order for outcome in merge(shore, made[at]["data"])}
        assert outcomes <= {"accepted", "duplicate"}
        assert shore.clock.origin == pytest.approx(T - 77.7, abs=1e-3, rel=0)
        fields.append(shore.first.posterior.field())
    for field in (fields[1], vehicle.first.posterior.field())[: 1 + made[0]["full"]]:
        assert field.step == fields[0].step
        np.testing.assert_allclose(field.mean, fields[0].mean, rtol=0, atol=1e-6)


def test_a_lone_wild_stamp_does_not_lead_the_shore_astray():
    shore, sent = mission(), track(40, source="b")
    wild = sent[20] | {"time": T + 86_400, "id": "wild"}
    assert feed(shore, [*sent[:20], wild, wild, wild, *sent[20:]]).count("accepted") == 40
    feed(shore, track(9, start=T + 3000, source="c"))
    assert shore.samples.seq == 49 and shore.clock.now == 50


def test_shore_finds_the_spike_and_the_stuck_sensor_in_full_digests():
    vehicle, shore, sent = (
        mission(),
        mission(),
        track(60) + track(61, 0, T + 90, value=21.0, id=None),
    )
    sent[45]["value"] = 3.0
    for each in sent:
        since = vehicle.samples.seq
        feed(vehicle, [each])
        merge(shore, make_digest(vehicle, "auv", since, 340)["data"])
    assert shore.first.spikes == vehicle.first.spikes == 1
    assert shore.first.sources["auv"].sensor.is_stuck
    assert set(merge(shore, make_digest(vehicle, "auv", 0, 20_000)["data"])) == {"duplicate"}
    assert_same(*(vars(at.first.posterior.field()) for at in (vehicle, shore)))


def test_two_vehicles_of_one_name_both_count():
    shore = mission()
    for value in (20.0, 21.0):
        feed(vehicle := mission(), [{"cell": [3, 3], "step": 0, "depth": 0, "value": value}])
        assert merge(shore, make_digest(vehicle, "auv", 0, 340)["data"]) == ["accepted"]


def test_a_version_1_digest_opens():
    data = bytes.fromhex((ROOT / "tests" / "fixtures" / "v3" / "digest.hex").read_text())
    name, found = digest.decode(data, [SALT.site])
    assert name == "auv" and found[0]["cell"] == [3, 2]
    assert all(T <= at["time"] < T + 180 and 18.5 < at["value"] < 21.5 for at in found)


def test_a_wrong_digest_is_refused_by_name_and_none_crashes():
    vehicle, shore, rng = mission(), mission(), random.Random(0)
    feed(vehicle, track())
    good = [make_digest(vehicle, "auv", 0, size)["data"] for size in (32, 60, 120)]
    with pytest.raises(Refused, match="another site"):
        merge(mission(make_emulator(nx=7)), good[0])
    with pytest.raises(Refused, match="no variable"):
        merge(mission(HEAT), good[0])
    with pytest.raises(Refused, match="at least"):
        make_digest(vehicle, "auv", 0, 12)
    reasons = set()
    for _ in range(1500):
        data = bytearray(rng.choice(good))
        data[rng.randrange(len(data))] ^= rng.randrange(1, 256)
        with pytest.raises(Refused, match="damaged"):
            merge(shore, bytes(data))
        # With a checksum that fits, the damage reaches the reader and the mission.
        body = bytes(data[: rng.choice([-2, -4, rng.randrange(len(data))])])
        try:
            reasons |= {*merge(shore, body + digest._check(body, len(body) <= 62))}
        except Refused as refusal:
            reasons.add(refusal.reason)
    assert {"damaged_digest", "newer_digest", "other_site", "accepted"} <= reasons


def test_the_relay_copies_in_full_and_goes_on_where_it_stopped(serve, tmp_path):
    vehicle, shore = serve("--name", "<b>one"), serve(state=tmp_path / "shore")
    sent = track(300, depth=1.0)
    with vehicle.client() as own, shore.client() as copy:
        for part in (sent[:200], sent[200:]):
            own.observe(part)
            assert (
                f" {len(part)}\n" in run("relay", vehicle.requests, shore.requests, "--once").stdout
            )
        assert_same(own.field(), copy.field())
        heard = copy.status()["sources"]["<b>one"]
        assert heard["accepted"] == 300 and heard["last_time"] == pytest.approx(
            sent[-1]["time"], abs=1e-3
        )
        with pytest.raises(Refused, match="own name"):
            own.merge(own.digest()["data"])
    flags = "--requests", shore.requests, "--until", T + 14, "--source", "<b>one", "--rebuild"
    assert run_json("withdraw", *flags)["withdrawn"] == 10


def test_the_relay_keeps_to_the_keys_and_outlasts_both_daemons(serve, tmp_path):
    (public, secret), (_, stranger) = generate(tmp_path / "own"), generate(tmp_path / "stranger")
    keys = Keys(generate(tmp_path / "clients" / "relay")[1], public)
    vehicle = serve("--server-key", secret, "--client-keys", tmp_path / "clients")
    shore, sent = serve(state=tmp_path / "shore"), track(90, depth=1.0)
    relay = "relay", vehicle.requests, shore.requests, "--from-key", public, "--key"

    def sent_and_copied(first, stop):
        with vehicle.client(keys=keys) as own, shore.client() as copy:
            own.observe(sent[first:stop])
            wait_for(lambda: copy.status()["accepted"] == stop)
            assert_same(own.field(), copy.field())

    with (
        subprocess.Popen([*COMMAND, *relay, stranger, "--once"], stderr=subprocess.PIPE) as denied,
        subprocess.Popen([*COMMAND, *relay, keys.secret, "--every", "0.1"]) as copying,
    ):
        try:
            sent_and_copied(0, 30)
            vehicle.kill()
            vehicle.start()
            sent_and_copied(30, 60)
            # A shore that has lost everything is sent everything.
            shore.kill()
            shutil.rmtree(shore.state)
            shore.start()
            sent_and_copied(60, 90)
        finally:
            copying.terminate()
        assert b"is the key listed" in denied.communicate()[1] and denied.returncode == 1
    assert copying.returncode == 0
