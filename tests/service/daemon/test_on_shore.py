"""A shore as a real process, and one that release 0.3 left. Never make that folder anew."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

from auvspde import load_emulator, save_emulator
from tests.daemons import run, run_json, wait_for
from tests.data import ROOT
from tests.missions import SALT, T, assert_same, feed, mission, track, whole, withdraw
from tests.models import assert_serves

FIXTURES = ROOT / "tests" / "fixtures" / "v3"


@pytest.mark.parametrize("kept", ["journal", "checkpoint"])
def test_an_earlier_releases_shore_opens_whole_and_goes_on(serve, tmp_path, kept):
    """It had two digests of version 1 from tern, and three samples of a buoy, one withdrawn."""
    sent, file = (
        json.loads((FIXTURES / "shore/sent.json").read_text()),
        FIXTURES / "joint/salinity.emu",
    )
    emulator, start = load_emulator(file), sent["tern"][0]["time"]
    (tmp_path / "state").mkdir()
    shutil.copy(FIXTURES / "shore" / kept, tmp_path / "state")

    def samples(measurements, origin):
        return [(*at["cell"], int((at["time"] - origin) // 60), at["value"]) for at in measurements]

    held = sent["tern"] + sent["buoy"][::2]
    earlier = [each | {"time": each["time"] - 125} for each in sent["tern"][:5]]
    feed(tern := mission(emulator), sent["tern"])
    feed(skua := mission(emulator), earlier)
    with serve(emulator=file).client() as client:
        assert_serves(client, emulator, samples(held, start), withdrawn=1)
        assert client.observe(sent["buoy"])["results"] == [{"status": "duplicate"}] * 3
        client.merge(whole(tern, "tern"))
        client.merge(whole(skua, "skua"))
        wait_for(lambda: not client.status()["health"]["catching_up"])
        assert_serves(client, emulator, samples(held + earlier, start - 125), withdrawn=1)


def test_a_shore_keeps_the_vehicles_map_through_kills_and_into_its_export(serve, tmp_path):
    save_emulator(SALT, file := tmp_path / "salt.emu")
    sent, vehicle = track(240), mission(behind=2)
    feed(vehicle, [each | {"time": each["time"] - T + 50} for each in sent[:60]])
    from_deck = whole(vehicle)
    feed(vehicle, sent[60:])
    withdraw(vehicle, ids=["230"])
    expected = vars(vehicle.first.posterior.field())
    shore = serve("--behind", 2, emulator=file)
    for data, end in ((from_deck, shore.stop), (whole(vehicle, since=200), shore.kill)):
        with shore.client() as client:
            client.merge(data + bytes(9))
        end()
        shore.start()
    with shore.client() as client:
        results = client.request("merge", data=whole(vehicle), details=True)["results"]
        assert all(np.isfinite(each["predicted_mean"]) for each in results[60:200])
        status = client.status()
        assert (status["accepted"], status["start"]) == (239, vehicle.clock.origin)
        assert status["health"]["warnings"] == [] and not status["health"]["catching_up"]
        assert_same(client.field(), expected)

    run("export", shore.state, "--emulator", file, "-o", tmp_path / "shore.nc")
    with xr.open_dataset(tmp_path / "shore.nc") as maps:
        (last,) = maps["mean"].values[maps["step"].values == expected["step"]]
        np.testing.assert_allclose(last, expected["mean"], atol=1e-6)
    replayed = run_json("replay", shore.state, "--emulator", file)
    assert replayed["accepted"] == 239
    assert replayed["variance_scale"] == pytest.approx(expected["variance_scale"])
