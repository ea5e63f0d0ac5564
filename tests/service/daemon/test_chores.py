import time

import pytest
import zmq

from auvspde import load_emulator
from auvspde.work import finish
from auvspde_service.daemon import chores, queries
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.daemon.publisher import REPEAT_SECONDS, Publisher
from auvspde_service.mission.settings import MissionSettings
from tests.models import Dense
from tests.stores import open_store


@pytest.fixture
def idle(small_emu, tmp_path, monkeypatch):
    """A store, its publisher, the forecasts computed, and a way to do chores until none is due."""
    computed, forecast = [], queries.forecast
    monkeypatch.setattr(queries, "forecast", lambda at: computed.append(at.version) or forecast(at))
    store, context = (
        open_store(tmp_path, load_emulator(small_emu), MissionSettings()),
        zmq.Context(),
    )
    publisher = Publisher(context, Handlers(store), hertz=100)
    todo = chores.Chores(store, publisher)

    def rest():
        for _ in range(10_000):
            if todo.seconds_to_next() > 1:
                return
            time.sleep(todo.seconds_to_next())
            todo.work(was_busy=False)
        raise AssertionError("the daemon never came to rest")

    yield store, publisher, computed, rest
    context.destroy(0)
    store.close()


def measure(store, ix, step):
    store.mission.apply(store.mission.admit({"cell": [ix, 3], "step": step, "value": 20.0}))


def test_a_forecast_is_computed_only_while_somebody_subscribes(idle):
    store, publisher, computed, rest = idle
    publisher.socket.bind("inproc://maps")
    subscriber = publisher.socket.context.socket(zmq.SUB)
    subscriber.connect("inproc://maps")
    changes = [("subscribe", "posterior"), ("subscribe", "fore"), ("unsubscribe", "fore")]
    for ix, (change, prefix) in enumerate(changes):
        getattr(subscriber, change)(prefix)
        publisher.notice_subscriber()
        measure(store, ix, 0)
        rest()
    assert [accepted for accepted, *_ in computed] == [2]


@pytest.mark.parametrize(
    ("costs", "wait"), [([0.01], 0.5), ([0.2, 0.2], 10), ([0.5], 20), ([60], REPEAT_SECONDS)]
)
def test_a_forecast_waits_until_the_budget_has_paid_for_the_last(idle, monkeypatch, costs, wait):
    store, publisher, _, _ = idle
    publisher.socket.bind("inproc://maps")
    subscriber = publisher.socket.context.socket(zmq.SUB)
    subscriber.connect("inproc://maps")
    subscriber.subscribe("")
    publisher.notice_subscriber()
    spent = []
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)
    monkeypatch.setattr(time, "thread_time", lambda: sum(spent))
    monkeypatch.setattr(publisher, "_send", lambda *_: spent.append(sum(costs[len(spent) :][:1])))
    monkeypatch.setattr(publisher, "_interval", 0.5)
    for _ in costs:
        finish(publisher.publish_maps("forecast"))
    finish(publisher.publish_maps("posterior"))
    store.mission.first.posterior.advance(1)
    waits = [publisher.seconds_to(topic) for topic in ("posterior", "forecast")]
    assert waits == pytest.approx([0.5, wait])


def test_compressing_is_left_to_idle_time(idle):
    store, _, _, rest = idle
    for step in range(4):
        measure(store, step, step)
    assert store.mission.first.posterior.upkeep.is_compression_due
    rest()
    assert not store.mission.first.posterior.upkeep.is_compression_due
    samples = [(step, 3, step, 20.0) for step in range(4)]
    Dense(store.mission.first.emulator, samples, range(3, 4)).assert_matches(
        store.mission.first.posterior.field()
    )


def test_a_rest_does_not_put_compressing_between_a_sample_and_its_map(idle, monkeypatch):
    store, publisher, _, _ = idle
    clock, todo = [0.0], chores.Chores(store, publisher)
    monkeypatch.setattr(chores.time, "monotonic", lambda: clock[0])
    for step in range(4):
        todo.work(was_busy=False)
        clock[0] += 1
        measure(store, step, step)
        todo.work(was_busy=True)
    assert store.mission.first.posterior.upkeep.is_compression_due
    clock[0] += 0.1
    todo.work(was_busy=True)
    assert not store.mission.first.posterior.upkeep.is_compression_due


def test_after_idle_time_a_neighbouring_cell_needs_no_solve(idle, monkeypatch):
    store, _, _, rest = idle
    for step in range(3):
        measure(store, 3, step)
    rest()
    monkeypatch.delattr(type(store.mission.first.emulator.dynamics.propagator), "apply")
    measure(store, 4, 2)
    field = store.mission.first.posterior.field()
    assert field.variance[3, 4] / field.variance_scale < store.mission.first.emulator.nugget


def test_publications_get_a_small_share_while_a_request_is_in_progress(idle, monkeypatch):
    store, publisher, _, _ = idle
    spent = {"request": 0.0, "publications": 0.0}

    def endless(topic):
        while True:
            spent["publications"] += 0.01
            yield

    monkeypatch.setattr(chores.time, "monotonic", lambda: sum(spent.values()))
    monkeypatch.setattr(publisher, "seconds_to", lambda topic: -5)
    monkeypatch.setattr(publisher, "publish_maps", endless)
    todo = chores.Chores(store, publisher)
    for _ in range(500):
        spent["request"] += 0.01
        todo.work(was_busy=True, is_busy=True)
    assert 0.1 < spent["publications"] / spent["request"] < 0.3
