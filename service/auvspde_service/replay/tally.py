"""What became of one variable's measurements. `replay` scores from this."""

from array import array
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from auvspde import Emulator, InputError, Refused
from auvspde.formats.export import KEPT, SPIKE, WITHDRAWN
from auvspde_service.mission.samples import Placement, Provenance, SampleRows, Samples
from auvspde_service.protocol.messages import Withdraw, parse_measurement
from auvspde_service.replay.scores import PREDICTED, Scorecard

# Enough rejected positions to tell how far a track lies from the grid.
_MAX_STRAYS = 200

Message = Mapping[str, Any]


class Tally:
    """It is told each measurement with its result from `observe` with `details`."""

    def __init__(self, emulator: Emulator) -> None:
        self.emulator, self._site = emulator, emulator.site
        self.samples, self._predicted = Samples(), array("d")
        self.duplicates = 0
        self.rejected: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._strays: list[dict[str, Any]] = []

    @property
    def accepted(self) -> int:
        return self.samples.seq

    @property
    def read(self) -> int:
        return self.accepted + self.duplicates + self.rejected.total()

    def kept(self) -> SampleRows:
        """What is scored: all that was accepted, and is neither a spike nor withdrawn."""
        return self.samples.rows[self.samples.rows["flag"] == KEPT]

    def scorecard(self) -> Scorecard:
        is_kept = self.samples.rows["flag"] == KEPT
        predicted = np.reshape(self._predicted, (-1, len(PREDICTED)))
        return Scorecard(self.emulator, self.kept(), predicted[is_kept])

    def add(self, sent: Message, result: Message) -> None:
        if result["status"] == "accepted":
            self._accept(sent, result)
        elif result["status"] == "duplicate":
            self.duplicates += 1
        elif "reason" in result:
            self.reject(sent, result["reason"], result["message"])

    def recover(self, details: Message) -> None:
        """Count one of a result's `recovered_details`."""
        self.rejected -= Counter([details["reason"]])
        self._accept(details["measurement"], details)

    def withdraw(self, request: Withdraw) -> None:
        rows = self.samples.rows
        rows["flag"][self.samples.selector(request, 0)(rows) & (rows["flag"] == KEPT)] = WITHDRAWN

    def _accept(self, sent: Message, details: Message) -> None:
        if spikes := details.get("spikes"):
            rows = self.samples.rows
            rows["flag"][np.isin(rows["serial"], spikes)] = SPIKE
        if "seconds" not in details:
            raise InputError("the daemon is of an earlier release, and tells too little to score")
        ix, iy = details["cell"]
        place = ix, iy, details["step"], details.get("level", 0)
        placement = Placement(details["serial"], *place, details["time"], details["seconds"])
        self.samples.add(parse_measurement(sent), sent.get("id"), 0, placement, Provenance())
        self._predicted.extend(details[name] for name in PREDICTED)

    def reject(self, sent: Message, reason: str, message: str) -> None:
        self.rejected[reason] += 1
        self._examples.setdefault(reason, message)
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
        reason = max(self.rejected, key=lambda name: (name in self._examples, self.rejected[name]))
        cause = self._examples.get(reason, "see the lines above")
        if reason == "off_grid":
            nearest = min(self._site.distance_metres(**stray) for stray in self._strays)
            cause = f"the track lies about {nearest / 1000:,.2f} km from the grid{self._slip()}"
        return f"nothing was accepted: {self.rejected[reason]} rows are {reason} ({cause})"

    def _slip(self) -> str:
        """A common mistake that, undone, puts the track on the grid."""
        degrees = [(stray["lat"], stray["lon"]) for stray in self._strays if "lat" in stray]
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


class Tallies(dict[str, Tally]):
    """One for each variable, by its name. A message that names none is the first's."""

    def of(self, message: Message) -> Tally:
        return self[message.get("variable") or next(iter(self))]

    def add(self, sent: Message | None, result: Message) -> None:
        """`sent` is None for a tick."""
        for details in result.get("recovered_details", ()):
            self.of(details["measurement"]).recover(details)
        if sent is not None:
            self.of(sent).add(sent, result)
