from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.messages import Tick
from tests.models import Dense, make_emulator
from tests.stores import restored

T = 1.7e9  # steps are 60 s, and three are kept and forecast


def feed(times, mission=None, **fields):
    """Each time's step, or the reason that it was rejected."""
    mission, results = mission or Mission([make_emulator()], MissionSettings()), []
    for time in times:
        record = mission.admit({"cell": [3, 3], "time": time, "value": 20.0, **fields})
        refusal = mission.apply(record).refusal
        results.append(refusal.reason if refusal else record.place.step)
    return results


def test_steps_start_at_the_first_time_and_late_samples_count_inside_the_window():
    times = [T + 0.1, T + 60, T + 60.1, T + 181, T + 301, T + 121, T + 61, T - 1]
    assert feed(times) == [0, 0, 1, 3, 5, 2, "too_late", "before_start"]


@given(st.lists(st.floats(-1e10, 1e10).filter(lambda t: abs(t - T) > 300), max_size=20))
def test_lone_wild_times_never_move_the_clock(wild):
    results = feed([T, *(time for each in wild for time in (each, T + 1))])
    assert results[::2] == [0] * (len(wild) + 1)
    assert set(results[1::2]) <= {"clock_leap", "before_start"}


def test_a_gap_is_believed_once_three_measurements_agree():
    gap = [T + 36_000 + second for second in range(4)]
    assert feed([T, *gap]) == [0, "clock_leap", "clock_leap", 600, 600]
    assert feed([T, T + 9000, T + 90_000, T + 900])[1:] == ["clock_leap"] * 3


def test_a_measurement_sent_again_does_not_agree_with_itself():
    mission = Mission([make_emulator()], MissionSettings(start=T))
    assert feed([T + 9000] * 5, mission, id="same") == ["clock_leap"] * 5
    assert mission.first.rejections == {"clock_leap": 1}


def test_a_clock_set_back_carries_on_from_the_present():
    back = [T - 86_400 + second for second in (0, 1, 2, 3, 4, 33, 35)]
    assert feed([T, T + 150, *back]) == [0, 2, *["before_start"] * 4, 2, 2, 3]


def test_a_reboot_through_1970_does_not_erase_the_time_that_passed():
    mission = Mission([make_emulator()], MissionSettings(start=T))
    assert feed([T, T + 150, *range(20, 30)], mission)[-6:] == [2] * 6
    results = feed([T + 86_400 + second for second in range(4)], mission)
    assert results == ["clock_leap", "clock_leap", 1440, 1440]
    assert (mission.clock.origin, mission.timekeeper.resets.count) == (T, 2)


