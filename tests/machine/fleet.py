"""One or two vehicles and a shore, over links that lose, repeat, reorder, thin and pad."""

import random
from contextlib import ExitStack

from tests.machine import shore_oracle
from tests.machine.crew import Crew
from tests.machine.faults import require_ok
from tests.machine.plan import draw_fleet_plan
from tests.machine.shore import Shore

NAMES = "tern-one", "auk"
ACTIONS = 14
LOST_SHARE, REPEATED_SHARE, DELAYED_SHARE, PADDED_SHARE = 0.2, 0.15, 0.35, 0.3


def run(seed, folder, trace):
    """Fly one fleet in `folder`, telling `trace` each line. Raises `Fault`."""
    rng = random.Random(seed)
    plan = draw_fleet_plan(rng)
    trace(f"seed {seed}: {plan}")
    fleet = Fleet(folder, plan, rng, trace)
    with ExitStack() as cleanup:
        for member in (*fleet.crews, fleet.shore, fleet.twin):
            cleanup.callback(member.daemon.kill)
        fleet.fly()


class Fleet:
    """The twin gets the digests that the shore got, in another order."""

    def __init__(self, folder, plan, rng, trace):
        self._plan = plan
        self._rng = rng
        names = NAMES if "two vehicles" in plan.troubles else NAMES[:1]
        self.crews = [Crew(name, folder, plan, rng, trace, self._send) for name in names]
        self.shore = Shore("shore", folder, plan, rng, trace, is_troubled=True)
        self.twin = Shore("twin", folder, plan, rng, trace, is_troubled=False)
        self._under_way = []
        """Each digest with its receiver."""
        self._for_twin = []
        self._downloads = []
        """Each mission in full. Those that were wiped had been copied, and come last too."""

    def fly(self):
        for shore in (self.shore, self.twin):
            shore.link.start(may_fail=False)
        for crew in self.crews:
            crew.launch()
        for _ in range(ACTIONS):
            self._act(self._rng.choice(self.crews))
        self._compare_shores()
        shore_oracle.check_against_table(self.shore.daemon, self._plan)
        self._land()

    def _act(self, crew):
        if "wipes" in self._plan.troubles and self._rng.random() < 0.07:
            self._downloads.append(crew.land())
            crew.wipe()
        else:
            crew.pilot.act()
        if self._rng.random() < 0.45:
            crew.transmit()
        self._rng.shuffle(self._under_way)
        while self._under_way and self._rng.random() > DELAYED_SHARE:
            self._deliver(*self._under_way.pop())
        if "peers" in self._plan.troubles:
            # A record that waited for the clock may have come in.
            shore_oracle.check_counted_once(crew.daemon, "on a vehicle")

    def _land(self):
        for crew in self.crews:
            self._downloads.append(whole := crew.land())
            self._under_way += [(peer, whole) for peer in self._peers_of(crew)]
        self._under_way += [(self.shore, data) for data in self._downloads]
        self._rng.shuffle(self._under_way)
        for receiver, data in self._under_way:
            self._deliver(receiver, data)
        self._compare_shores()
        flights = [flight for crew in self.crews for flight in crew.flights]
        shore_oracle.check_against_flights(self.shore.daemon, self._plan, flights)
        if len(flights) == 1 and flights[0].samples and "sources" not in self._plan.troubles:
            pair = self.shore.daemon, self.crews[0].daemon
            kind = "the vehicle has another"
            shore_oracle.check_same(*pair, self._plan.variables, kind, ["mean"])

    def _peers_of(self, crew):
        return [each for each in self.crews if each is not crew and "peers" in self._plan.troubles]

    def _send(self, crew, data):
        for receiver in (self.shore, *self._peers_of(crew)):
            if self._rng.random() >= LOST_SHARE:
                self._under_way += [(receiver, data)] * (1 + (self._rng.random() < REPEATED_SHARE))

    def _deliver(self, receiver, data):
        is_padded = self._rng.random() < PADDED_SHARE
        frame = data + bytes(is_padded * self._rng.randint(1, 300))
        if receiver is self.shore:
            self.shore.merge(frame)
            self._for_twin.append(data)
        else:
            require_ok(receiver.link.ask({"op": "merge", "data": frame})[0], "merge")
            shore_oracle.check_counted_once(receiver.daemon, "on a vehicle")

    def _compare_shores(self):
        digests, self._for_twin = list(dict.fromkeys(self._for_twin)), []
        self._rng.shuffle(digests)
        for data in digests:
            self.twin.merge(data)
        self.shore.settle()
        self.twin.settle()
        pair = self.shore.daemon, self.twin.daemon
        shore_oracle.check_same(*pair, self._plan.variables, "the twin shore has another")
