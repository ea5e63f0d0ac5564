"""Carries digests from one daemon to another, over a link that comes and goes."""

import math
import threading

from auvspde import InputError, Refused
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.client import Client, NoReply

# A full digest has thousands of samples, each of which the receiver must take in.
_MERGE_SECONDS = 120.0


class Relay:
    """It keeps nothing on disk. After a restart at either end it offers everything again, and the
    receiver knows what it has.
    """

    def __init__(self, sender: Client, receiver: Client, size: int) -> None:
        self._sender, self._receiver, self._size = sender, receiver, size
        self._since, self._uptimes = 0, [math.inf, math.inf]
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
        ends = self._sender, self._receiver
        uptimes = [end.status()["health"]["uptime_seconds"] for end in ends]
        if any(now < before for now, before in zip(uptimes, self._uptimes, strict=True)):
            self._since = 0
        self._uptimes = uptimes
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
        usual, self._receiver.timeout = self._receiver.timeout, _MERGE_SECONDS
        try:
            results = self._receiver.merge(data)["results"]
        finally:
            self._receiver.timeout = usual
        for result in results:
            self.accepted += result["status"] == "accepted"
            if result["status"] == "rejected":
                self.rejected.add(result["reason"], result["message"])
