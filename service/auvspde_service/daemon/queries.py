"""Replies to the requests that only read a mission."""

from typing import Any

import numpy as np

from auvspde import Refused, excursion, information, score
from auvspde.posterior import ahead
from auvspde.posterior.places import resolve
from auvspde.work import Work, finish
from auvspde_service.mission.mission import Mission
from auvspde_service.protocol import messages

# More places than this take long enough to keep measurements waiting.
MANY_PLACES = 500


def is_long(request: messages.Message) -> bool:
    """Whether the request's cost grows enough with its size to keep measurements waiting."""
    is_large = isinstance(request, messages.Predict) and len(request.places) > MANY_PLACES
    return is_large or may_be_overtaken(request)


def may_be_overtaken(request: messages.Message) -> bool:
    """Whether the protocol lets the client's later requests be answered first."""
    if isinstance(request, messages.Predict):
        return request.covariance
    return isinstance(request, messages.Score | messages.Sample)


def groundwork(mission: Mission, request: messages.Message) -> Work[None]:
    """The bulk of `answer`, in a form that measurements can interrupt."""
    posterior = mission.posterior
    match request:
        case (
            messages.FieldQuery(step=step)
            | messages.Excursion(step=step)
            | messages.Score(criterion="eibv", target_step=step)
        ):
            step = posterior.check_step(step)
            yield from ahead.maps(posterior, range(step, step + 1))
        case messages.Information():
            yield from ahead.information(posterior)
        case messages.Predict() | messages.Score() | messages.Sample():
            yield from ahead.step_change(posterior)


def answer(mission: Mission, request: messages.Message) -> dict[str, Any]:
    posterior = mission.posterior
    reply: dict[str, Any]
    match request:
        case messages.FieldQuery():
            return field(mission, request.step)
        case messages.SiteQuery():
            return _site(mission)
        case messages.Information():
            reply = {"step": posterior.now, "variance_reduction": information(posterior)}
        case messages.Predict():
            places = _places(mission, request.places)
            prediction = posterior.predict(places, request.covariance, request.noise)
            reply = {name: array for name, array in vars(prediction).items() if array is not None}
        case messages.Excursion():
            step = posterior.check_step(request.step)
            reply = {"step": step, "probability": excursion(posterior, request.threshold, step)}
        case messages.Score():
            step = posterior.check_step(request.target_step)
            candidates = [_places(mission, places) for places in request.candidates]
            scores = score(posterior, candidates, request.criterion, step, request.threshold)
            reply = {"target_step": step, "scores": scores}
        case messages.Sample():
            most = messages.MAX_SAMPLED_VALUES // mission.site.wet.size
            if request.count > most:
                raise Refused("too_large", f"on this grid, count may be {most} at most")
            step = posterior.check_step(request.step)
            reply = {"step": step, "samples": posterior.sample(request.count, step, request.seed)}
        case _:
            raise TypeError(f"{type(request).__name__} is not a query")
    return {"seq": mission.accepted, **reply, **scales(mission)}


def field(mission: Mission, step: int | None = None) -> dict[str, Any]:
    maps = mission.posterior.field(step)
    reply = {"step": maps.step, "mean": maps.mean, "variance": maps.variance, **scales(mission)}
    return {"seq": mission.accepted, "time": mission.time_of(maps.step), **reply}


def scales(mission: Mission) -> dict[str, Any]:
    """What a reply's variances include and, if that can be in doubt, whether they have units."""
    posterior, emulator = mission.posterior, mission.emulator
    found: dict[str, Any] = {"variance_scale": posterior.variance_scale}
    if mission.site.depths is not None:
        found["level_scales"] = posterior.level_scales.tolist()
    if not (emulator.has_mean and emulator.has_scale):
        found["informed"] = posterior.knows_mean and posterior.knows_scale
    return found


def present_step(mission: Mission) -> range:
    return range(mission.posterior.now, mission.posterior.now + 1)


def forecast_steps(mission: Mission) -> range:
    return range(mission.posterior.now + 1, mission.posterior.steps.stop)


def forecast(mission: Mission) -> dict[str, Any]:
    posterior, steps = mission.posterior, forecast_steps(mission)
    finish(ahead.maps(posterior, steps))
    fields = [posterior.field(step) for step in steps]
    shape = len(steps), *mission.site.map_shape
    return {
        "seq": mission.accepted,
        "steps": list(steps),
        "times": [mission.time_of(step) for step in steps],
        **scales(mission),
        "mean": np.reshape([maps.mean for maps in fields], shape),
        "variance": np.reshape([maps.variance for maps in fields], shape),
    }


def _site(mission: Mission) -> dict[str, Any]:
    site = mission.site
    reply: dict[str, Any] = {
        "x": site.x.astype(float),
        "y": site.y.astype(float),
        "water": site.wet.astype(float),
    }
    if site.georeference is not None:
        reply |= {"lat": site.georeference.lat, "lon": site.georeference.lon}
    reply |= {} if site.depths is None else {"depths": site.depths.astype(float)}
    return reply | {"depth_band": site.depth_band}


def _places(mission: Mission, places: list[messages.Location]) -> list[tuple[Any, ...]]:
    if mission.clock.origin is None and any(place.time is not None for place in places):
        raise Refused("no_clock", "no time has been seen yet: give steps, or send a tick first")
    found = (resolve(vars(place), mission.site, mission.clock.origin) for place in places)
    return [(*place, depth) for place, depth in found]
