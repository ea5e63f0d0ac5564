import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde import Posterior, Refused, load_emulator
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from tests.daemons import handle, run, run_json
from tests.models import (
    ENGINES,
    Dense,
    as_measurements,
    assert_serves,
    emulators,
    levelled_emulators,
    make_emulator,
    observe_all,
    random_samples,
)
from tests.stores import kill, open_store

ACTIONS = ["sample"] * 6 + ["step", "step", "late", "withdraw", "withdraw", "kill", "stop", "map"]


def ask(store, **request):
    return handle(Handlers(store), messages.parse(request))


@pytest.mark.parametrize("engine", ENGINES)
@given(
    emulators | levelled_emulators,
    st.lists(st.sampled_from(ACTIONS), min_size=10, max_size=45),
    st.sampled_from([0.0, 0.3]),
)
def test_samples_withdrawals_late_samples_and_kills_leave_what_remains(
    engine, emulator, actions, sd
):
    emulator, rng = replace(emulator, checksum="00" * 32), np.random.default_rng(len(actions))
    settings = MissionSettings(
        engine=engine, sensor_sd=sd, behind=2, ahead=1, steps=5, despike=False
    )
    remaining, now, sent = {}, 0, 0
    with tempfile.TemporaryDirectory() as folder:
        store = open_store(Path(folder), emulator, settings)
        for action in actions:
            if action == "step" and (engine == "sweep" or now < 4):
                now = ask(store, op="tick", step=now + 1)["step"]
            elif action in ("sample", "late"):
                step = max(now - rng.integers(3) * (action == "late"), 0)
                (sample,) = random_samples(emulator, [step], rng)
                if remaining and rng.random() < 0.4:  # into an observation that is there already
                    ix, iy, _, _, *depth = list(remaining.values())[-1]
                    sample = ix, iy, sample[2], sample[3], *depth
                (measurement,) = as_measurements([sample], prefix=f"{(sent := sent + 1)} ")
                ask(store, op="observe", measurements=[measurement])
                remaining[measurement["id"]] = sample
            elif action == "withdraw" and remaining:
                ids = sorted(set(rng.choice(list(remaining), 2).tolist()))
                assert ask(store, op="withdraw", ids=ids, rebuild=True)["withdrawn"] == len(ids)
                remaining = {name: at for name, at in remaining.items() if name not in ids}
            elif action in ("kill", "stop"):
                store.close() if action == "stop" else kill(store)
                store = open_store(Path(folder), emulator, settings)
            elif action == "map":
                ask(store, op="field", step=int(rng.choice(store.mission.first.posterior.steps)))
        posterior, status = store.mission.first.posterior, ask(store, op="status")
        assert (status["accepted"], status["withdrawn"]) == (sent, sent - len(remaining))
        dense = Dense(emulator, list(remaining.values()), posterior.steps, sd)
        for step in posterior.steps:
            dense.assert_matches(posterior.field(step))
        store.close()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_wild_value_leaves_no_trace_in_the_maps_or_the_scale(engine):
    emulator = make_emulator()
    emulator = replace(emulator, site=replace(emulator.site, valid_range=None))
    samples = random_samples(emulator, np.repeat(range(4), 6), np.random.default_rng(0))
    ix, iy, step, _ = samples[11]
    spoiled = observe_all(Posterior(emulator, engine=engine), [*samples[:12], (ix, iy, step, 3e14)])
    observe_all(spoiled, samples[12:]).field()
    spoiled.withdraw([(ix, iy, step, None, 3e14)])
    Dense(emulator, samples, spoiled.steps).assert_matches(spoiled.field())
    clean = observe_all(Posterior(emulator, engine=engine), samples)
    assert spoiled.variance_scale == pytest.approx(clean.variance_scale, rel=1e-6)
    with pytest.raises(Refused, match="no sample is left"):
        spoiled.withdraw([(ix, iy, step, None, 20.0)] * 9)


def test_a_span_is_withdrawn_by_the_command_and_an_old_one_needs_a_rebuild(serve, small_emu):
    emulator, start = load_emulator(small_emu), 1_767_225_600
    samples = random_samples(emulator, np.repeat(range(8), 2), np.random.default_rng(0))
    sent = [
        {"id": f"m{at}", "cell": [ix, iy], "time": start + 30 * at, "value": value}
        for at, (ix, iy, _, value) in enumerate(samples)
    ]
    daemon = serve()
    command = "withdraw", "--requests", daemon.requests
    with daemon.client() as client:
        client.observe(sent)
        assert run_json(*command, "--from", "2026-01-01T00:07:00")["withdrawn"] == 2
        again = client.withdraw(["m15", "never sent"])
        assert (again["withdrawn"], again["unknown"], again["durable"]) == (0, 1, True)
        assert client.observe(sent[-1:])["results"] == [{"status": "duplicate"}]
        old = "--from", start + 30, "--until", start + 300
        assert "--rebuild" in run(*command, *old, ok=False).stderr
        assert client.status()["withdrawn"] == 2
        assert run_json(*command, *old, "--rebuild")["withdrawn"] == 10
    daemon.kill()
    daemon.start()
    with daemon.client() as client:
        assert_serves(client, emulator, [samples[0], *samples[11:14]], withdrawn=12)
        assert client.status()["health"]["warnings"] == []
