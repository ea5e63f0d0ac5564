"""Give each sample the vehicle's latest position, and pass it to the daemon without waiting.

`ros_bridge.py` and `moos_bridge.py` both use this, and so can a bridge from other middleware.
"""

from time import monotonic

from auvspde.formats.logs import Reading
from auvspde.formats.logs.reading import stable_id
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.bridge.outbox import Outbox
from auvspde_service.client import Client

MAX_POSITION_AGE_SECONDS = 2.0
SILENT_SECONDS = 10.0


class Forwarder:
    """Times are the vehicle's, in seconds. Angles are degrees, and depth is metres downwards."""

    def __init__(self, endpoint, variable):
        # The outbox sends again by itself. Retries would only delay its warnings and the exit.
        self.outbox = Outbox(Client(endpoint, retries=0), variable)
        self.skipped = Losses("skipped")
        self._latest = {}
        self._sensor, self._last_heard = Condition(), monotonic()

    def locate(self, time, **coordinates):
        """Take any of `lat`, `lon` and `depth`."""
        for name, value in coordinates.items():
            self._latest[name] = time, value
        self.outbox.set_clock(time)

    def sample(self, time, value):
        self._last_heard = monotonic()
        position = {}
        for name in ("lat", "lon", "depth"):
            stamp, position[name] = self._latest.get(name, (None, None))
            if stamp is None or abs(time - stamp) > MAX_POSITION_AGE_SECONDS:
                self.skipped.add("no_position", f"there is no recent {name}")
                return
        # A counter would repeat after a restart, and the daemon ignores an id that it has seen.
        self.outbox.put(Reading(value, stable_id(time, value), time, **position))

    def check(self):
        """Call this from the main loop. It raises if the daemon maps something else."""
        self.outbox.check()
        if monotonic() - self._last_heard > SILENT_SECONDS:
            self._sensor.trouble("no samples are coming from the sensor")
        else:
            self._sensor.well("listening for samples")

    def close(self):
        """Send what is held, if the daemon is there, and account for every sample."""
        self.outbox.close()
        log.info(
            "%d accepted, %d rejected, %d skipped, %d dropped, %d unsent",
            self.outbox.accepted,
            self.outbox.rejected.counts.total(),
            self.skipped.counts.total(),
            self.outbox.dropped,
            self.outbox.unsent,
        )
