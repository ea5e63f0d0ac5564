"""Holds a shore against plain lists and dense algebra."""

from collections import Counter
from types import SimpleNamespace

import numpy as np

from tests.machine.faults import Fault, require, require_equal, require_ok
from tests.machine.plan import STEP_SECONDS
from tests.models import EXACT, Dense

LONGEST_GAP_SECONDS = 30 * 86_400
SLACK_SECONDS = 1e-3


def check_counted_once(daemon, where):
    counts = Counter(
        (each.sender, each.variable, serial) for each in daemon.held() for serial in each.serials
    )
    twice = [name for name, count in counts.items() if count > 1]
    require(not twice, f"a sample counts twice {where}", twice)


def check_same(one, other, variables, kind, names=("mean", "variance")):
    for variable in variables:
        ours, theirs = _field(one, variable), _field(other, variable)
        require_equal(ours.step, theirs.step, f"{kind} step")
        for name in names:
            pair = getattr(ours, name), getattr(theirs, name)
            require(np.allclose(*pair, EXACT, 0, equal_nan=True), f"{kind} {name}", pair)


def check_against_table(daemon, plan):
    """The maps have each record that counts, once, and nothing else."""
    placed = [each for each in daemon.held() if each.step >= 0]
    for variable in plan.variables:
        rows = [row for each in placed if each.variable == variable for row in each.rows]
        _check_map(daemon, plan, variable, rows, "a shore's map belies its table")


def check_against_flights(daemon, plan, flights):
    """For when it has had them all in full."""
    flights = _newest_run([flight for flight in flights if flight.samples])
    start = min((flight.origin for flight in flights), default=None)
    status = require_ok(daemon.ask({"op": "status"}), "status")
    require_equal(status["start"], start, "a shore's start is wrong")
    ends = [flight.origin - start + flight.step * STEP_SECONDS for flight in flights]
    least = max(ends, default=0) // STEP_SECONDS
    require(least <= status["step"] <= least + 1, "a shore's step is wrong", (status, least))
    for variable in plan.variables:
        rows = [
            (ix, iy, int((flight.origin - start + seconds + SLACK_SECONDS) // STEP_SECONDS), *rest)
            for flight in flights
            for sample, seconds in flight.samples
            if sample.variable == variable
            for ix, iy, _, *rest in sample.for_dense()
        ]
        _check_map(daemon, plan, variable, rows, "a shore's map belies the samples")


def _newest_run(flights):
    """No flight here lasts long enough for its length to matter."""
    run = []
    for flight in sorted(flights, key=lambda each: -each.origin):
        if run and run[-1].origin - flight.origin > LONGEST_GAP_SECONDS:
            break
        run.append(flight)
    return run


def _check_map(daemon, plan, variable, rows, kind):
    field = _field(daemon, variable)
    steps = range(field.step, field.step + 1)
    dense = Dense(plan.emulators[variable], rows, steps, plan.settings["sensor_sd"])
    try:
        dense.assert_matches(field)
    except AssertionError as error:
        raise Fault(kind, f"{variable}: {error}") from None


def _field(daemon, variable):
    reply = daemon.ask({"op": "field", "variable": variable})
    return SimpleNamespace(**require_ok(reply, "field"))
