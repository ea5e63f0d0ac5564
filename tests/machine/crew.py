"""One vehicle of a fleet, with the modem's script that asks it for digests."""

import shutil
from typing import NamedTuple

from tests.machine.daemon import Daemon
from tests.machine.driver import SAMPLES_BEFORE_SPIKE, Driver
from tests.machine.faults import require, require_equal, require_ok
from tests.machine.link import Link
from tests.machine.plan import FIRST_TIME, STEP_SECONDS

FULL_BYTES = 2**20
SIZES = 32, 32, 40, 64, 65, 100, 270, 340, 1000, FULL_BYTES


class Flight(NamedTuple):
    """A mission that has ended. `samples` has each one that counts, with its mission time."""

    origin: float
    step: int
    samples: list


class Pilot(Driver):
    """Flies one mission. `interrupt` may send a digest in the middle of an action."""

    def __init__(self, plan, rng, link, time, interrupt):
        super().__init__(plan, rng, link)
        self._vehicle.time = self._first_time = time
        self._interrupt = interrupt
        self._seconds = {}
        self._place = self._vehicle.place()

    @property
    def time(self):
        return self._vehicle.time

    def launch(self):
        self.read(SAMPLES_BEFORE_SPIKE if "spikes" in self._plan.troubles else 4)
        self._note_mission_times()

    def act(self):
        weights = self._actions()
        # The runs of one vehicle check these, with no peer's samples in the way.
        del weights[self.look], weights[self.send_again]
        (action,) = self._rng.choices(list(weights), list(weights.values()))
        self._link.trace(action.__name__)
        action()
        self._note_mission_times()

    def own(self):
        return [each for each in self._oracle.having("accepted") if each.source is None]

    def flight(self):
        samples = [(each, self._seconds[id(each)]) for each in self.own()]
        return Flight(self._clock.origin, self._clock.step, samples)

    def _where(self):
        """It lingers, so that thinned digests have averages of many samples."""
        if self._rng.random() < 0.25:
            self._place = super()._where()
        return self._place

    def _note_mission_times(self):
        for sample in self.own():
            self._seconds.setdefault(id(sample), sample.sent["time"] - self._clock.origin)

    def _perhaps_restart(self, chance):
        super()._perhaps_restart(chance)
        if self._rng.random() < chance:
            self._interrupt()


class Crew:
    """`send` is given each digest of the script's."""

    def __init__(self, name, folder, plan, rng, trace, send):
        self.name = name
        self._plan = plan
        self._rng = rng
        self._trace = lambda line: trace(f"{name}: {line}")
        self._send = send
        emulators = list(plan.emulators.values())
        self.daemon = Daemon(folder / name, emulators, plan.settings, name=name)
        self.flights = []
        self._cursor = {}

    def launch(self, time=FIRST_TIME):
        self.link = Link(None, self._plan, self._rng, self._trace, self.daemon)
        self.link.start()
        time += self._rng.randrange(4 * 3 * STEP_SECONDS) / 4
        self.pilot = Pilot(self._plan, self._rng, self.link, time, self.transmit)
        self._offered = set()
        self.pilot.launch()

    def land(self):
        """Returns the whole mission in one digest."""
        self.flights.append(self.pilot.flight())
        made = require_ok(self.daemon.ask({"op": "digest", "bytes": FULL_BYTES}), "digest")
        require(made["full"], "a digest with room was thinned", made)
        return made["data"]

    def wipe(self):
        self._trace("wipe")
        self.daemon.kill()
        shutil.rmtree(self.daemon.folder)
        self.launch(self.pilot.time)

    def transmit(self):
        size = self._rng.choice(SIZES)
        request = {"op": "digest", "bytes": size, **self._cursor}
        if self._cursor and self._rng.random() < 0.15:
            # A script that lost its place sends digests that overlap.
            request["since"] = self._rng.randint(0, request["since"])
        made = self.daemon.ask(request)
        self._trace(f"{request}: {made}")
        if not made["ok"] and made["error"]["code"] == "too_small" and self._may_not_fit(size):
            return
        require_ok(made, "digest")
        require(len(made["data"]) <= size, "a digest is too long", made)
        own = set(map(id, self.pilot.own()))
        if made["full"] and request.get("since") == self._cursor.get("since"):
            count = self.daemon.count_records(made["data"])
            require_equal(count, len(own - self._offered), "a full digest has other samples")
        self._cursor, self._offered = {"since": made["seq"], "mission": made["mission"]}, own
        self._send(self, made["data"])

    def _may_not_fit(self, size):
        return size == min(SIZES) and "Oxygen" in self._plan.variables
