"""The daemon's one loop: receive, work, publish, keep."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zmq

from auvspde import load_emulator
from auvspde_service.daemon.access import Access
from auvspde_service.daemon.chores import Chores
from auvspde_service.daemon.dispatcher import Dispatcher
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.daemon.health import Health
from auvspde_service.daemon.memory import return_large_arrays, room_bytes
from auvspde_service.daemon.publisher import Publisher
from auvspde_service.daemon.router import Router
from auvspde_service.daemon.settings import Settings
from auvspde_service.daemon.systemd import Supervisor
from auvspde_service.storage.recovery import BOOKKEEPING_BYTES, Setup
from auvspde_service.storage.store import LEAST_BYTES, Store

# The longest rest: warnings and checkpoints fall due by the clock.
_POLL_SECONDS, _REVIEW_SECONDS = 1.0, 0.1
_LINGER_MILLISECONDS = 200


def serve(settings: Settings, on_ready: Callable[[str, str], None], follow_stdin: bool) -> None:
    """Run until SIGTERM or SIGINT, or until standard input closes if `follow_stdin`.

    `on_ready` is given the request and publish endpoints once each is bound, or is found to
    wait for its interface.
    """
    stops: list[object] = []
    return_large_arrays()
    with ExitStack() as cleanup:
        context = zmq.Context()
        cleanup.callback(context.destroy, _LINGER_MILLISECONDS)
        health = Health()
        access = Access(context, settings, cleanup, health)
        folder = settings.state or Path(f"{settings.emulator.stem}.state")
        emulators = list(map(load_emulator, [settings.emulator, *settings.more_emulators]))
        room = max(room_bytes(settings.memory_mb) - BOOKKEEPING_BYTES, LEAST_BYTES)
        supervisor = Supervisor()
        store = Store(folder, Setup(emulators, settings.mission, room), supervisor.note_progress)
        cleanup.callback(store.close)
        handlers, router = Handlers(store, health, settings.name), Router(context)
        dispatcher = Dispatcher(router, handlers)
        cleanup.callback(dispatcher.close)
        publisher = Publisher(context, handlers, settings.publish_hz)
        chores = Chores(store, publisher)

        readers: dict[Any, Callable[[], None]] = {
            router.socket: dispatcher.receive,
            publisher.socket: publisher.notice_subscriber,
            store.wakeup.descriptor: store.collect,
        }
        if follow_stdin:
            readers[sys.stdin.fileno()] = lambda: stops.append("stdin")
        readers[_signalled(cleanup)] = lambda: stops.append("signal")
        health.review(store)
        reviewed_at = time.monotonic()
        on_ready(
            access.bind(router.socket, settings.requests),
            access.bind(publisher.socket, settings.publish),
        )
        readers |= access.readers
        supervisor.note_ready()

        while not stops:
            waits = chores.seconds_to_next(), supervisor.seconds_to_next(), _POLL_SECONDS
            wait = max(min(*waits, publisher.seconds_to("status")), 0)
            worker = dispatcher.worker_descriptor
            sources = readers if worker is None else readers | {worker: dispatcher.collect}
            timeout = 0 if dispatcher.is_busy else math.ceil(1000 * wait)
            for source, _ in zmq.zmq_poll([(each, zmq.POLLIN) for each in sources], timeout):
                sources[source]()
            was_busy = dispatcher.is_busy
            dispatcher.work()
            with health.surviving("work between requests"):
                store.maintain()
                publisher.publish_status()
                chores.work(was_busy, dispatcher.is_busy)
                # Work ahead comes in slices so short that a review of each would rival it.
                if was_busy or time.monotonic() - reviewed_at > _REVIEW_SECONDS:
                    reviewed_at = time.monotonic()
                    health.review(store)
            access.maintain()
            supervisor.feed_watchdog()
        supervisor.notify("STOPPING=1")
        with health.surviving("the last publication"):
            publisher.flush()


def _signalled(cleanup: ExitStack) -> int:
    """A descriptor that becomes readable on SIGTERM or SIGINT."""
    readable, writable = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    for end in (readable, writable):
        cleanup.callback(os.close, end)
    cleanup.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writable))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    return readable
