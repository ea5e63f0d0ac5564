"""An outcome as the protocol tells it. Scores are made from these, with a daemon or without."""

from typing import Any

from auvspde.formats.export import WITHDRAWN
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.records import MeasurementRecord
from auvspde_service.mission.samples import REPLACED
from auvspde_service.mission.variable import Accepted


def result_of(mission: Mission, record: object, outcome: Outcome, details: bool) -> dict[str, Any]:
    """For `details`, the record must have been applied with `predict`."""
    result: dict[str, Any] = {"status": outcome.status}
    if outcome.refusal is not None:
        result |= {"reason": outcome.refusal.reason, "message": str(outcome.refusal)}
    if isinstance(record, MeasurementRecord):
        own = sum(each.record.variable == record.variable for each in outcome.recovered)
        result |= {"recovered": own} if own else {}
    if details and outcome.recovered:
        result["recovered_details"] = [
            {"measurement": as_sent(mission, each.record), "reason": each.first_rejected_as}
            | _details(mission, each)
            for each in outcome.recovered
        ]
    if details and outcome.accepted:
        result |= _details(mission, outcome.accepted)
    return result


def settled(mission: Mission, outcome: Outcome) -> Outcome:
    """As it stands when its request ends. A record may have fallen, and a shore has placed it."""
    accepted = outcome.accepted
    if accepted is None or accepted.record.measurement.source is None:
        return outcome
    recovered = [_placed(mission, each) for each in outcome.recovered]
    accepted = _placed(mission, accepted)
    row = mission.samples.row(accepted.seq)
    if row is not None and accepted.record.part and row["flag"] in (WITHDRAWN, REPLACED):
        return Outcome("duplicate", recovered=recovered)
    return outcome._replace(accepted=accepted, recovered=recovered)


def _placed(mission: Mission, accepted: Accepted) -> Accepted:
    if not mission.shore or (row := mission.samples.row(accepted.seq)) is None:
        return accepted
    place = {name: row[name].item() for name in ("step", "seconds", "time")}
    seen = mission.shore.predictions.pop(accepted.seq, None) or accepted.cell_step
    return accepted._replace(placement=accepted.placement._replace(**place), cell_step=seen)


def as_sent(mission: Mission, record: MeasurementRecord) -> dict[str, Any]:
    """The item of `observe` that gave this record, with its variable named."""
    labels = {"id": record.id, "variable": mission.of(record.variable).site.variable}
    return record.measurement.model_copy(update=labels).model_dump(exclude_none=True)


def _details(mission: Mission, accepted: Accepted) -> dict[str, Any]:
    """Where a sample fell, and what was predicted for its observation."""
    record, placement, cell_step, spikes = accepted[:4]
    variable = mission.of(record.variable)
    variance = cell_step.predicted_variance + variable.posterior.noise(cell_step)
    return {
        "serial": placement.serial,
        "cell": [placement.ix, placement.iy],
        "step": placement.step,
        "time": placement.time,
        "seconds": placement.seconds,
        **({} if variable.site.depths is None else {"level": cell_step.level}),
        **({"spikes": list(spikes)} if spikes else {}),
        "prior_mean": cell_step.prior_mean,
        "variance_scale": cell_step.variance_scale,
        "predicted_mean": cell_step.predicted_mean,
        "predicted_variance": cell_step.variance_scale * variance,
    }
