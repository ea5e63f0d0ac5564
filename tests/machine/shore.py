"""A fleet's daemon on shore, with its own troubles."""

import math
from dataclasses import replace

from tests.machine.daemon import Daemon
from tests.machine.driver import is_sound
from tests.machine.faults import Fault, require, require_ok
from tests.machine.link import Link
from tests.machine.shore_oracle import check_counted_once

IDLE_SLICES, MOST_IDLE_ROUNDS = 50, 400


class Shore:
    """One that is not `is_troubled` is never killed, hurried or short of memory."""

    def __init__(self, name, folder, plan, rng, trace, is_troubled):
        self._rng = rng
        self._variables = plan.variables
        self._troubles = plan.troubles if is_troubled else ()
        self._is_short = "shore short of memory" in self._troubles
        self.daemon = Daemon(folder / name, list(plan.emulators.values()), plan.settings)
        if "impatient shore" in self._troubles:
            self.daemon.timing["DRAFT_PATIENCE_SECONDS"] = -1
        else:
            self.daemon.timing["QUERY_SLICE_SECONDS"] = math.inf
        plan = replace(plan, troubles=("failing requests", "failing starts") * self._is_short)
        self.link = Link(None, plan, rng, lambda line: trace(f"{name}: {line}"), self.daemon)

    def merge(self, data):
        request = {"op": "merge", "data": data}
        may_restart = "shore restarts" in self._troubles
        if may_restart and self._rng.random() < 0.2:
            self._die_during(request)
        if self._troubles and self._rng.random() < 0.15:
            request["details"] = True
        results = require_ok(self.link.ask(request)[0], "merge")["results"]
        for result in results:
            require(result["status"] != "rejected", "a shore rejected a record", result)
        check_counted_once(self.daemon, "on shore")
        if self._troubles:
            with self.link.request_shortage():
                self.daemon.idle(self._rng.choice([0, 0, 2, 20]))
        if may_restart and self._rng.random() < 0.25:
            self._rng.choice([self.daemon.write_checkpoint, self.link.restart])()

    def settle(self):
        """Let it catch up, with no request that would hurry it."""
        for _ in range(MOST_IDLE_ROUNDS):
            statuses = [self.link.status(variable) for variable in self._variables]
            if not any(status["health"]["catching_up"] for status in statuses):
                break
            self.daemon.idle(IDLE_SLICES)
        else:
            raise Fault("catching up never ends", statuses)
        if self._is_short and not all(map(is_sound, statuses)):
            self.daemon.kill()
            self.link.start(may_fail=False)
            statuses = [self.link.status(variable) for variable in self._variables]
        require(all(map(is_sound, statuses)), "a shore's maps are inexact", statuses)

    def _die_during(self, request):
        """Between two of the digest's records, or in a draft. The script then sends it again."""
        timing = self.daemon.timing
        slices = self._rng.choice([2, 3, 5, 10, 40])
        pauses = {"SLICE_SECONDS": self._rng.choice([-1, math.inf]), "QUERY_SLICE_SECONDS": -1}
        self.link.trace(f"  > {request}, paused after {slices} slices of {pauses}")
        self.daemon.timing = timing | pauses
        self.daemon.begin(request, slices)
        self.daemon.timing = timing
        self.daemon.sync()
        if self._rng.random() < 0.5:
            self.daemon.idle(self._rng.choice([0, 100]))
            self.daemon.write_checkpoint()
        self.link.restart()
        check_counted_once(self.daemon, "after a start")
