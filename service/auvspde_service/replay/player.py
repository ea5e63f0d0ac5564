"""Sends a recording's messages to a daemon, and tallies the replies."""

import math
import time
from array import array
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from auvspde import Refused
from auvspde.types import Floats
from auvspde_service.client import Client
from auvspde_service.protocol.messages import Withdraw
from auvspde_service.replay.tally import Tallies
from auvspde_service.replay.truth import TruthScore

BATCH = 100


class Player:
    """With `speed`, each measurement goes alone, when due; otherwise they go in batches.

    `truth` is of the first variable.
    """

    def __init__(
        self, client: Client, tallies: Tallies, speed: float | None, truth: Floats | None = None
    ) -> None:
        self._client, self._tallies, self._speed = client, tallies, speed
        self._site, self._status = tallies.of({}).emulator.site, client.status()
        self.truth = None if truth is None else TruthScore(truth, client, tallies.of({}))
        self.batch_size = 1 if speed else BATCH
        self._batch: list[dict[str, Any]] = []
        self.latencies = array("d")
        self._paced: tuple[float, float] | None = None

    def play(self, messages: Iterable[dict[str, Any]]) -> None:
        for message in messages:
            if request := message.get("withdraw"):
                self._flush()
                self._client.request("withdraw", **request, rebuild=True)
                self._tallies.of(request).withdraw(Withdraw(**request))
                continue
            stamp = message.get("tick", message)
            self._wait_for(stamp)
            self._score_departing_steps(stamp)
            if "tick" in message:
                self._tick(stamp)
            else:
                self._batch.append(message)
            if len(self._batch) == self.batch_size:
                self._flush()
        self._flush()

    def _flush(self) -> None:
        if not self._batch:
            return
        began = time.perf_counter()
        reply = self._client.observe(self._batch, details=True)
        self.latencies.append(time.perf_counter() - began)
        for sent, result in zip(self._batch, reply["results"], strict=True):
            self._tallies.add(sent, result)
        self._batch = []

    def _tick(self, stamp: dict[str, Any]) -> None:
        self._flush()
        with suppress(Refused):
            self._tallies.add(None, self._client.request("tick", **stamp, details=True))

    def _wait_for(self, stamp: dict[str, Any]) -> None:
        if not self._speed:
            return
        seconds = stamp.get("time", stamp.get("step", 0) * self._site.step_seconds)
        latest, due = self._paced or (seconds, time.monotonic())
        # A stamp beyond the forecasts is wild, or ends a gap that nobody wants to sit through.
        if 0 < seconds - latest <= self._site.window * self._site.step_seconds:
            due += (seconds - latest) / self._speed
            time.sleep(max(due - time.monotonic(), 0))
        self._paced = seconds, due

    def _score_departing_steps(self, stamp: dict[str, Any]) -> None:
        """A step is scored as late as possible: just before it leaves the daemon's window."""
        if self.truth is None:
            return
        step = stamp.get("step")
        if step is None:
            if self._status["start"] is None:
                self._status["start"] = stamp["time"]
            step = math.floor((stamp["time"] - self._status["start"]) / self._site.step_seconds)
        if step > self._status["step"]:
            self._flush()
            self._status["step"] = step
            self.truth.score_until(step - self._status["behind"])
