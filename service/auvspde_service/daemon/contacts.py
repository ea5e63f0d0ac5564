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
    unbroken_since: float = 0.0
    """When the last pause ended."""
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))
    """The last waits that were too short to be pauses."""
    pauses: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))
    clock: object = None
    lead: float | None = None
    """The most that this `clock` has shown, less this process's: a delay only lessens it."""

    @property
    def pace(self) -> float | None:
        if self.pauses:
            return statistics.median_high(self.pauses)
        return max(self.gaps) if len(self.gaps) == _RECENT else None

    @property
    def patience(self) -> float:
        if self.pace is None:
            return FIRST_SILENCE_SECONDS
        return max(SILENT_PAUSES * self.pace, LEAST_SILENCE_SECONDS)


class Contacts:
    """Only news counts. What is sent again says nothing of how the vehicle is now."""

    def __init__(self) -> None:
        self._contacts: defaultdict[str, _Contact] = defaultdict(_Contact)
        self._started = time.monotonic()

    def note_news(self, source: str) -> None:
        contact, now = self._contacts[source], time.monotonic()
        if contact.heard_at is None:
            contact.unbroken_since = now
        elif (waited := now - contact.heard_at) > LEAST_SILENCE_SECONDS:
            contact.pauses.append(waited)
            contact.unbroken_since = now
        elif int(now) != int(contact.heard_at):  # One batch counts once.
            contact.gaps.append(waited)
        # On a link that now stays up, old outages are not its pace.
        if now - contact.unbroken_since > contact.patience:
            contact.pauses.clear()
        contact.heard_at = now

    def note_heading(self, heading: Heading) -> None:
        self.note_news(heading.source)
        contact, clock = self._contacts[heading.source], (heading.mission, heading.resets)
        if heading.origin is not None:
            lead = heading.origin + heading.present - time.monotonic()
            if contact.clock != clock or contact.lead is None or lead > contact.lead:
                contact.clock, contact.lead = clock, lead

    def seconds_since(self, source: str) -> float | None:
        heard_at = self._contacts[source].heard_at
        return None if heard_at is None else time.monotonic() - heard_at

    def is_silent(self, source: str) -> bool:
        return self._waited(source) > self._contacts[source].patience

    def silence(self, source: str) -> str:
        text, pace = (
            f"nothing new has come for {duration(self._waited(source))}",
            self._contacts[source].pace,
        )
        return text if pace is None else f"{text}, where {duration(pace)} is usual"

    def _waited(self, source: str) -> float:
        seconds = self.seconds_since(source)
        return time.monotonic() - self._started if seconds is None else seconds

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
