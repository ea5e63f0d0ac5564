"""Replies to the requests that only read a mission."""

from typing import Any

import numpy as np

from auvspde import Emulator, Posterior, Refused, excursion, information, score
from auvspde.posterior.places import PlaceLike, resolve
from auvspde.types import Floats
from auvspde.work import Work, finish
from auvspde_service.mission.variable import Variable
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
    return isinstance(request, messages.Score | messages.SampleQuery)


def groundwork(posterior: Posterior, request: messages.Message) -> Work[None]:
    """The bulk of `answer`, in a form that measurements can interrupt."""
    match request:
        case (
            messages.FieldQuery(step=step)
            | messages.Excursion(step=step)
            | messages.Score(criterion="eibv", target_step=step)
        ):
            step = posterior.check_step(step)
            yield from posterior.upkeep.maps(range(step, step + 1))
        case messages.Information():
            yield from posterior.upkeep.information()
        case messages.Predict() | messages.Score() | messages.SampleQuery():
            yield from posterior.upkeep.step_change()


def answer(variable: Variable, request: messages.Message) -> dict[str, Any]:
    posterior = variable.posterior
    reply: dict[str, Any]
    match request:
        case messages.FieldQuery():
            return field(variable, request.step)
        case messages.SiteQuery():
            return _site(variable)
        case messages.Information():
            reply = {"step": posterior.now, "variance_reduction": information(posterior)}
        case messages.Predict():
            places = _places(variable, request.places, "places")
            prediction = posterior.predict(places, request.covariance, request.noise)
            reply = {name: array for name, array in vars(prediction).items() if array is not None}
        case messages.Excursion():
            step = posterior.check_step(request.step)
            reply = {"step": step, "probability": excursion(posterior, request.threshold, step)}
        case messages.Score():
            step = posterior.check_step(request.target_step)
            candidates = [
                _places(variable, places, f"candidates.{index}")
                for index, places in enumerate(request.candidates)
            ]
            scores = score(posterior, candidates, request.criterion, step, request.threshold)
            reply = {"target_step": step, "scores": scores}
        case messages.SampleQuery():
            most = messages.MAX_SAMPLED_VALUES // variable.site.wet.size
            if request.count > most:
                raise Refused("too_large", f"on this grid, count may be {most} at most")
            step = posterior.check_step(request.step)
            reply = {"step": step, "samples": posterior.sample(request.count, step, request.seed)}
        case _:
            raise TypeError(f"{type(request).__name__} is not a query")
    return {"seq": variable.seq, **reply, **scales(variable)}


def field(variable: Variable, step: int | None = None) -> dict[str, Any]:
    maps = variable.posterior.field(step)
    reply = {"step": maps.step, "mean": maps.mean, "variance": maps.variance, **scales(variable)}
    return {"seq": variable.seq, "time": variable.time_of(maps.step), **reply}


def scales(variable: Variable) -> dict[str, Any]:
    """What a reply's variances include and, if that can be in doubt, whether they have units."""
    posterior, emulator = variable.posterior, variable.emulator
    found: dict[str, Any] = {"variance_scale": posterior.variance_scale}
    if variable.site.depths is not None:
        found["level_scales"] = posterior.level_scales.tolist()
    if not (emulator.has_mean and emulator.has_scale):
        found["informed"] = posterior.knows_mean and posterior.knows_scale
    return found


def present_step(variable: Variable) -> range:
    return range(variable.posterior.now, variable.posterior.now + 1)


def forecast_steps(variable: Variable) -> range:
    return range(variable.posterior.now + 1, variable.posterior.steps.stop)


def forecast(variable: Variable) -> dict[str, Any]:
    posterior, steps = variable.posterior, forecast_steps(variable)
    finish(posterior.upkeep.maps(steps))
    fields = [posterior.field(step) for step in steps]
    shape = len(steps), *variable.site.map_shape
    return {
        "seq": variable.seq,
        "steps": list(steps),
        "times": [variable.time_of(step) for step in steps],
        **scales(variable),
        "mean": np.reshape([maps.mean for maps in fields], shape),
        "variance": np.reshape([maps.variance for maps in fields], shape),
    }


def anomaly_variance(emulator: Emulator) -> Floats:
    """The map of how much the water varies about its mean: the prior's, without bias or scales.

    It is that of one window into a mission, so that it is the same whenever it is asked for.
    """
    site, step = emulator.site, min(emulator.site.window, emulator.last_step)
    return emulator.prior_variance(step) - site.levels_to_map(emulator.design.covariance(step, 0))


def _site(variable: Variable) -> dict[str, Any]:
    site = variable.site
    reply: dict[str, Any] = {
        "x": site.x.astype(float),
        "y": site.y.astype(float),
        "water": site.wet.astype(float),
        "anomaly_variance": anomaly_variance(variable.emulator),
        "has_mean": variable.emulator.has_mean,
    }
    if site.georeference is not None:
        reply |= {"lat": site.georeference.lat, "lon": site.georeference.lon}
    reply |= {} if site.depths is None else {"depths": site.depths.astype(float)}
    return reply | {"depth_band": site.depth_band}


def _places(variable: Variable, places: list[messages.Location], path: str) -> list[PlaceLike]:
    """A refusal begins with the place's path in the request, as that of a wrong field does."""
    found = []
    for index, place in enumerate(places):
        try:
            found.append(_place(variable, place))
        except Refused as refusal:
            raise Refused(refusal.reason, f"{path}.{index}: {refusal}") from None
    return found


def _place(variable: Variable, place: messages.Location) -> PlaceLike:
    posterior, site = variable.posterior, variable.site
    if posterior.start is None and place.time is not None:
        raise Refused("no_clock", "no time has been seen yet: give steps, or send a tick first")
    (ix, iy, step), depth = resolve(vars(place), site, posterior.start)
    # The posterior checks these too, but cannot say which place it refuses.
    posterior.check_step(step)
    site.depth_weights(ix, iy, depth)
    return ix, iy, step, depth
