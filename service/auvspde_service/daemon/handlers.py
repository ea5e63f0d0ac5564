"""From a parsed request to its reply."""

import logging
import time
from typing import Any

from auvspde import Refused
from auvspde.work import Work
from auvspde_service.daemon import queries
from auvspde_service.daemon.health import Health, describe
from auvspde_service.daemon.status import StatusReport
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.mission import Outcome
from auvspde_service.mission.results import result_of
from auvspde_service.mission.variable import Variable
from auvspde_service.protocol import digest, messages
from auvspde_service.storage.store import Store

# A long batch pauses this often, so that others are served meanwhile; a query, more often.
SLICE_SECONDS, QUERY_SLICE_SECONDS = 0.02, 0.005
# For so long `status` waits for a pass through a backlog. Then it gives the scales from before.
STATUS_PATIENCE_SECONDS = 0.5
TRACK_CELLS = 200
DEFAULT_NAME = "auv"

Reply = dict[str, Any]

log = logging.getLogger(__name__)


def is_change(request: messages.Message) -> bool:
    return isinstance(
        request, messages.Observe | messages.Merge | messages.Tick | messages.Withdraw
    )


class Handlers:
    """A rebuild replaces the store's mission, so nothing of that is held across a pause."""

    def __init__(self, store: Store, health: Health | None = None, name: str | None = None) -> None:
        self.store, self.health, self._name = store, health or Health(), name
        self.status = StatusReport(store, self.health, name or DEFAULT_NAME)

    def answer(self, request: messages.Message) -> Work[Reply]:
        """Yields while there is more to do, and returns the reply. Raises `Refused`.

        The caller must commit a change, await its sync, and add `durable`.
        """
        match request:
            case messages.Observe():
                return (yield from self._observe(request))
            case messages.Merge():
                return (yield from self._observe(self._unpacked(request)))
            case messages.Tick():
                return self._tick(request)
            case messages.Withdraw():
                return (yield from self._withdraw(request))
            case messages.Tracks():
                return {"tracks": self.store.mission.samples.tracks(TRACK_CELLS)}
            case messages.Digest():
                name = self._name or DEFAULT_NAME
                return make_digest(self.store.mission, name, request.since, request.bytes)
            case messages.Status():
                until = time.monotonic() + STATUS_PATIENCE_SECONDS
                for _ in _in_slices(self._variable(request).posterior.upkeep.catch_up()):
                    if time.monotonic() > until:
                        break
                    yield
                return self.status.of(self._variable(request))
        yield from self.groundwork(request)
        return queries.answer(self._variable(request), request)

    def groundwork(self, request: messages.Message) -> Work[None]:
        """When this ends, the maps are there to answer from."""
        if not isinstance(request, messages.SiteQuery):
            yield from self._await_maps()
            work = queries.groundwork(self._variable(request).posterior, request)
            yield from _in_slices(self.store.counted(work))
            yield from self._await_maps()

    def _await_maps(self) -> Work[None]:
        while self.store.maps_wait:
            yield from _in_slices(self.store.rebuild())

    def _variable(self, request: messages.Message) -> Variable:
        return self.store.mission.of(getattr(request, "variable", None))

    def _unpacked(self, request: messages.Merge) -> messages.Observe:
        try:
            sites = [variable.site for variable in self.store.mission.variables]
            name, measurements = digest.decode(request.data, sites)
            if name == self._name:
                raise Refused("own_digest", f"the digest has this daemon's own name, {name!r}")
        except Refused as refusal:
            text = f"a digest was refused as {describe(refusal)}"
            self.health.warnings.incident("digest", refusal.reason, text)
            raise
        return messages.Observe(measurements=measurements, details=request.details)

    def _observe(self, request: messages.Observe) -> Work[Reply]:
        self._variable(request)  # An unknown one fails the whole batch.
        results, began = [], time.monotonic()
        for item in request.measurements:
            if time.monotonic() - began > SLICE_SECONDS:
                self.store.end_frame()
                yield
                began = time.monotonic()
            if request.details:
                yield from self._await_maps()
            results.append(self._take(item, request))
        self.health.review(self.store)
        if not request.field:
            return {**self._progress(request), "results": results}
        self.store.begin_commit()
        field = yield from self.answer(messages.FieldQuery(variable=request.variable))
        return {**self._progress(request), "results": results, "field": {"ok": True, **field}}

    def _take(self, item: Any, request: messages.Observe) -> Reply:
        mission, fields = self.store.mission, item if isinstance(item, dict) else {}
        if fields and fields.get("variable") is None and request.variable is not None:
            item = fields = fields | {"variable": request.variable}
        if record := mission.admit(item):
            variable, outcome = record.variable, self.store.apply(record, request.details)
        else:
            variable, outcome = fields.get("variable"), Outcome("duplicate")
        self.health.note_measurement(outcome, mission.of(variable), fields.get("source"))
        return result_of(mission, record, outcome, request.details)

    def _tick(self, request: messages.Tick) -> Reply:
        details = request.details and not self.store.maps_wait
        record = self.store.mission.admit_tick(request)
        outcome = self.store.apply(record, details)
        if refusal := outcome.refusal:
            self.store.begin_commit()
            text = f"a tick was refused as {describe(refusal)}"
            self.health.warnings.remark(f"tick {refusal.reason}", text)
            raise refusal
        result = result_of(self.store.mission, record, outcome, details)
        return self._progress(request) | {key: result[key] for key in result.keys() - {"status"}}

    def _withdraw(self, request: messages.Withdraw) -> Work[Reply]:
        before = self._variable(request).withdrawn
        record = self.store.mission.admit_withdrawal(request)
        needs_rebuild = record.withdrawal.rebuild_until is not None
        if needs_rebuild:
            self.store.check_can_rebuild()
        count = self.store.apply(record).withdrawn
        while needs_rebuild and self.store.is_rebuilding:
            yield from _in_slices(self.store.rebuild())
        variable = self._variable(request)
        if needs_rebuild and variable.needs_rebuild:
            why = "the rebuild failed, as the daemon's log tells: the next start tries again"
            raise Refused("cannot_rebuild", why)
        if needs_rebuild and self.store.mission.samples.forgotten:
            count = variable.withdrawn - before  # The table could not count them all.
        log.info("%d measurements were withdrawn on request", count)
        unknown = variable.ledger.count_unknown(request.ids or (), request.source)
        return {**self._progress(request), "withdrawn": count, "unknown": unknown}

    def _progress(self, request: messages.Message) -> Reply:
        variable = self._variable(request)
        return {"seq": variable.accepted, "step": variable.posterior.now}


def _in_slices(work: Work[None]) -> Work[None]:
    began = time.monotonic()
    for _ in work:
        if time.monotonic() - began > QUERY_SLICE_SECONDS:
            yield
            began = time.monotonic()
