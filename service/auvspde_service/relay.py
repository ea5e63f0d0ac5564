"""Carries digests from one daemon to another, over a link that comes and goes."""

import math
import threading
import time

from auvspde import InputError, Refused
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.client import Client, NoReply


class Relay:
    """It keeps nothing on disk. After a restart at either end it offers everything again, and the
    receiver knows what it has.
    """

    def __init__(self, sender: Client, receiver: Client, size: int) -> None:
        self._sender, self._receiver, self._size = sender, receiver, size
        self._since, self._asked_at = 0, -math.inf
        self.accepted, self.rejected = 0, Losses("rejected")

    def run(self, stop: threading.Event, every: float) -> None:
        link = Condition()
        while not stop.is_set():
            try:
                self.catch_up()
                link.well("both daemons answer")
            except NoReply as error:
                link.trouble(f"waiting: {error}")
            stop.wait(every)

    def catch_up(self) -> None:
        """Raises `NoReply`, or `InputError` if trying again would not help."""
        asked_at, ends = time.monotonic(), (self._sender, self._receiver)
        youngest = min(end.status()["health"]["uptime_seconds"] for end in ends)
        if youngest < time.monotonic() - self._asked_at:
            self._since = 0
        self._asked_at = asked_at
        try:
            while (digest := self._sender.digest(self._since, self._size))["seq"] > self._since:
                if digest["missed"]:
                    log.warning(
                        "the oldest %d measurements can no longer be sent", digest["missed"]
                    )
                self._merge(digest["data"])
                self._since = digest["seq"]
                if not digest["full"]:
                    return
        except Refused as refusal:
            if refusal.reason == "invalid":
                self._since = 0  # the sender has begun another mission
            elif refusal.reason != "busy":
                raise InputError(f"the relay was refused: {refusal}") from None

    def _merge(self, data: bytes) -> None:
        for result in self._receiver.merge(data)["results"]:
            self.accepted += result["status"] == "accepted"
            if result["status"] == "rejected":
                self.rejected.add(result["reason"], result["message"])
