"""From a parsed request to its reply."""

import logging
import math
import time
from collections.abc import Iterable
from typing import Any

from auvspde import Refused
from auvspde.work import Work
from auvspde_service.daemon import queries
from auvspde_service.daemon.health import Health, describe
from auvspde_service.daemon.status import StatusReport
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.merging import displacements, open_digest
from auvspde_service.mission.mission import Outcome
from auvspde_service.mission.records import Part
from auvspde_service.mission.results import result_of, settled
from auvspde_service.mission.variable import Variable
from auvspde_service.protocol import messages
from auvspde_service.storage.store import Store

# A long batch pauses this often, so that others are served meanwhile; a query, more often.
SLICE_SECONDS, QUERY_SLICE_SECONDS = 0.02, 0.005
# For so long `status` waits for a pass through a backlog. Then it gives the scales from before.
STATUS_PATIENCE_SECONDS = 0.5
# For so long a change waits for the shore's drafts. Then it is answered, and the old maps serve.
DRAFT_PATIENCE_SECONDS = 0.5
TRACK_CELLS = 200
DEFAULT_NAME = "auv"

Reply = dict[str, Any]

log = logging.getLogger(__name__)


def is_change(request: messages.Message) -> bool:
    """A digest counts as one, since it must name no sample that a power cut could take back."""
    changes = messages.Observe, messages.Merge, messages.Tick, messages.Withdraw, messages.Digest
    return isinstance(request, changes)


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
                return (yield from self._merge(request))
            case messages.Tick():
                return (yield from self._tick(request))
            case messages.Withdraw():
                return (yield from self._withdraw(request))
            case messages.Tracks():
                return {"tracks": self.store.mission.samples.tracks(TRACK_CELLS)}
            case messages.Digest():
                cursor = request.since, request.bytes, request.mission
                return make_digest(self.store.mission, self._name or DEFAULT_NAME, *cursor)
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
            for _ in _in_slices(self.store.rebuild()):
                yield
                if not self.store.maps_wait:
                    break

    def _variable(self, request: messages.Message) -> Variable:
        return self.store.mission.of(getattr(request, "variable", None))

    def _merge(self, request: messages.Merge) -> Work[Reply]:
        try:
            source, news, items = open_digest(
                self.store.mission, request.data, self._name, DEFAULT_NAME
            )
        except Refused as refusal:
            text = f"a digest was refused as {describe(refusal)}"
            self.health.warnings.incident("digest", refusal.reason, text)
            raise
        if news:
            self.store.apply(news)
            self.health.contacts.note_heading(news.heading)
        results = yield from self._take_all(items, request.details, source)
        return {**self._progress(request), "results": results}

    def _observe(self, request: messages.Observe) -> Work[Reply]:
        self._variable(request)  # An unknown one fails the whole batch.
        items = ((_with_variable(item, request.variable), None) for item in request.measurements)
        results = yield from self._take_all(items, request.details)
        if not request.field:
            return {**self._progress(request), "results": results}
        self.store.begin_commit(is_idle=False)
        field = yield from self.answer(messages.FieldQuery(variable=request.variable))
        return {**self._progress(request), "results": results, "field": {"ok": True, **field}}

    def _take_all(
        self, items: Iterable[tuple[Any, Part | None]], details: bool, digest_of: str | None = None
    ) -> Work[list[Reply]]:
        taken, began = [], time.monotonic()
        for item, part in items:
            if time.monotonic() - began > SLICE_SECONDS:
                self.store.end_frame()
                yield
                began = time.monotonic()
            if details and not self.store.mission.shore:
                yield from self._await_maps()
            taken.append(self._take(item, part, details))
        has_recovered = any(outcome.recovered for _, outcome in taken)
        if digest_of or has_recovered:
            self._displace(None if has_recovered else digest_of)
        yield from self._await_shore(math.inf if details else DRAFT_PATIENCE_SECONDS)
        mission = self.store.mission
        return [
            result_of(mission, record, settled(mission, each), details) for record, each in taken
        ]

    def _take(self, item: Any, part: Part | None, details: bool) -> tuple[object, Outcome]:
        mission, fields = self.store.mission, item if isinstance(item, dict) else {}
        if record := mission.admit(item, part):
            variable, outcome = record.variable, self.store.apply(record, details)
        else:
            variable, outcome = fields.get("variable"), Outcome("duplicate")
        self.health.note_measurement(outcome, mission.of(variable), fields.get("source"))
        return record, outcome

    def _displace(self, source: str | None) -> None:
        for record in list(displacements(self.store.mission, source)):
            self.store.apply(record)

    def _await_shore(self, patience: float) -> Work[None]:
        until = time.monotonic() + patience
        if self.store.mission.is_behind:
            self.store.end_frame()
            for _ in _in_slices(self.store.rebuild()):
                if time.monotonic() > until and not self.store.maps_wait:
                    break
                yield

    def _tick(self, request: messages.Tick) -> Work[Reply]:
        yield from self._await_shore(math.inf)
        details = request.details and not self.store.maps_wait
        record = self.store.mission.admit_tick(request)
        outcome = self.store.apply(record, details)
        if outcome.recovered:
            self._displace(None)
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
        yield from self._await_shore(DRAFT_PATIENCE_SECONDS)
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
        return {"seq": variable.counted, "step": variable.posterior.now}


def _with_variable(item: Any, name: str | None) -> Any:
    is_unnamed = isinstance(item, dict) and item and item.get("variable") is None
    return item | {"variable": name} if is_unnamed and name is not None else item


def _in_slices(work: Work[None]) -> Work[None]:
    began = time.monotonic()
    for _ in work:
        if time.monotonic() - began > QUERY_SLICE_SECONDS:
            yield
            began = time.monotonic()
