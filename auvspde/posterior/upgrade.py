"""Brings a posterior's snapshot from any release up to today's. No other file knows old ones."""

from typing import Any

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.posterior.calibration import Calibration

VERSION = 3


def upgraded(snapshot: dict[str, Any], emulator: Emulator) -> dict[str, Any]:
    if "observed" in snapshot:
        snapshot = _from_version_1(snapshot, emulator)
    if "version" not in snapshot:
        snapshot = _from_version_2(snapshot, emulator.site.levels)
    return {"outdated": None} | snapshot


def _from_version_1(old: dict[str, Any], emulator: Emulator) -> dict[str, Any]:
    """It had no levels, kept β under u, and had one anchor."""
    tallies = []
    for step, cell, *seen in old["observed"]:
        prior_mean, mean, variance = seen[:3]
        predicted = np.array([mean - prior_mean]), np.array([[variance]])
        tallies.append([step, cell, 0, seen, np.ones(1), *predicted])
    engine = old["engine"]
    if "smoother" in engine:
        anchor, nodes = engine["smoother"]["anchor"], emulator.dynamics.size
        mean, factor = anchor["mean"], anchor["factor"]
        belief = {
            "step": anchor["step"],
            "mean": [mean[:nodes], None, mean[nodes:]],
            "factor": [factor[:nodes], np.eye(factor.shape[1])[None], factor[nodes:]],
        }
        engine = {"beliefs": [belief], "earlier": []}
    else:
        mean, variance = (engine[name][:, None] for name in ("mean", "variance"))
        engine = {"mean": mean, "variance": variance, "adjacent": variance[:, :0]}
    return {
        "now": old["now"],
        "calibration": old["calibration"],
        "tallies": tallies,
        "engine": engine,
    }


def _from_version_2(old: dict[str, Any], levels: int) -> dict[str, Any]:
    """A factor's core was one block, and a mean was stored like a factor.

    One scale was learned, from the latest predictions. Each level starts from that.
    """
    engine = old["engine"]
    if "beliefs" in engine:
        beliefs = {}
        for belief in engine["beliefs"]:
            (fields, _, beta), (basis, core, coefficients) = belief["mean"], belief["factor"]
            parts = {"mean": [fields[..., None], beta], "factor": [basis, [core], coefficients]}
            beliefs[belief["step"]] = {"step": belief["step"], **parts}
        facts = {"is_exact": True, "is_compressed": False}
        engine = {"beliefs": list(beliefs.values()), "earlier": engine["earlier"], **facts}
    averages = [[*row[:5], row[5:], row[5:], 0.0] for row in old["tallies"]]
    (scale, weight), start = old["calibration"][:2], Calibration.initial(levels, has_scale=True)
    weights = np.append(np.zeros(levels), weight)
    learned = round(weight - start.weights[-1])
    calibration = start._replace(sums=scale * weights, weights=weights, learned=learned)
    parts = {"averages": averages, "calibration": list(calibration), "engine": engine}
    return {"version": 3, "now": old["now"], "offset": 0.0, **parts}
