"""Whatever goes wrong in memory is mended from the journal, and nothing there stops a start."""

from itertools import islice

import numpy as np
import pytest

from auvspde import Posterior, Refused, load_emulator
from auvspde.posterior.upkeep import Upkeep
from auvspde.work import finish
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from auvspde_service.storage import recovery
from auvspde_service.storage.store import Store
from tests.daemons import handle
from tests.models import Dense, as_measurements, make_emulator
from tests.service.storage.test_store import SAMPLES, assert_holds, observe
from tests.stores import health, kill

SENT = as_measurements(SAMPLES)
WITHDRAW_FIRST = messages.Withdraw(ids=["m0"], rebuild=True)


@pytest.fixture
def reopen(small_emu, tmp_path):
    setup = recovery.Setup([load_emulator(small_emu)], MissionSettings())
    return lambda memory_bytes=np.inf: Store(tmp_path, setup._replace(memory_bytes=memory_bytes))


def fail_on(patch, is_failing, fault=MemoryError):
    """Make a posterior's update fail whenever `is_failing(value)`."""
    sound, sound_run = Posterior.observe, Posterior.observe_run

    def observe(posterior, value, **place):
        if is_failing(value):
            raise fault
        return sound(posterior, value, **place)

    def observe_run(posterior, samples):
        if any(is_failing(value) for *_, value in samples):
            raise fault
        sound_run(posterior, samples)

    patch.setattr(Posterior, "observe", observe)
    patch.setattr(Posterior, "observe_run", observe_run)


def test_a_fault_inside_an_update_loses_no_measurement_and_no_map(reopen, monkeypatch):
    store = reopen()
    handlers = Handlers(store)
    with monkeypatch.context() as patch:
        fail_on(patch, lambda value: value == SENT[5]["value"], ArithmeticError)
        results = handle(handlers, messages.Observe(measurements=SENT))["results"]
    assert {result["status"] for result in results} == {"accepted"}
    told = handle(handlers, messages.Status())["health"]
    assert told["catching_up"] and "an update failed (ArithmeticError)" in told["warnings"]
    handle(handlers, messages.FieldQuery())
    assert_holds(store, SAMPLES)


def test_a_fault_outside_the_posterior_is_mended_too(reopen, monkeypatch):
    store = reopen()
    observe(store, SENT[:5])
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(store.mission.samples, "add", None)
        observe(store, SENT[5:])
    finish(store.rebuild())
    observe(store, SENT[5:])
    assert store.mission.samples.seq == len(SENT)
    assert_holds(store, SAMPLES)


def test_a_rebuild_that_runs_out_of_memory_stops_no_later_start(reopen, monkeypatch):
    store = reopen()
    observe(store, SENT)
    store.close()
    with monkeypatch.context() as patch:
        fail_on(patch, lambda value: value == SENT[3]["value"])
        store = reopen()
        assert handle(Handlers(store), WITHDRAW_FIRST)["withdrawn"] == 1
        for _ in range(2):
            told = health(store)
            assert not told["exact"] and "lack the first 4" in " ".join(told["warnings"])
            posterior = store.mission.first.posterior
            Dense(make_emulator(), SAMPLES[4:], posterior.steps).assert_matches(posterior.field())
            store.close()
            store = reopen()
        kill(store)
    store = reopen()
    assert health(store)["exact"] and health(store)["warnings"] == []
    posterior = store.mission.first.posterior
    Dense(make_emulator(), SAMPLES[1:], posterior.steps).assert_matches(posterior.field())


def test_a_start_that_runs_out_of_memory_tries_again_with_half(reopen, monkeypatch):
    store = reopen()
    observe(store, SENT)
    kill(store)
    failures = [True, True]
    fail_on(monkeypatch, lambda value: value == SENT[3]["value"] and failures and failures.pop())
    store = reopen(memory_bytes=4e8)
    assert store.setup.memory_bytes == 1e8
    assert_holds(store, SAMPLES)


def test_a_record_that_cannot_be_applied_is_told_as_missing(reopen, monkeypatch):
    store, sound = reopen(), Mission.apply
    observe(store, SENT)
    kill(store)
    monkeypatch.setattr(
        Mission, "apply", lambda mission, record: sound(mission, record.id != "m3" and record)
    )
    store = reopen()
    assert health(store)["journal_missing_records"] == 1
    assert_holds(store, SAMPLES[:3] + SAMPLES[4:])


@pytest.mark.parametrize(("share", "maps_wait"), [(0.1, False), (0.6, True)])
def test_the_old_maps_serve_only_if_two_fit_and_measurements_never_wait(
    reopen, monkeypatch, share, maps_wait
):
    monkeypatch.setattr("auvspde_service.daemon.handlers.QUERY_SLICE_SECONDS", -1)
    store = reopen()
    handlers = Handlers(store)
    for sent in SENT[:10]:
        observe(store, [sent])
    old = store.mission.first.posterior
    is_old = property(lambda upkeep: share * (upkeep is old.upkeep))
    monkeypatch.setattr(Upkeep, "memory_share", is_old)
    withdrawing = handlers.answer(WITHDRAW_FIRST)
    assert len(list(islice(withdrawing, 4))) == 4
    observe(store, SENT[10:])
    assert store.is_rebuilding and store.maps_wait == maps_wait
    assert (store.mission.first.posterior is old) != maps_wait
    field = handle(handlers, messages.FieldQuery())
    dense = Dense(make_emulator(), SAMPLES[1:] if maps_wait else SAMPLES, range(5, 6))
    np.testing.assert_allclose(field["mean"][make_emulator().site.wet], dense.mean, atol=1e-6)
    assert finish(withdrawing)["withdrawn"] == 1
    posterior = store.mission.first.posterior
    Dense(make_emulator(), SAMPLES[1:], posterior.steps).assert_matches(posterior.field())


def test_a_journal_that_has_decayed_since_the_start_costs_no_samples(reopen, tmp_path):
    store = reopen()
    for sent in SENT:
        observe(store, [sent])
    with (tmp_path / "journal").open("r+b") as journal:
        journal.seek(700)
        journal.write(bytes(8))
    with pytest.raises(Refused, match="rebuild failed"):
        handle(Handlers(store), WITHDRAW_FIRST)
    assert "journal is damaged" in health(store)["warnings"][0]
    assert_holds(store, SAMPLES)


def test_a_checkpoint_too_large_for_the_memory_is_not_loaded(reopen, monkeypatch, caplog):
    store = reopen()
    observe(store, SENT)
    store.close()
    monkeypatch.setattr(recovery, "BOOKKEEPING_BYTES", 1000 - 4e8)
    assert_holds(reopen(memory_bytes=4e8), SAMPLES)
    assert "made with more memory" in caplog.text
