"""Several variables, and other sources."""

import operator
from dataclasses import replace

import pytest

from auvspde import InputError, Refused, save_emulator
from auvspde_service.client import NoReply, Subscriber
from auvspde_service.protocol.messages import Tick
from tests.missions import HEAT, SALT, T, assert_same, feed, mission, track
from tests.models import Dense, make_emulator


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
