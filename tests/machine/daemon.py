"""A daemon in this process. Nothing else in the machine touches the service's insides."""

import itertools
import math
import random
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from auvspde import Posterior, Refused
from auvspde.formats.export import KEPT
from auvspde.formats.packing import pack, unpack
from auvspde.posterior import sweep
from auvspde_service.daemon import chores, handlers
from auvspde_service.mission import mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import digest, messages
from auvspde_service.storage.recovery import Setup
from auvspde_service.storage.store import Store
from tests.stores import kill

ALLOCATORS = {
    "predict": (sweep, "predict"),
    "observe": (Posterior, "observe"),
    "observe_run": (Posterior, "observe_run"),
    "withdraw": (Posterior, "withdraw"),
    "restore": (Posterior, "restore"),
}
# A request that takes more slices may be waiting for the paused one, which then goes on too.
PATIENCE_SLICES = 200
# What the chores take a request and a slice of idle time to last.
REQUEST_SECONDS, IDLE_SECONDS = 0.001, 0.01


class Held(NamedTuple):
    """A record of a digest that counts: its sender's serial numbers, and its place in the maps."""

    variable: str
    sender: tuple
    serials: range
    step: int
    rows: list


class Daemon:
    """Requests and replies are the protocol's maps. Nothing it does depends on the wall clock."""

    def __init__(self, folder, emulators, settings, memory_bytes=math.inf, name=None):
        self.folder = folder
        self.timing = {"SLICE_SECONDS": math.inf, "QUERY_SLICE_SECONDS": -1}
        """The handlers' limits. Each is always reached, or never."""
        self.timing["DRAFT_PATIENCE_SECONDS"] = math.inf
        self._name = name
        self._mission_ids = SimpleNamespace(randbits=random.Random(name).getrandbits)
        self.memory_bytes = memory_bytes
        self._emulators = emulators
        self._settings = MissionSettings(**settings)
        self._store = None
        self._paused = None
        self._seconds = 0.0

    def start(self):
        setup = Setup(self._emulators, self._settings, self.memory_bytes)
        with patch.object(mission, "secrets", self._mission_ids):
            self._store = Store(self.folder, setup)
        self._handlers = handlers.Handlers(self._store, name=self._name)
        self._health = self._handlers.health
        self._chores = chores.Chores(self._store, SimpleNamespace(map_topics=[]))

    def stop(self):
        self._paused = None
        self._store.close()
        self._store = None

    def kill(self):
        """The files close, and no checkpoint is written. It does nothing to one that is down."""
        self._paused = None
        if self._store is not None:
            kill(self._store)
            self._store = None

    def ask(self, request):
        replies = self._replies(request)
        slices = 0
        while (reply := next(replies)) is None:
            slices += 1
            if slices > PATIENCE_SLICES and self._paused is not None:
                next(self._paused)
        self._do_chores(was_busy=True)
        return reply

    def begin(self, request, slices):
        """Work on a request for so many slices, and leave it paused until `resume`."""
        self._paused = self._replies(request)
        for _ in range(slices):
            next(self._paused)

    def resume(self):
        paused, self._paused = self._paused, None
        return next(reply for reply in paused if reply is not None)

    def idle(self, slices):
        for _ in range(slices):
            self._do_chores(was_busy=False)

    def write_checkpoint(self):
        """As when one falls due."""
        self._store._checkpoint()
        self._store.checkpoints.wait()

    def sync(self):
        """As when another client's change is answered."""
        self._store.commit()

    def count_records(self, data):
        return len(digest.decode(data, [each.site for each in self._emulators]).records.first)

    def held(self):
        """No request tells which records count, so this reads the table."""
        table, senders = self._store.mission.samples.rows, list(self._store.mission.senders)
        table = table[(table["flag"] == KEPT) & (table["sender"] > 0)]
        columns = "variable", "sender", "first", "last", "count", "ix", "iy", "step", "value"
        return [
            Held(
                self._emulators[variable].site.variable,
                senders[sender - 1],
                range(first, last + 1),
                row[2],
                [row[:-1] if math.isnan(row[-1]) else row] * count,
            )
            for variable, sender, first, last, count, *row in table[[*columns, "depth"]].tolist()
        ]

    @contextmanager
    def short_of_memory(self, allocator, spared_calls, is_lasting):
        """One of `ALLOCATORS` raises MemoryError after so many calls: once, or from then on."""
        owner, name = ALLOCATORS[allocator]
        original = getattr(owner, name)
        calls = itertools.count()

        def failing(*arguments, **keywords):
            call = next(calls)
            if call == spared_calls or (is_lasting and call > spared_calls):
                raise MemoryError(f"injected into {allocator}")
            return original(*arguments, **keywords)

        with patch.object(owner, name, failing):
            yield

    def _do_chores(self, was_busy):
        self._seconds += REQUEST_SECONDS if was_busy else IDLE_SECONDS
        clock = SimpleNamespace(monotonic=lambda: self._seconds)
        with patch.object(chores, "time", clock), self._health.surviving("work between requests"):
            self._chores.work(was_busy)

    def _replies(self, request):
        """None after each slice of work, and then the reply for ever."""
        work = self._answer(request)
        while True:
            try:
                with patch.multiple(handlers, **self.timing):
                    next(work)
            except StopIteration as done:
                reply = unpack(pack(done.value))
                break
            yield None
        yield from itertools.repeat(reply)

    def _answer(self, content):
        try:
            request = messages.parse(messages.decode(pack(content)))
            reply = {"ok": True, **(yield from self._handlers.answer(request))}
        except Refused as refusal:
            return messages.failure(refusal)
        except Exception as fault:
            self._health.note_fault("a request", fault)
            return messages.failure(Refused("internal", repr(fault)))
        if handlers.is_change(request):
            self._store.commit()
            reply["durable"] = self._store.storage_error is None
        return reply
