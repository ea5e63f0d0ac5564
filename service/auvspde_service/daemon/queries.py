"""Replies to the requests that only read a mission."""

import math
from typing import Any

import numpy as np

from auvspde import Place, Refused, excursion, score
from auvspde_service import messages
from auvspde_service.mission.mission import Mission


def is_long(request: messages.Message) -> bool:
    """Whether the request's cost grows enough with its size to keep measurements waiting."""
    if isinstance(request, messages.Predict):
        return request.covariance
    return isinstance(request, messages.Score | messages.Sample)


def answer(mission: Mission, request: messages.Message) -> dict[str, Any]:
    posterior = mission.posterior
    reply: dict[str, Any]
    match request:
        case messages.FieldQuery():
            return field(mission, request.step)
        case messages.Predict():
            prediction = posterior.predict(_locate(mission, request.places), request.covariance)
            reply = {name: array for name, array in vars(prediction).items() if array is not None}
        case messages.Excursion():
            step = posterior.check_step(request.step)
            reply = {"step": step, "probability": excursion(posterior, request.threshold, step)}
        case messages.Score():
            step = posterior.check_step(request.target_step)
            candidates = [_locate(mission, places) for places in request.candidates]
            scores = score(posterior, candidates, request.criterion, step, request.threshold)
            reply = {"target_step": step, "scores": scores}
        case messages.Sample():
            most = messages.MAX_SAMPLED_VALUES // mission.site.water.size
            if request.count > most:
                raise Refused("too_large", f"on this grid, count may be {most} at most")
            step = posterior.check_step(request.step)
            reply = {"step": step, "samples": posterior.sample(request.count, step, request.seed)}
        case _:
            raise TypeError(f"{type(request).__name__} is not a query")
    return {"seq": mission.accepted, **reply, "variance_scale": posterior.variance_scale}


def field(mission: Mission, step: int | None = None) -> dict[str, Any]:
    maps = mission.posterior.field(step)
    return {"seq": mission.accepted, "time": mission.time_of(maps.step), **vars(maps)}


def forecast(mission: Mission) -> dict[str, Any]:
    posterior = mission.posterior
    steps = range(posterior.now + 1, posterior.steps.stop)
    fields = [posterior.field(step) for step in steps]
    shape = len(steps), *mission.site.shape
    return {
        "seq": mission.accepted,
        "steps": list(steps),
        "times": [mission.time_of(step) for step in steps],
        "variance_scale": posterior.variance_scale,
        "mean": np.reshape([maps.mean for maps in fields], shape),
        "variance": np.reshape([maps.variance for maps in fields], shape),
    }


def _locate(mission: Mission, places: list[messages.Place]) -> list[Place]:
    if mission.clock.origin is None and any(place.time is not None for place in places):
        raise Refused("no_clock", "no time has been seen yet: give steps, or send a tick first")
    return [
        Place(
            *mission.site.locate(**place.position),
            math.floor(mission.clock.position(place, mission.rules)),
        )
        for place in places
    ]
