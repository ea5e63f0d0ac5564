"""Asks the daemon and runs the planner in threads, so that neither can hold up a reference."""

import logging
import math
import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue

from auvspde import Refused
from auvspde_service.client import Client, NoReply
from auvspde_service.planner.chart import Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.planner import Planner
from auvspde_service.steering.voyage import Question

_RETRY_SECONDS = 0.5

log = logging.getLogger(__name__)


class ThreadedAdviser:
    """An `Adviser`. `emulator` is the checksum of the one whose chart the lattice was made from.

    It `is_fed` once any measurement has been seen to reach the daemon.
    """

    def __init__(
        self,
        connect: Callable[[], Client],
        emulator: str,
        lattice: Lattice,
        threshold: float | None,
    ) -> None:
        self.answered_at = self.measured_at = -math.inf
        self.fault: str | None = None
        self.is_stuck = self.is_fed = False
        self._connect, self._emulator = connect, emulator
        self._lattice, self._threshold = lattice, threshold
        self._questions: SimpleQueue[Question] = SimpleQueue()
        self._asked: Waypoint | None = None
        self._answers: SimpleQueue[tuple[Waypoint, list[Waypoint]]] = SimpleQueue()
        self._closing = threading.Event()
        for work in (self._watch, self._plan):
            threading.Thread(target=self._guarded, args=(work,), daemon=True).start()

    def close(self) -> None:
        """A query may still be out. Its outcome is not logged, so the exit has the last word."""
        self._closing.set()

    def route_after(self, question: Question) -> list[Waypoint] | None:
        if not self._answers.empty():
            self._asked = None
            start, route = self._answers.get()
            # The route that it continues may have been dropped meanwhile.
            if start == question.ahead[-1]:
                return route
        if self._asked is None:
            self._asked = question.ahead[-1]
            self._questions.put(question)
        return None

    def _say(self, level: int, text: str, *values: object, exc_info: bool = False) -> None:
        if not self._closing.is_set():
            log.log(level, text, *values, exc_info=exc_info)

    def _guarded(self, work: Callable[[Client], None]) -> None:
        try:
            with self._connect() as client:
                work(client)
        except Exception as error:
            self._say(logging.ERROR, "the planner failed", exc_info=True)
            self.fault = f"the planner failed: {error!r}"

    def _watch(self, client: Client) -> None:
        accepted, is_reachable = None, True
        sent: int | None = None
        while not self._closing.is_set():
            try:
                status = client.status()
            except (NoReply, Refused):
                if is_reachable:
                    self._say(
                        logging.WARNING, "no answer from the daemon: flying the route in hand"
                    )
                is_reachable = False
            else:
                if not is_reachable:
                    self._say(logging.INFO, "the daemon is back")
                if status["emulator"] != self._emulator:
                    self.fault = "the daemon now serves another emulator"
                self.is_stuck = status["health"]["sensor_stuck"]
                # Other vehicles' samples must not hide that this one's have stopped.
                others = status.get("sources", {}).values()
                for count in ("accepted", "rejected"):
                    status[count] -= sum(source[count] for source in others)
                if status["accepted"] != accepted and not self.is_stuck:
                    self.measured_at = time.monotonic()
                before, sent = sent, status["accepted"] + status["rejected"]
                self.is_fed |= before not in (None, sent)
                accepted, is_reachable = status["accepted"], True
                self.answered_at = time.monotonic()
            self._closing.wait(_RETRY_SECONDS)

    def _plan(self, client: Client) -> None:
        planner = Planner(client, self._lattice, self._threshold)
        while not self._closing.is_set():
            try:
                question = self._questions.get(timeout=_RETRY_SECONDS)
            except Empty:
                continue
            route = []
            try:
                plan = planner.plan(*question)
                route = plan.waypoints[: plan.firm]
                self._say(logging.INFO, "planned %d more waypoints: %s", len(route), plan.reason)
            except NoReply:
                pass  # the other thread says so
            except Refused as error:
                self._say(logging.WARNING, "no plan, as the daemon refused a query: %s", error)
                self._closing.wait(_RETRY_SECONDS)
            self._answers.put((question.ahead[-1], route))
