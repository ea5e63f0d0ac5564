"""When each other source last had news, how often it usually has, and what its clock showed."""

import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from auvspde_service.protocol.digest import Heading

# A shorter pause is part of one contact, and is never a silence.
LEAST_SILENCE_SECONDS = 30.0
# So many usual pauses allow for one lost message.
SILENT_PAUSES = 2.5
# Until a source has shown its pace.
FIRST_SILENCE_SECONDS = 3600.0
_RECENT = 9


@dataclass
class _Contact:
    heard_at: float | None = None
    times: int = 0
    """How many seconds have had news of it."""
    pauses: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))
    lead: float | None = None
    """What its clock last showed, less this process's."""

    @property
    def patience(self) -> float:
        if self.pauses:
            return SILENT_PAUSES * statistics.median_high(self.pauses)
        return LEAST_SILENCE_SECONDS if self.times >= _RECENT else FIRST_SILENCE_SECONDS


class Contacts:
    """Only news counts. What is sent again says nothing of how the vehicle is now."""

    def __init__(self) -> None:
        self._contacts: defaultdict[str, _Contact] = defaultdict(_Contact)
        self._started = time.monotonic()

    def note_news(self, source: str) -> None:
        contact, now = self._contacts[source], time.monotonic()
        if contact.heard_at is not None and now - contact.heard_at > LEAST_SILENCE_SECONDS:
            contact.pauses.append(now - contact.heard_at)
        contact.times += contact.heard_at is None or int(now) != int(contact.heard_at)
        contact.heard_at = now

    def note_heading(self, heading: Heading) -> None:
        self.note_news(heading.source)
        if heading.origin is not None:
            self._contacts[heading.source].lead = (
                heading.origin + heading.present - time.monotonic()
            )

    def seconds_since(self, source: str) -> float | None:
        heard_at = self._contacts[source].heard_at
        return None if heard_at is None else time.monotonic() - heard_at

    def is_silent(self, source: str) -> bool:
        contact = self._contacts[source]
        return time.monotonic() - (contact.heard_at or self._started) > contact.patience

    def silence(self, source: str) -> str:
        contact = self._contacts[source]
        seconds = time.monotonic() - (contact.heard_at or self._started)
        usual = f", where {duration(contact.patience / SILENT_PAUSES)} is usual"
        return f"nothing new has come for {duration(seconds)}{usual * bool(contact.pauses)}"

    def disagreements(self, least_seconds: float) -> Iterator[tuple[str, str, float]]:
        """Each source whose clock seems behind the foremost one, that one, and by how much."""
        leads = {name: each.lead for name, each in self._contacts.items() if each.lead is not None}
        for source, lead in leads.items():
            foremost = max(leads, key=leads.__getitem__)
            # A digest may have waited for the link about as long as the link usually pauses.
            delay = max(self._contacts[source].pauses, default=0)
            if (seconds := leads[foremost] - lead) > least_seconds + delay:
                yield source, foremost, seconds


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
