"""Draws the actions of one run from its seed."""

import itertools
import math
import random
from contextlib import ExitStack

from tests.machine.faults import require, require_equal
from tests.machine.link import Link
from tests.machine.oracle import STAMP_REASONS, Sample, warns_of
from tests.machine.plan import STEP_SECONDS, draw_plan
from tests.machine.vehicle import FORWARD_STAMPS, Vehicle
from tests.machine.withdrawals import STEPPING_SOURCE, Withdrawal
from tests.models import water_cells

ACTIONS = 26
# More than the samples that the daemon does not judge.
SAMPLES_BEFORE_SPIKE = 22
SPIKE_HEIGHT = 15
# No action takes the true time on by more steps, unless it has checked that there is room.
STEPS_IN_RESERVE = 5
MEMORY_TROUBLES = {"small memory", "failing requests", "failing starts"}


def run(seed, folder, trace):
    """Fly one mission in `folder`, telling `trace` each line. Raises `Fault`."""
    rng = random.Random(seed)
    plan = draw_plan(rng)
    trace(f"seed {seed}: {plan}")
    link = Link(folder, plan, rng, trace)
    with ExitStack() as cleanup:
        cleanup.callback(link.daemon.kill)
        link.start(may_fail=False)
        if link.twin is not None:
            cleanup.callback(link.twin.daemon.kill)
            link.twin.daemon.start()
        Driver(plan, rng, link).fly()


