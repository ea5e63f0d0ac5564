"""A shore's records in the order of time, for a report or a replay."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from auvspde import Place
from auvspde.formats.export import KEPT
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Record,
    Withdrawal,
    WithdrawalRecord,
)
from auvspde_service.mission.samples import REPLACED, UNPLACED


def as_flown(blank: Mission, records: Iterable[Record]) -> Iterator[Record]:
    """Records that give a mission which keeps time the maps that these gave on shore."""
    assert blank.shore is not None
    accepted, rejected = {}, list[MeasurementRecord | MalformedRecord]()
    for record in records:
        outcome = blank.apply(record)
        for each in filter(None, (*outcome.recovered, outcome.accepted)):
            accepted[each.seq] = each.record
        if outcome.refusal and isinstance(record, MeasurementRecord | MalformedRecord):
            rejected.append(record)
    final, rows = blank.shore.layout()
    clock = Clock(final.origin)
    for record in rejected:
        if isinstance(record, MalformedRecord):
            yield replace(record, clock=clock)
        elif not blank.of(record.variable).ledger.is_duplicate(record) and not record.held:
            yield replace(record, clock=clock, recovered=())
    for row in rows[(rows["step"] == UNPLACED) & (rows["flag"] == KEPT)]:
        why = "before_start", "it lies too long before the newest mission, or before the start"
        yield MalformedRecord(clock, why, variable=accepted[row["seq"]].variable)

    ordered = blank.shore.in_order(rows[(rows["flag"] != REPLACED) & (rows["step"] <= final.now)])
    for seq, ix, iy, step, time, flag in ordered[
        ["seq", "ix", "iy", "step", "time", "flag"]
    ].tolist():
        record, clock = accepted[seq], Clock(final.origin, step)
        stamp = (
            {"step": step, "time": None} if final.origin is None else {"step": None, "time": time}
        )
        sample = record.measurement.model_copy(update=stamp | {"start": final.origin})
        name, place = record.id or f"shore-{seq}", Place(ix, iy, step)
        yield MeasurementRecord(clock, sample, name, record.variable, record.part, place)
        if flag != KEPT:
            yield WithdrawalRecord(
                clock, Withdrawal(ids=[name], source=sample.source), record.variable
            )
