"""A second daemon with its variables in reverse, which is never killed, idle or short of memory."""

from itertools import groupby

import numpy as np

from tests.machine.daemon import Daemon
from tests.machine.faults import require, require_equal, require_ok
from tests.models import EXACT


class Twin:
    def __init__(self, folder, plan):
        self._variables = plan.variables
        self.daemon = Daemon(folder, list(plan.emulators.values())[::-1], plan.settings)

    def repeat(self, request):
        if request["op"] == "observe":
            readings = groupby(request["measurements"], _reading_of)
            measurements = [each for _, reading in readings for each in list(reading)[::-1]]
            request = request | {"measurements": measurements}
        self.daemon.ask(request)

    def check_against(self, daemon):
        for variable in self._variables:
            ours, theirs = (_ask(each, "status", variable) for each in (self.daemon, daemon))
            require_equal(_clock(ours), _clock(theirs), "the twin has another clock")
            require_equal(_counts(ours), _counts(theirs), "the twin has other counts")
            ours, theirs = (_ask(each, "field", variable) for each in (self.daemon, daemon))
            for name in ("mean", "variance_scale", "variance"):
                is_same = np.allclose(ours[name], theirs[name], EXACT, 0, equal_nan=True)
                evidence = f"{variable}: {ours[name]} and {theirs[name]}"
                require(is_same, f"the twin has another {name}", evidence)


def _ask(daemon, operation, variable):
    return require_ok(daemon.ask({"op": operation, "variable": variable}), operation)


def _reading_of(measurement):
    """The variables of one reading share their id."""
    return measurement["id"]


def _clock(status):
    return status["start"], status["step"], status["health"]["clock_resets"]


def _counts(status):
    return status["accepted"], status["rejected"], status["withdrawn"], status["health"]["spikes"]
