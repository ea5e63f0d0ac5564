"""Log lines for an unattended run: no trouble goes unsaid, and none floods the log."""

import logging
from collections import Counter, defaultdict

from auvspde_service.throttle import Throttle

log = logging.getLogger("auvspde_service.bridge")


class Condition:
    """Something that is either well or not. A trouble is said again each minute that it lasts."""

    def __init__(self) -> None:
        self._text, self._throttle = "", Throttle()

    def trouble(self, text: str, detail: str = "") -> None:
        if text != self._text:
            self._text, self._throttle = text, Throttle()
        if self._throttle.admits():
            log.warning("%s%s", text, detail)

    def well(self, text: str) -> None:
        if text != self._text:
            log.info("%s", text)
        self._text = text


class Losses:
    """Counts by reason. Each reason is logged at once, and then at most once a minute."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._throttles: defaultdict[str, Throttle] = defaultdict(Throttle)
        self.counts: Counter[str] = Counter()

    def add(self, reason: str, why: str) -> None:
        self.counts[reason] += 1
        if self._throttles[reason].admits():
            log.warning("%s as %s, %d so far: %s", self._what, reason, self.counts[reason], why)
