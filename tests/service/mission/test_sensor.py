from dataclasses import replace

import numpy as np
import pytest

from auvspde import Posterior, Refused, load_emulator
from auvspde_service.daemon.health import Health
from auvspde_service.mission.sensor import SensorValue, SpikeScreen
from auvspde_service.mission.settings import MissionSettings
from tests.models import assert_serves, make_emulator
from tests.stores import open_store

SECONDS = np.arange(900.0)
YOYO = abs(SECONDS % 80 - 40) / 4


def spikes_in(values, depths=None, times=SECONDS):
    screen, found = SpikeScreen(), []
    for index, value in enumerate(values):
        point = SensorValue(index, value, times[index], None if depths is None else depths[index])
        found += screen.forget(screen.verdict(point))
        screen.take(point)
    return found


def noisy(values, seed=0):
    return values + 0.02 * np.random.default_rng(seed).standard_normal(len(SECONDS))


@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_short_run_is_a_spike_even_on_a_ramp(length):
    values = noisy(25 + YOYO)
    values[410 : 410 + length] *= [0.2, 0.5, 0.3][:length]
    assert sorted(spikes_in(values, YOYO)) == list(range(410, 410 + length))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("halocline", [0.6, 2.0, 5.1, 9.7, 9.9])
def test_sharp_fronts_and_haloclines_lose_nothing(halocline, seed):
    front = 8 * (100 * (seed + 1) < SECONDS) - 8 * (abs(SECONDS - 700) < 3)
    assert spikes_in(noisy(20 + front + YOYO / 2, seed), YOYO) == []
    assert spikes_in(noisy(20 + 10 * (halocline < YOYO), seed), YOYO) == []


def test_a_coarse_sensor_and_a_gap_give_no_spikes():
    assert spikes_in(30 + 0.1 * (SECONDS % 50 == 7)) == []
    values, times = noisy(30.0 + 5 * (SECONDS == 400)), SECONDS + 900 * (SECONDS > 399)
    assert spikes_in(values) == [400] and spikes_in(values, times=times) == []


@pytest.mark.parametrize("despike", [True, False])
def test_a_daemon_withdraws_a_spike_for_good_unless_told_not_to(serve, small_emu, despike):
    values = noisy(25 + 0 * SECONDS)[:80]
    values[59] = 5.0
    samples = [(at // 20, 3, at // 60, value) for at, value in enumerate(values.tolist())]
    sent = [{"cell": at[:2], "time": 1e9 + t, "value": at[3]} for t, at in enumerate(samples)]
    daemon = serve(*() if despike else ["--no-despike"])
    with daemon.client() as client:
        client.observe(sent[:60])
        daemon.stop()
        daemon.start()
        client.observe(sent[60:])
        daemon.kill()
        daemon.start()
        assert client.status()["health"]["spikes"] == despike
        kept = [at for at in samples if not despike or at[3] > 5]
        assert_serves(client, make_emulator(), kept, withdrawn=int(despike))


@pytest.mark.parametrize("value", [-9999, -999.9, 9999.99, 99999, -99, 9.97e36, 32767, -9.99e-29])
@pytest.mark.parametrize("kept_as", [float, np.float32])
def test_fill_values_are_rejected_for_any_variable(value, kept_as):
    emulator = make_emulator()
    site = replace(emulator.site, variable="turbidity", valid_range=None)
    with pytest.raises(Refused, match="fill value"):
        Posterior(replace(emulator, site=site)).observe(float(kept_as(value)), cell=(3, 3), step=0)


@pytest.mark.parametrize(
    ("units", "mean", "good", "bad"), [("psu", 0, 44, 85), ("degC", 0, -2, -9), ("K", 270, 290, 17)]
)
def test_a_temperature_emulator_with_no_range_gets_the_usual_one(units, mean, good, bad):
    emulator = make_emulator()
    labels = {"variable": "temperature", "units": units, "valid_range": None}
    site = replace(emulator.site, mean=emulator.site.mean + mean, **labels)
    site.check_sample(good)
    with pytest.raises(Refused, match="is not"):
        site.check_sample(bad)
    replace(site, units="psu", mean=site.mean + 270).check_sample(290)


@pytest.mark.parametrize(
    ("factor", "speed", "warning"),
    [(1, 0.02, None), (0.1, 0.02, "fell suddenly"), (0.002, 0.02, "in air"), (1, 0, "frozen")],
)
def test_a_lasting_fault_is_a_warning_until_it_ends(small_emu, tmp_path, factor, speed, warning):
    store = open_store(tmp_path, load_emulator(small_emu), MissionSettings())
    mission, health = store.mission, Health()
    x, values, told = mission.first.site.x[3], noisy(25 + YOYO / 4), []
    for index in range(400):
        is_faulty = 100 <= index < 380
        x += speed if is_faulty else 0.02
        value = values[index] * (factor if is_faulty else 1)
        sent = {"x": x, "y": mission.first.site.y[3], "time": 1e9 + 3 * index, "value": value}
        mission.apply(mission.admit(sent))
        told.append(health.review(store))
    assert not any(told[:100]) and not told[-1]
    assert [warning in text for text in told[379]] == ([True] if warning else [])
