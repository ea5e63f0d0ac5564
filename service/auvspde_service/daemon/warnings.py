"""The one way in which the daemon says that something is wrong.

A warning has a name and a sentence. It is logged when it begins and when it ends, and `status`
shows it in between.
"""

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from auvspde_service.throttle import REPEAT_SECONDS, Throttle

log = logging.getLogger(__name__)


class Notice(NamedTuple):
    """`ended` is what the log says afterwards. It ends by itself at `until`."""

    text: str
    ended: str = ""
    until: float = math.inf


class Warnings:
    def __init__(self) -> None:
        self._shown: dict[str, Notice] = {}
        self._found: set[str] = set()
        self._throttles: defaultdict[str, Throttle] = defaultdict(Throttle)
        self._unlogged: Counter[str] = Counter()

    def sentences(self) -> list[str]:
        return [notice.text for notice in self._shown.values() if time.monotonic() < notice.until]

    def begin(self, name: str, notice: Notice) -> None:
        if name not in self._shown:
            log.warning(notice.text)
        self._shown[name] = notice

    def end(self, name: str) -> None:
        if notice := self._shown.pop(name, None):
            log.info(notice.ended or f"this has ended: {notice.text}")

    def follow(self, found: Mapping[str, Notice]) -> None:
        """Begin those that a review has found, and end those that only the last one did."""
        for name in self._found - found.keys():
            self.end(name)
        for name, notice in found.items():
            self.begin(name, notice)
        self._found = set(found)

    def incident(self, name: str, kind: str, text: str, fault: Exception | None = None) -> None:
        """Something that happened is a warning until its `kind` could be logged again."""
        self._shown[name] = Notice(text, until=time.monotonic() + REPEAT_SECONDS)
        self.remark(kind, text, fault)

    def remark(self, kind: str, text: str, fault: Exception | None = None) -> None:
        """For the log alone, which gets one line a minute of each kind."""
        if not self._throttles[kind].admits():
            self._unlogged[kind] += 1
            return
        others = self._unlogged.pop(kind, 0)
        text = f"{text} (and {others} more since the last such line)" if others else text
        log.warning(text, exc_info=fault)
