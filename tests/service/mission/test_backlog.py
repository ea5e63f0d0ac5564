"""Another vehicle's samples from past steps."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde.posterior import sweep
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from tests import missions
from tests.models import Dense, make_emulator
from tests.stores import restored

EMULATOR = make_emulator(depths=(0.0, 2.0, 5.0))
WINDOWS = {"sweep": {"behind": 6}, "cholesky": {"steps": 7}}


def samples(rng, steps, each, **labels):
    return [
        {"cell": [int(rng.integers(3, 8)), int(rng.integers(2, 6))], "step": step}
        | {"depth": rng.uniform(0, 5), "value": 20 + 3 * rng.normal(), **labels}
        for step in steps
        for _ in range(each)
    ]


def mission(engine="sweep", **options):
    options |= {"engine": engine, "despike": False, "sensor_sd": 0.1}
    return Mission([EMULATOR], MissionSettings(**options, **WINDOWS[engine]))


def take(into, sent, predicts=False):
    outcome = into.apply(into.admit(sent), predicts)
    assert outcome.status == "accepted"
    return outcome.accepted.cell_step


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(list(WINDOWS)))
def test_maps_and_scales_are_as_if_it_had_come_in_time(seed, engine):
    """Whatever idle work, queries and restarts come between."""
    rng = np.random.default_rng(seed)
    flown, live = samples(rng, range(6), 4), samples(rng, [5, 6], 4)
    backlog = samples(rng, rng.permutation(range(1, 6)).tolist(), 4, source="b")
    turns, streams = (
        rng.permutation([0] * len(live) + [1] * len(backlog)),
        [iter(live), iter(backlog)],
    )
    sent = flown + [next(streams[turn]) for turn in turns]
    late, timely, jobs = mission(engine), mission(engine), []
    for each in sent:
        predicts = rng.random() < 0.2
        seen = take(late, each, predicts)
        # An observation that was begun with no prediction may have none.
        is_owed = predicts and "source" not in each and seen.count == 1
        assert np.isfinite(seen.predicted_mean) or not is_owed
        if (chance := rng.random()) < 0.1:
            late, jobs = restored(late), []
        elif chance < 0.2:
            (
                late.first.posterior.bias(),
                late.first.posterior.predict([(3, 3, late.first.posterior.now, 1.0)]),
            )
        elif chance < 0.5:
            now = late.first.posterior.now
            upkeep = late.first.posterior.upkeep
            jobs += upkeep.maps(range(now, now + 1)), upkeep.next_sample((3, 3))
        for job in jobs:
            list(islice(job, rng.integers(4)))
    for each in sorted(sent, key=lambda at: at["step"]):
        take(timely, each)
    assert timely.first.posterior.variance_scale > 2
    for step in (2, 6):
        one, other = (at.first.posterior.field(step) for at in (late, timely))
        np.testing.assert_allclose(
            [one.mean, one.variance], [other.mean, other.variance], atol=1e-6
        )


@pytest.mark.parametrize("first", [0, 1])
def test_it_takes_one_pass_which_own_samples_do_not_wait_for(monkeypatch, first):
    rng, own, steps = np.random.default_rng(0), mission(calibrate=False), []
    sent, backlog = samples(rng, range(6), 3), samples(rng, range(first, 6), 10, source="b")
    for each in sent:
        take(own, each)
    predict = sweep.predict
    monkeypatch.setattr(sweep, "predict", lambda *at: steps.append(at[1]) or predict(*at))
    monkeypatch.setattr(sweep, "smooth", None)
    for pair in zip(backlog, samples(rng, [5], len(backlog)), strict=True):
        sent += pair
        for each in pair:
            take(own, each)
    assert not steps
    field = own.first.posterior.field()
    assert steps == [1, 2, 3, 4, 5]
    listed = [(*at["cell"], at["step"], at["value"], at["depth"]) for at in sent]
    Dense(EMULATOR, listed, range(6), 0.1).assert_matches(field)


def test_an_early_sample_goes_in_before_a_confirmed_jump_slides_the_window_past_it():
    vehicle, start = missions.mission(behind=3), missions.T
    own = {"cell": [3, 3], "depth": 1.0, "value": 20.0}
    early = own | {"source": "skua", "time": start + 4 * 60}
    assert missions.feed(vehicle, [own | {"time": start}, early]) == ["accepted", "too_early"]
    missions.feed(vehicle, [own | {"time": start + 12 * 60 + second} for second in range(3)])
    assert vehicle.samples.rows["step"].tolist() == [0, 4, 12, 12, 12]
