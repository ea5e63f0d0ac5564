"""Carries digests from one daemon to another, over a link that comes and goes."""

import math
import threading
import time
from typing import Any

from auvspde import InputError, Refused
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.client import Client, NoReply
from auvspde_service.client.link import Overdue
from auvspde_service.protocol.digest import MAX_RECORDS

# A refused digest may be large, so it is offered less and less often.
_MOST_PAUSES = 16


class _End:
    """One daemon, as its last status showed it."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.mission: int | None = None
        self.is_durable = True
        self._uptime, self._asked_at = math.inf, -math.inf

    def may_have_forgotten(self) -> bool:
        """Since the last call."""
        # Unlike the monotonic clock, this one runs while a laptop sleeps.
        asked_at, status = time.time(), self.client.status()
        mission, uptime = status.get("mission"), status["health"]["uptime_seconds"]
        is_another = mission != self.mission
        may_have_restarted = uptime < max(self._uptime, time.time() - self._asked_at)
        self.mission, self._uptime, self._asked_at = mission, uptime, asked_at
        # Release 0.2 names no mission, so there any restart may have been a wipe.
        return is_another or (may_have_restarted and (mission is None or not self.is_durable))


class Relay:
    """It keeps nothing on disk. When in doubt it offers everything again, and the receiver knows
    what it has.
    """

    def __init__(self, sender: Client, receiver: Client, size: int) -> None:
        self._sender, self._receiver, self._size = _End(sender), _End(receiver), size
        self._since, self._delivered = 0, b""
        self._said: set[str] = set()
        self.accepted, self.rejected, self._losses = 0, Losses("rejected"), Losses("digests cut")

    def run(self, stop: threading.Event, every: float) -> None:
        link, pauses = Condition(), 1
        while not stop.is_set():
            try:
                self.catch_up()
                link.well("both daemons answer")
                pauses = 1
            except NoReply as error:
                if not stop.is_set():
                    link.trouble(f"waiting: {error}")
            except InputError as error:
                self._say_once(f"{error}; it will try again")
                pauses = min(2 * pauses, _MOST_PAUSES)
            stop.wait(pauses * every)

    def catch_up(self) -> None:
        """Raises `NoReply`, or `InputError` if a daemon refuses. Another call loses nothing."""
        try:
            self._rewind_if_needed()
            is_done = False
            while not is_done:
                before = self._delivered
                try:
                    is_done = self._copy_next()
                except Overdue as error:
                    self._say_once(f"{error}: asking again, with more patience")
                if (not is_done or self._delivered != before) and self._rewind_if_needed():
                    is_done = False
        except Refused as refusal:
            raise InputError(f"the relay was refused: {refusal}") from None

    def _rewind_if_needed(self) -> bool:
        # One end at a time: the other may not answer, and each tells of a change only once.
        has_rewound = False
        for end in (self._sender, self._receiver):
            if end.may_have_forgotten():
                self._since, self._delivered, has_rewound = 0, b"", True
        return has_rewound

    def _copy_next(self) -> bool:
        """Returns whether that was all."""
        try:
            made = self._sender.client.digest(self._since, self._size, self._sender.mission)
        except Refused as refusal:
            if refusal.reason != "invalid" or not self._since:
                raise
            self._since = 0  # The sender has less than it had.
            return False
        advance = made["seq"] - self._since
        # Withdrawals and a new origin do not move `seq`. Release 0.2 sends neither.
        may_have_news = "mission" in made and made["seq"] and made["data"] != self._delivered
        if advance or may_have_news:
            self._merge(made["data"])
            self._note_losses(made)
            self._since, self._delivered = made["seq"], made["data"]
        return bool(advance < MAX_RECORDS)

    def _merge(self, data: bytes) -> None:
        try:
            reply = self._receiver.client.merge(data)
        except Refused as refusal:
            if refusal.reason != "unknown_variable":
                raise
            self._say_once(f"passing over what the receiver has no use for: {refusal}")
            return
        self._receiver.is_durable = reply["durable"]
        for result in reply["results"]:
            self.accepted += result["status"] == "accepted"
            if result["status"] == "rejected":
                self.rejected.add(result["reason"], result["message"])

    def _note_losses(self, made: dict[str, Any]) -> None:
        if made["missed"]:
            log.warning("the oldest %d measurements can no longer be sent", made["missed"])
        if not made["full"]:
            why = f"what was new did not fit in {self._size:,} bytes"
            if count := made.get("missed_withdrawals"):
                why += f", nor did {count} withdrawals"
            self._losses.add("thinned", f"{why}. A relay without --bytes sends it all in full")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s", text)
