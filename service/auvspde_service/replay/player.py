"""Sends a source's messages to a daemon, and keeps count of the replies."""

import math
import time
from array import array
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from auvspde import Emulator, Refused
from auvspde.types import Floats
from auvspde_service.client import Client
from auvspde_service.replay.outcomes import OutcomeCounts
from auvspde_service.replay.samples import Samples
from auvspde_service.replay.scores import Scorecard, TruthScore
from auvspde_service.replay.source import Source, in_step

BATCH = 100


class Player:
    """With `speed`, each measurement goes alone, when due; otherwise they go in batches.

    Those that are accepted are added to `samples`, if it is given.
    """

    def __init__(
        self,
        client: Client,
        emulator: Emulator,
        speed: float | None = None,
        truth: Floats | None = None,
        samples: Samples | None = None,
    ) -> None:
        self._client, self._site, self._speed = client, emulator.site, speed
        self.scorecard, self._samples = Scorecard(emulator), samples
        self._truth = None if truth is None else TruthScore(truth, emulator, client, self.scorecard)
        self._status = client.status()
        self._batch: list[dict[str, Any]] = []
        self.outcomes = OutcomeCounts(emulator.site)
        self._latencies = array("d")
        self._paced: tuple[float, float] | None = None

    def send(self, message: dict[str, Any]) -> None:
        if "withdraw" in message:
            self.flush()
            self._client.request("withdraw", **message["withdraw"], rebuild=True)
            return
        stamp = message.get("tick", message)
        self._wait_for(stamp)
        self._score_departing_steps(stamp)
        if "tick" in message:
            self.flush()
            with suppress(Refused):
                self._client.tick(**stamp)
        else:
            self._batch.append(message)
            if self._speed or len(self._batch) == BATCH:
                self.flush()

    def finish(self, source: Source) -> dict[str, Any]:
        """What `replay --json` prints."""
        self.outcomes.rejected += source.skipped
        latency, status = None, self._client.status()
        if self._latencies:
            quantiles = (1000 * np.quantile(self._latencies, [0.5, 0.95, 1])).tolist()
            latency = dict(zip(("median", "p95", "max"), quantiles, strict=True))
        result = {
            "read": self.outcomes.read,
            "accepted": self.outcomes.accepted,
            "withdrawn": status.get("withdrawn", 0) - self._status.get("withdrawn", 0),
            "duplicates": self.outcomes.duplicates,
            "rejected": dict(self.outcomes.rejected.most_common()),
            "cell_steps": len(self.scorecard.cell_steps),
            "scores": self.scorecard.scores(),
            "variance_scale": status["variance_scale"],
            "sensor_sd_estimate": self.scorecard.sensor_sd(),
            "latency_ms": latency,
            "batch": 1 if self._speed else BATCH,
        }
        return result | ({"truth_scores": self._truth.finish()} if self._truth else {})

    def flush(self) -> None:
        if not self._batch:
            return
        began = time.perf_counter()
        reply = self._client.observe(self._batch, details=True)
        self._latencies.append(time.perf_counter() - began)
        for sent, result in zip(self._batch, reply["results"], strict=True):
            self.outcomes.add(sent, result)
            if result["status"] == "accepted":
                self.scorecard.add(sent["value"], result)
                if self._samples is not None:
                    self._samples.add(sent, result)
        self._batch = []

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
        if self._truth is None:
            return
        step = stamp.get("step")
        if step is None:
            if self._status["start"] is None:
                self._status["start"] = stamp["time"]
            step = math.floor((stamp["time"] - self._status["start"]) / self._site.step_seconds)
        if step > self._status["step"]:
            self.flush()
            self._status["step"] = step
            self._truth.score_until(step - self._status["behind"])


def play(players: Sequence[Player], sources: Sequence[Source], step_seconds: float) -> None:
    """Send everything. No variable's batch may run a step ahead of another's."""
    present = None
    for index, message in in_step(sources):
        step = message["time"] // step_seconds if "time" in message else message.get("step")
        if len(players) > 1 and step != present:
            for player in players:
                player.flush()
        present = step
        players[index].send(message)
    for player in players:
        player.flush()
