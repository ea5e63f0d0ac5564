"""Sends a run's requests, keeps their trace, and has the oracles judge every reply."""

from contextlib import contextmanager

from tests.machine.clock_oracle import ClockOracle
from tests.machine.daemon import ALLOCATORS, Daemon
from tests.machine.faults import Fault, require, require_equal, require_ok
from tests.machine.oracle import STAMP_REASONS, Oracle, warns_of
from tests.machine.plan import SPELLINGS
from tests.machine.twin import Twin


class Link:
    def __init__(self, folder, plan, rng, trace, daemon=None):
        """With a `daemon`, it is one of a fleet, and has no twin."""
        self._plan = plan
        self._rng = rng
        self.trace = trace
        emulators = list(plan.emulators.values())
        self.daemon = daemon or Daemon(
            folder / "state", emulators, plan.settings, plan.memory_bytes
        )
        self._is_memory_small = "small memory" in plan.troubles
        # What a small memory refuses depends on the idle time, so no twin could agree.
        self.twin = None if daemon or self._is_memory_small else Twin(folder / "twin", plan)
        self.oracle = Oracle(plan.emulators, plan.settings["sensor_sd"], self._is_memory_small)
        is_right = "no fix at first" not in plan.troubles
        self.clock = ClockOracle(plan.settings.get("start"), is_right)
        self.is_rebuilding = False

    def spelled(self, variable):
        if "other spellings" in self._plan.troubles:
            return self._rng.choice(SPELLINGS[variable])
        return variable

    def status(self, variable=None):
        request = {"op": "status", "variable": variable and self.spelled(variable)}
        return require_ok(self.daemon.ask(request), "status")

    def start(self, may_fail=True):
        try:
            with self.shortage(0.5 if may_fail and "failing starts" in self._plan.troubles else 0):
                self.trace("start")
                self.daemon.start()
        except Exception as error:
            raise Fault(f"a start failed with {type(error).__name__}", error) from error

    def restart(self):
        end = self._rng.choice([self.daemon.kill, self.daemon.stop])
        checkpoint = self.daemon.folder / "checkpoint"
        end()
        fate = self._rng.choice(["kept"] * 3 + ["lost", "damaged"]) if checkpoint.exists() else None
        self.trace(f"{end.__name__}, checkpoint: {fate}")
        if fate == "lost":
            checkpoint.unlink()
        elif fate == "damaged":
            content = bytearray(checkpoint.read_bytes())
            content[int(self._rng.uniform(0.1, 1) * len(content))] ^= 0xFF
            checkpoint.write_bytes(content)
        self.start()
        if fate == "damaged":
            is_told = warns_of(self.status(), "checkpoint")
            require(is_told, "a damaged checkpoint has no warning", "")

    @contextmanager
    def shortage(self, chance):
        """Perhaps let memory run out within. It yields whether that may happen."""
        if self._rng.random() >= chance:
            yield False
            return
        allocator = self._rng.choice(list(ALLOCATORS))
        spared_calls = self._rng.choice([0, 0, 0, 1, 2, 5, 15])
        is_lasting = self._rng.random() < 0.3
        self.trace(f"MemoryError in {allocator} after {spared_calls} calls, lasting: {is_lasting}")
        with self.daemon.short_of_memory(allocator, spared_calls, is_lasting):
            yield True

    def request_shortage(self):
        return self.shortage(0.4 if "failing requests" in self._plan.troubles else 0)

    def ask(self, request, before_retry=lambda: None):
        """The reply, and whether it is to a second try after memory ran out."""
        with self.request_shortage() as is_short:
            reply = self._traced(request)
        code = None if reply["ok"] else reply["error"]["code"]
        if not (is_short and code in ("internal", "memory_full")):
            return reply, False
        before_retry()
        return self._traced(request), True

    def change(self, request, before_retry=lambda: None):
        """As `ask`, and the twin is sent it too."""
        reply, is_retry = self.ask(request, before_retry)
        self.tell_twin(request)
        return reply, is_retry

    def tell_twin(self, request):
        if self.twin is not None:
            self.twin.repeat(request)

    def observe(self, samples):
        """Their results, and whether those are of a second try."""
        measurements = [each.sent | {"variable": self.spelled(each.variable)} for each in samples]
        details = self._rng.random() < 0.5
        request = {"op": "observe", "measurements": measurements, "details": details}
        reply, is_retry = self.change(request)
        results = require_ok(reply, "observe")["results"]
        for result in results:
            require(result.get("reason") != "unknown_variable", "a spelling was refused", result)
        return results, is_retry

    def send_own(self, samples, stamps, allowed=None):
        """`stamps` are those that the clock should count. By default all must be taken in."""
        if allowed is None:
            allowed = ("accepted", *STAMP_REASONS) if self.clock.jump else ("accepted",)
        results, is_retry = self.observe(samples)
        self.clock.follow(stamps, self.status())
        if self.clock.jump is not None:
            statuses = {result["status"] for result in results}
            require_equal(statuses, {"rejected"}, "an unconfirmed stamp was taken")
        for sample, result in zip(samples, results, strict=True):
            step = self.clock.step_of(sample.sent)
            self.oracle.note_result(sample, result, allowed, step, is_retry)
        let_in = self._let_in()
        if not (is_retry or self._is_memory_small or "peers" in self._plan.troubles):
            # The manual leaves open whether `recovered` counts the other variables' too.
            recovered = sum(result.get("recovered", 0) for result in results)
            counts = [let_in.count(variable) for variable in self._plan.variables]
            evidence = f"{recovered}, where {counts} were let in"
            require(min(counts) <= recovered <= sum(counts), "`recovered` is wrong", evidence)

    def send_foreign(self, samples):
        results, is_retry = self.observe(samples)
        for sample, result in zip(samples, results, strict=True):
            step = self.clock.step_of(sample.sent)
            if step < self.clock.first_step:
                verdict = "before_start" if step < 0 else "too_late"
            else:
                verdict = "accepted" if step <= self.clock.step else "too_early"
            self.oracle.note_result(sample, result, (verdict,), step, is_retry)

    def send_tick(self, stamp):
        reply, _ = self.change({"op": "tick", "time": stamp})
        self.clock.follow([stamp], self.status())
        require_equal(reply["ok"], self.clock.jump is None, "a tick's reply belies the clock")
        self._let_in()

    def check_counts(self):
        for variable in self._plan.variables:
            status = self.status(variable)
            self.clock.check(status)
            is_rebuilding = self.is_rebuilding or warns_of(status, "rebuild")
            self.oracle.check_counts(variable, status, is_rebuilding)

    def check_map(self, variable, step):
        reply, _ = self.ask({"op": "field", "variable": self.spelled(variable), "step": step})
        is_refused = not reply["ok"] and reply["error"]["code"] == "memory_full"
        if is_refused and self._is_memory_small and step < self.clock.step:
            return
        self.oracle.check_map(variable, require_ok(reply, "field"), self.status(variable))

    def _let_in(self):
        """Note the waiting samples that the clock has reached, and return their variables."""
        waiting = self.oracle.having("early")
        if self.clock.jump is None:
            waiting += self.oracle.having("held")
        variables = []
        for sample in waiting:
            step = self.clock.step_of(sample.sent)
            if step > self.clock.step:
                continue
            # The manual promises nothing of one that the window has passed, or that may not fit.
            is_promised = step >= self.clock.first_step and not self._is_memory_small
            if is_promised or self._is_in_when_sent_again(sample):
                sample.state, sample.step = "accepted", step
                variables.append(sample.variable)
            else:
                sample.state = "rejected"
        return variables

    def _is_in_when_sent_again(self, sample):
        (result,), _ = self.observe([sample])
        return result["status"] != "rejected"

    def _traced(self, request):
        self.trace(f"  > {request}")
        reply = self.daemon.ask(request)
        shown = {name: reply[name] for name in reply if name not in ("mean", "variance")}
        if "results" in reply:
            shown["results"] = [each.get("reason", each["status"]) for each in reply["results"]]
        self.trace(f"  < {shown}")
        return reply