@pytest.mark.parametrize("error", [-86_400, -3600, -200, 2e9])
def test_the_end_of_a_wrong_clock_is_not_taken_for_time_passing(error):
    # An error of 200 s ends with a jump that stays inside the forecasts.
    mission, true = Mission([make_emulator()], MissionSettings(start=T)), T + np.arange(590, 700)
    results = feed([*true[:15], *true[15:30] + error, *true[30:]], mission)
    assert results[35:] == list((true[35:] - T) // 60)
    assert mission.first.posterior.now == 11


def test_a_set_back_that_is_over_does_not_explain_the_next_one():
    true = T + np.arange(600, 640)
    results = feed([T, *true + np.repeat([0, -86_400, 0, -3600], 10)])
    assert results[-5:] == [10] * 5


def test_a_return_from_one_wrong_clock_to_another_keeps_the_true_origin():
    true = T + np.arange(600, 650)
    results = feed([T, *true + np.repeat([0, 1e9, 1e9 - 3600, 1e9, 6000], 10)])
    assert results[-5:] == [110] * 5


def test_a_gap_on_a_clock_that_stays_set_back_is_a_gap():
    back = T - 86_400 + np.array([0, 1, 2, 3, 4, 3604, 3605, 3606])
    assert feed([T, *back])[-1] == 60


@pytest.mark.parametrize(
    "stamp",
    [np.floor, np.float32, lambda times: times - 0.7 * (np.arange(len(times)) % 2)],
    ids=["whole seconds", "float32", "out of order"],
)
def test_coarse_stamps_are_accepted_again_after_a_set_back(stamp):
    results = feed([T, T + 90, *stamp(T - 86_400 + np.arange(0, 150, 0.5)).tolist()])
    assert not any(isinstance(result, str) for result in results[11:])


def test_a_sensor_slower_than_the_forecasts_is_not_rejected_for_ever():
    assert feed(T + 3600 * np.arange(6)) == [0, *["clock_leap"] * 4, 300]


def test_a_first_gps_fix_sets_the_clock_instead_of_passing_decades():
    assert feed([10, 80, T, T + 1, T + 2, T + 62]) == [0, 1, "clock_leap", "clock_leap", 1, 2]


def test_times_before_a_given_start_never_move_it():
    mission = Mission([make_emulator()], MissionSettings(start="2023-11-14T22:13:20Z"))
    assert feed([T - 20 + second for second in range(21)], mission) == ["before_start"] * 20 + [0]


def test_a_sample_outside_the_depth_band_still_tells_the_time():
    mission = Mission([make_emulator()], MissionSettings())
    assert set(feed([T + 60 * step for step in range(9)], mission, depth=30)) == {
        "outside_depth_band"
    }
    assert feed([T + 500], mission) == [8]


@pytest.mark.parametrize(("force", "steps"), [(False, [0, 0, 50]), (True, [50, 50, 50])])
def test_a_tick_leaps_when_forced_or_repeated(force, steps):
    mission = Mission([make_emulator()], MissionSettings())
    for step in steps:
        mission.apply(mission.admit_tick(Tick(step=50, force=force)))
        assert mission.first.posterior.now == step


def tick(mission, time):
    return mission.apply(mission.admit_tick(Tick(time=time))).status


def test_one_time_inside_the_forecasts_does_not_move_the_present():
    mission = Mission([make_emulator()], MissionSettings(ahead=9))
    assert feed([T, T + 70, T + 70 + 360, T + 71, T + 130], mission) == [0, 1, "clock_leap", 1, 2]
    assert (mission.first.posterior.now, mission.first.accepted) == (2, 4)


@pytest.mark.parametrize("engine", ["sweep", "cholesky"])
@pytest.mark.parametrize(("jump", "step"), [(240, 4), (36_000, 600), (-86_400, 0), (2e9, 0)])
def test_the_samples_that_confirm_a_jump_are_not_lost(engine, jump, step):
    if engine == "cholesky" and step > 9:
        step, jump = 8, 480
    settings = MissionSettings(engine=engine, steps=10, ahead=9)
    mission, samples = Mission([make_emulator()], settings), []
    for index, time in enumerate([T, T + 20, *(T + 20 + jump + np.arange(6))]):
        sent = {"id": str(index), "cell": [index, 3], "time": time, "value": 20.0 + index}
        mission.apply(mission.admit(sent))
        samples.append((index, 3, step if index > 1 else 0, 20.0 + index))
        mission = restored(mission)
    assert (mission.first.accepted, mission.first.rejections.total(), mission.admit(sent)) == (
        8,
        0,
        None,
    )
    dense = Dense(make_emulator(), samples, mission.first.posterior.steps)
    dense.assert_matches(mission.first.posterior.field())


@pytest.mark.parametrize("engine", ["sweep", "cholesky"])
@pytest.mark.parametrize("error", [720, 240, -720, 2e9])
@pytest.mark.parametrize("burst", [1, 6])
def test_ticks_from_a_second_clock_do_not_move_the_mission(engine, error, burst):
    settings = MissionSettings(engine=engine, steps=20)
    mission, samples = Mission([make_emulator()], settings), []
    for index, seconds in enumerate(range(0, 400, 10)):
        assert feed([T + seconds], mission, cell=[index % 8, 3]) == [seconds // 60]
        samples.append((index % 8, 3, seconds // 60, 20.0))
        for later in range(burst):
            tick(mission, T + seconds + later + error)
        if index < 3:
            mission = restored(mission)
    assert (mission.first.posterior.now, mission.clock.origin) == (
        6,
        T,
    ) and mission.timekeeper.resets.count <= 2
    assert mission.timekeeper.has_second_clock
    Dense(make_emulator(), samples, mission.first.posterior.steps).assert_matches(
        mission.first.posterior.field()
    )
    assert tick(mission, T + 430) == "accepted" and not mission.timekeeper.has_second_clock


def test_a_map_stays_on_its_samples_when_the_clock_moves_the_forecast():
    emulator = make_emulator(covariates=True, land=False)
    means = emulator.site.mean + np.array([0.0, 3, 6])[:, None, None]
    site = replace(emulator.site, mean=means, mean_times=T + 600 * np.arange(3.0), cyclic=False)
    emulator = replace(emulator, site=site)
    booted, sure = (Mission([emulator], MissionSettings()) for _ in range(2))
    feed([20, 90], booted, value=29.4)
    feed([T + 830, T + 900], sure, value=29.4)
    booted.apply(booted.admit_tick(Tick(time=T + 900, force=True)))
    for step in booted.first.posterior.steps:
        found, expected = (each.first.posterior.field(step) for each in (booted, sure))
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert booted.first.posterior.field().mean[3, 3] == pytest.approx(29.4, abs=0.3)
