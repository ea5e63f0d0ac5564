"""What became of a mission's measurements, and why, if none was accepted."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from auvspde import Refused, Site

# Enough rejected positions to tell how far a track lies from the grid.
_MAX_STRAYS = 200
# A later measurement may confirm such a one's time, and so have it accepted after all.
_CLOCK_REASONS = ("clock_leap", "too_late", "before_start")


class OutcomeCounts:
    def __init__(self, site: Site) -> None:
        self._site = site
        self.accepted = self.duplicates = 0
        self.rejected: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._held: list[str] = []
        self._strays: list[dict[str, Any]] = []

    @property
    def read(self) -> int:
        return self.accepted + self.duplicates + self.rejected.total()

    def add(self, sent: Mapping[str, Any], result: Mapping[str, Any]) -> None:
        """Count a measurement, given its result from `observe`."""
        self.accepted += result["status"] == "accepted"
        self.duplicates += result["status"] == "duplicate"
        for _ in range(min(result.get("recovered", 0), len(self._held))):
            self.accepted += 1
            self.rejected -= Counter([self._held.pop()])
        if result["status"] != "rejected":
            return
        reason = result["reason"]
        if reason in _CLOCK_REASONS:
            self._held.append(reason)
        self.rejected[reason] += 1
        self._examples.setdefault(reason, result["message"])
        if reason == "off_grid":
            place = {name: sent[name] for name in ("cell", "x", "y", "lat", "lon") if name in sent}
            if len(self._strays) < _MAX_STRAYS:
                self._strays.append(place)
            elif self.rejected[reason] % 50 == 0:
                self._strays[self.rejected[reason] // 50 % _MAX_STRAYS] = place

    def why_nothing(self) -> str | None:
        """The cause, if no measurement was accepted, either now or before."""
        if self.accepted or self.duplicates:
            return None
        if not self.rejected:
            return "nothing was accepted: there are no measurements"
        # A track that misses the grid explains more than the rows skipped on the way to it.
        reason = max(self.rejected, key=lambda at: (at in self._examples, self.rejected[at]))
        cause = self._examples.get(reason, "see the lines above")
        if reason == "off_grid":
            nearest = min(self._site.distance_metres(**stray) for stray in self._strays)
            cause = f"the track lies about {nearest / 1000:,.2f} km from the grid{self._slip()}"
        return f"nothing was accepted: {self.rejected[reason]} rows are {reason} ({cause})"

    def _slip(self) -> str:
        """A common mistake that, undone, puts the track on the grid."""
        degrees = [(at["lat"], at["lon"]) for at in self._strays if "lat" in at]
        slips = {
            "latitude and longitude are probably swapped": [(lon, lat) for lat, lon in degrees],
            "the longitude probably has the wrong sign": [(lat, -lon) for lat, lon in degrees],
            "the latitude probably has the wrong sign": [(-lat, lon) for lat, lon in degrees],
        }
        for slip, places in slips.items():
            if any(self._is_on_grid(*place) for place in places):
                return f": {slip}"
        return ""

    def _is_on_grid(self, lat: float, lon: float) -> bool:
        try:
            self._site.locate(lat=lat, lon=lon)
        except Refused as refusal:
            return refusal.reason == "on_land"
        return True