class Driver:
    def __init__(self, plan, rng, link):
        self._plan = plan
        self._rng = rng
        self._link = link
        self._clock = link.clock
        self._oracle = link.oracle
        self._daemon = link.daemon
        self._vehicle = Vehicle(
            rng,
            water_cells(plan.emulators[plan.variables[0]]),
            has_levels=plan.depths is not None,
            has_fix="no fix at first" not in plan.troubles,
            is_coarse="coarse stamps" in plan.troubles,
        )
        self._first_time = self._vehicle.time
        self._ids = map(str, itertools.count())
        self._is_steady = False
        """Whether the last stamp was a reading's, and was believed. Clock faults begin there."""

    def fly(self):
        self.read(SAMPLES_BEFORE_SPIKE if "spikes" in self._plan.troubles else 10)
        for _ in range(ACTIONS):
            if self._spare_steps() < 0:
                break
            self._act(self._actions())
        self._land()

    def _act(self, weights):
        (action,) = self._rng.choices(list(weights), list(weights.values()))
        self._link.trace(action.__name__)
        action()
        # A status works through any backlog, so the next action sometimes comes first.
        if action != self.hear_source or self._rng.random() < 0.5:
            self._link.check_counts()

    def _actions(self):
        """Those that are possible now, with their weights."""
        weights = {self.read: 5, self.send_again: 1, self.idle: 1.5, self.look: 1.5}
        # A tick with the stamp of a reading might count as a part of it.
        if self._clock.jump is None or "coarse stamps" not in self._plan.troubles:
            weights[self.tick] = 1.5
        troubles = {"sources": {self.hear_source: 3}}
        if self._oracle.having("accepted"):
            troubles["withdrawals"] = {self.withdraw: 2.5}
        if not self._link.is_rebuilding:
            troubles["restarts"] = {self.restart: 1.5, self.write_checkpoint: 0.7}
            troubles["failing starts"] = {self.restart: 1.5}
        if not self._link.is_rebuilding and self._oracle.having("accepted"):
            troubles["paused rebuilds"] = {self.pause_rebuild: 1}
        if self._is_steady:
            weights |= {self.read_late: 1, self.reuse_id: 0.5, self.read_badly: 0.5}
            troubles["wild stamps"] = {self.stamp_wildly: 1.5}
            troubles["spikes"] = {self.spike: 2}
        if self._is_steady and self._clock.step >= 1:
            troubles["jumps"] = {self.jump: 4, self.slip_back: 0.4}
            troubles["no fix at first"] = {self.jump: 4}
            troubles["second clock"] = {self.tick_by_second_clock: 1.5}
        for trouble in self._plan.troubles:
            weights |= troubles.get(trouble, {})
        return weights

    def _land(self):
        """Check the end of the mission, and that a start with enough memory makes it exact."""
        link = self._link
        link.trace("land")
        for variable in self._plan.variables:
            link.check_map(variable, self._clock.step)
        statuses = [link.status(variable) for variable in self._plan.variables]
        if not all(map(is_sound, statuses)):
            has_cause = not MEMORY_TROUBLES.isdisjoint(self._plan.troubles)
            require(has_cause, "maps are inexact with no lack of memory", statuses)
            self._daemon.kill()
            (self._daemon.folder / "checkpoint").unlink(missing_ok=True)
            self._daemon.memory_bytes = math.inf
            link.start(may_fail=False)
            link.check_counts()
            for variable in self._plan.variables:
                link.check_map(variable, self._clock.step)
                status = link.status(variable)
                require(is_sound(status), "enough memory did not mend the maps", status["health"])
        link.check_counts()
        if link.twin is not None:
            link.twin.check_against(self._daemon)

    def _spare_steps(self):
        flown = (self._vehicle.time - self._first_time) // STEP_SECONDS
        return self._plan.last_step - flown - STEPS_IN_RESERVE

    # Samples

    def _where(self):
        return self._vehicle.place()

    def _reading(self, stamp, is_whole=False):
        """One sample for each variable, all with the same id, stamp and place."""
        variables = list(self._plan.variables)
        if "shuffled variables" in self._plan.troubles:
            self._rng.shuffle(variables)
        if "missing variables" in self._plan.troubles and not is_whole and self._rng.random() < 0.4:
            variables.remove(self._rng.choice(variables))
        common = {"id": next(self._ids), **stamp, **self._where()}
        if not is_whole and self._rng.random() < 0.1:
            common["count"] = self._rng.randint(1, 3)
        # Evenly spread values never stand out from their neighbours by four usual changes.
        values = [round(self._rng.uniform(19.5, 20.5), 3) for _ in variables]
        pairs = zip(variables, values, strict=True)
        return [Sample(variable, common | {"value": value}) for variable, value in pairs]

    def read(self, count=None):
        is_whole = count is not None
        stamps = [self._vehicle.stamp() for _ in range(count or self._rng.choice([1, 1, 2, 4]))]
        samples = [each for stamp in stamps for each in self._reading({"time": stamp}, is_whole)]
        self._link.send_own(samples, stamps)
        self._is_steady = self._clock.jump is None

    def read_late(self):
        time = self._clock.latest - self._rng.randrange(4 * STEP_SECONDS)
        is_in_window = self._clock.step_of({"time": time}) >= self._clock.first_step
        allowed = ("accepted",) if is_in_window else ("too_late", "before_start")
        self._link.send_own(self._reading({"time": time}), [], allowed)
        self._is_steady = is_in_window

    def read_badly(self):
        """A rejected sample still tells the time."""
        flaws = {"off_grid": {"cell": [9, 9]}, "outside_valid_range": {"value": -999.0}}
        reason = self._rng.choice(list(flaws))
        stamp = self._vehicle.stamp()
        samples = self._reading({"time": stamp})
        for sample in samples:
            sample.sent |= flaws[reason]
        self._link.send_own(samples, [stamp], (reason,))

    def reuse_id(self):
        if own := [each for each in self._oracle.having("accepted") if each.source is None]:
            earlier = self._rng.choice(own)
            stamp = self._vehicle.stamp()
            changes = {"time": stamp, "value": self._rng.uniform(21, 22)}
            sample = Sample(earlier.variable, earlier.sent | changes)
            self._link.send_own([sample], [stamp], ("id_reused",))

    def send_again(self):
        """It changes nothing, and does not count toward a jump."""
        known = self._oracle.having("accepted", "withdrawn", "spike", "early")
        samples = self._oracle.having("held") or self._rng.sample(known, min(len(known), 3))
        results, _ = self._link.observe(samples) if samples else ([], False)
        expected = ["duplicate" if sample.was_accepted else "rejected" for sample in samples]
        require_equal([each["status"] for each in results], expected, "a resent sample is new")

    def hear_source(self):
        source = self._rng.choice(["tern", "skua", STEPPING_SOURCE])
        samples = []
        for _ in range(self._rng.randint(1, 3)):
            seconds = self._rng.randint(-4 * STEP_SECONDS, 2 * STEP_SECONDS)
            stamp = {"time": self._vehicle.time + seconds}
            if source == STEPPING_SOURCE:
                stamp = {"step": max(self._clock.step + seconds // STEP_SECONDS, 0)}
            samples += self._reading(stamp | {"source": source})
        self._link.send_foreign(samples)

    def spike(self):
        """A run of wild values between two sound ones, all at one depth."""
        variable = self._rng.choice(self._plan.variables)
        own = [sample for sample in self._oracle.accepted(variable) if sample.source is None]
        raw = [sample for sample in own if sample.state != "spike" and "count" not in sample.sent]
        if len(raw) < SAMPLES_BEFORE_SPIKE or "small memory" in self._plan.troubles:
            return
        place = self._vehicle.place()
        is_average = self._rng.random() < 0.2
        wild = []
        for is_wild in [False, *[True] * self._rng.randint(1, 3), False]:
            stamp = self._vehicle.stamp()
            samples = self._reading({"time": stamp}, is_whole=True)
            for sample in samples:
                sample.sent |= place
                if is_wild and sample.variable == variable:
                    sample.sent["value"] += SPIKE_HEIGHT
                    sample.sent |= {"count": 2} if is_average else {}
                    wild.append(sample)
            self._link.send_own(samples, [stamp])
            if is_wild:
                self._perhaps_restart(0.2)
        for sample in [] if is_average else wild:
            sample.state = "spike"

    # The clock

    def tick(self):
        self._link.send_tick(self._vehicle.stamp())
        self._is_steady = False

    def stamp_wildly(self):
        for stamp in self._vehicle.wild_stamps():
            samples = self._reading({"time": stamp})
            self._link.send_own(samples, [], STAMP_REASONS)
            self._perhaps_restart(0.1)
        self._link.trace("the stamps are sound again")
        self.read()

    def jump(self):
        most_steps = min(self._spare_steps(), self._rng.choice([4, 8, 60]))
        if most_steps >= 4:
            fault = self._rng.choice(self._vehicle.possible_jumps())
            self._link.trace(fault.__name__)
            self._clock.expect(fault(int(most_steps)), self._vehicle.clock == "right")
            self._is_steady = False

    def slip_back(self):
        is_present = self._clock.step_of({"time": self._clock.latest}) == self._clock.step
        if self._vehicle.clock == "right" and is_present and self._clock.step >= 2:
            self._vehicle.slip_back()
            self.read()

    def tick_by_second_clock(self):
        """Ticks alone confirm a jump, and the next measurement takes it back."""
        # The manual does not say what becomes of early samples that such a jump lets in.
        if self._oracle.having("early") or self._spare_steps() < 8:
            return
        link = self._link
        offset = 8 * STEP_SECONDS
        verdicts = []
        for _ in range(FORWARD_STAMPS):
            reply, _ = link.change({"op": "tick", "time": self._vehicle.stamp() + offset})
            verdicts.append(reply["ok"])
        require_equal(verdicts, [False, False, True], "ticks did not confirm a jump")
        self._rng.choice([self.idle, lambda: self._perhaps_restart(1)])()
        self.read(1)
        self._perhaps_restart(0.3)
        for _ in range(FORWARD_STAMPS):
            reply, _ = link.change({"op": "tick", "time": self._vehicle.stamp() + offset})
            require(not reply["ok"], "a second clock was believed again", reply)
        require(warns_of(link.status(), "ticks"), "a second clock has no warning", "")
        self.tick()
        require(not warns_of(link.status(), "ticks"), "a second clock's warning lasts", "")

    # Withdrawals

    def withdraw(self):
        rebuild = self._link.is_rebuilding or self._rng.random() < 0.5
        Withdrawal(self._link, self._rng, rebuild).send(lambda: self._perhaps_restart(0.5))

    def pause_rebuild(self):
        withdrawal = Withdrawal(self._link, self._rng, rebuild=True)
        slices = self._rng.randint(1, len(self._oracle.samples))
        self._link.trace(f"  > {withdrawal.request}, paused after {slices} slices")
        self._daemon.begin(withdrawal.request, slices)
        withdrawal.note()
        self._link.is_rebuilding = True
        for _ in range(self._rng.randint(1, 3)):
            if self._spare_steps() >= 0:
                self._act(self._actions())
        self._link.is_rebuilding = False
        if self._rng.random() < 0.25:
            # The manual says that the next start finishes the rebuild.
            self._link.trace("checkpoint and kill during the rebuild")
            self._daemon.write_checkpoint()
            self._daemon.kill()
            self._link.start()
        else:
            self._link.trace("resume the rebuild")
            withdrawal.check_reply(self._daemon.resume(), is_retry=False)

    # The process

    def look(self):
        step = self._rng.randint(self._clock.first_step, self._clock.step + 2)
        self._link.check_map(self._rng.choice(self._plan.variables), step)

    def idle(self):
        with self._link.request_shortage():
            self._daemon.idle(self._rng.choice([1, 3, 10, 40]))

    def write_checkpoint(self):
        self._daemon.write_checkpoint()

    def restart(self):
        self._link.restart()

    def _perhaps_restart(self, chance):
        may_restart = "restarts" in self._plan.troubles and not self._link.is_rebuilding
        if may_restart and self._rng.random() < chance:
            self.restart()


def is_sound(status):
    return status["health"]["exact"] and not warns_of(status, "rebuild")
