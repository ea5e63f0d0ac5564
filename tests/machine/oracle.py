"""A plain list of what the daemon acknowledged, and the checks of its counts and maps."""

import math
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace

from tests.machine.faults import Fault, require, require_equal
from tests.models import EXACT, Dense

STAMP_REASONS = ("clock_leap", "too_late", "before_start")


@dataclass
class Sample:
    """`state` is "new", "rejected", "held", "early", "accepted", "withdrawn" or "spike"."""

    variable: str
    sent: dict
    state: str = "new"
    step: int | None = None

    @property
    def source(self):
        return self.sent.get("source")

    @property
    def was_accepted(self):
        return self.state in ("accepted", "withdrawn", "spike")

    def is_named_by(self, withdrawal):
        if self.source != withdrawal.get("source"):
            return False
        if "ids" in withdrawal:
            return self.sent["id"] in withdrawal["ids"]
        first = withdrawal.get("first_time", -math.inf)
        last = withdrawal.get("last_time", math.inf)
        return first <= self.sent["time"] <= last

    def for_dense(self):
        depth = [self.sent["depth"]] if "depth" in self.sent else []
        row = *self.sent["cell"], self.step, self.sent["value"], *depth
        return [row] * self.sent.get("count", 1)


class Oracle:
    def __init__(self, emulators, sensor_sd, is_memory_small):
        self.samples = []
        self._emulators = emulators
        self._sensor_sd = sensor_sd
        self._is_memory_small = is_memory_small

    def having(self, *states):
        return [sample for sample in self.samples if sample.state in states]

    def accepted(self, variable):
        """With the withdrawn, as the daemon counts them."""
        return [each for each in self.samples if each.variable == variable and each.was_accepted]

    def note_result(self, sample, result, allowed, step, is_retry):
        """`allowed` has "accepted" or the reasons to reject it. `step` is its stamp's."""
        verdict = result.get("reason", result["status"])
        if verdict == "duplicate" and is_retry:
            verdict = "accepted"
        if self._is_memory_small and "accepted" in allowed:
            allowed = (*allowed, "memory_full")
        kind = f"a sample was {verdict}, not {allowed[0]}"
        require(verdict in allowed, kind, f"{sample.sent} got {result}")
        self.samples.append(sample)
        if verdict == "accepted":
            require_equal(result.get("step", step), step, "a sample went to the wrong step")
            sample.state, sample.step = "accepted", step
        elif verdict == "too_early":
            sample.state = "early"
        elif verdict in STAMP_REASONS and "accepted" in allowed:
            sample.state = "held"
        else:
            sample.state = "rejected"

    def check_counts(self, variable, status, is_rebuilding):
        samples = [sample for sample in self.samples if sample.variable == variable]
        states = Counter(sample.state for sample in samples)
        accepted = Counter(sample.source for sample in samples if sample.was_accepted)
        require_equal(status["accepted"], accepted.total(), "the accepted count is wrong")
        require_equal(status["seq"], accepted.total(), "seq is wrong")
        by_source = Counter({name: each["accepted"] for name, each in status["sources"].items()})
        del accepted[None]
        require_equal(by_source, accepted, "a source's count is wrong")
        require_equal(status["health"]["spikes"], states["spike"], "the spike count is wrong")
        if not is_rebuilding:
            withdrawn = states["withdrawn"] + states["spike"]
            require_equal(status["withdrawn"], withdrawn, "the withdrawn count is wrong")
        if not self._is_memory_small:
            rejected = states["rejected"] + states["held"] + states["early"]
            require_equal(status["rejected"], rejected, "the rejected count is wrong")

    def check_map(self, variable, field, status):
        """`status` was asked for after `field`, so it tells of what computing that gave up."""
        if warns_of(status, "rebuild"):
            return
        kept = [sample for sample in self.having("accepted") if sample.variable == variable]
        rows = [row for sample in kept for row in sample.for_dense()]
        field = SimpleNamespace(**field)
        steps = range(min(field.step, status["step"]), max(field.step, status["step"]) + 1)
        dense = Dense(self._emulators[variable], rows, steps, self._sensor_sd)
        if status["health"]["exact"]:
            try:
                dense.assert_matches(field)
            except AssertionError as error:
                raise Fault("a map is wrong in silence", f"{variable}: {error}") from None
            return
        require(status["health"]["warnings"], "inexact maps have no warning", variable)
        if warns_of(status, "maps lack the first"):
            # Part of an observation is an average at another depth, and may say more of that depth.
            return
        least = dense.covariance.diagonal()[dense.map_index(field.step)]
        ratio = (field.variance[dense.site.wet] / dense.scales(field) / least).min()
        require(ratio >= 1 - EXACT, "a variance is too small", f"{variable}: by a ratio of {ratio}")


def warns_of(status, word):
    return any(word in warning for warning in status["health"]["warnings"])
