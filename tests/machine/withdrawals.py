"""Draws withdrawals, and checks what the daemon makes of them."""

from tests.machine.faults import require, require_equal, require_ok

# Its samples are stamped with steps, so the manual gives them no place in a span of times.
STEPPING_SOURCE = "buoy"


class Withdrawal:
    """One request, and what it should do to the oracle's list as that stands."""

    def __init__(self, link, rng, rebuild):
        self._link = link
        chosen = rng.choice(link.oracle.having("accepted", "withdrawn", "spike"))
        accepted = link.oracle.accepted(chosen.variable)
        stream = [sample for sample in accepted if sample.source == chosen.source]
        if not rebuild and rng.random() < 0.6:
            stream = stream[-5:]
        variable = link.spelled(chosen.variable)
        self.request = {"op": "withdraw", "variable": variable, "rebuild": rebuild}
        self.request |= _selection(rng, stream, chosen.source)
        self._named = [sample for sample in accepted if sample.is_named_by(self.request)]
        self._taken = [sample for sample in self._named if sample.state == "accepted"]
        known = {sample.sent["id"] for sample in self._named}
        self._unknown = len(set(self.request.get("ids", ())) - known)

    def send(self, before_retry):
        reply, is_retry = self._link.ask(self.request, before_retry)
        if not self.request["rebuild"]:
            is_refused = not reply["ok"] and reply["error"]["code"] == "needs_rebuild"
            if is_refused:
                require(self._has_old(self._named), "a needless rebuild was asked for", reply)
                return
            require(not self._has_old(self._taken), "an old sample went with no rebuild", reply)
        self.note()
        self.check_reply(reply, is_retry)

    def note(self):
        self._link.tell_twin(self.request)
        for sample in self._taken:
            sample.state = "withdrawn"

    def check_reply(self, reply, is_retry):
        require_ok(reply, "withdraw")
        require_equal(reply["unknown"], self._unknown, "a withdrawal's `unknown` is wrong")
        if not is_retry:
            require_equal(reply["withdrawn"], len(self._taken), "a withdrawal's count is wrong")

    def _has_old(self, samples):
        return any(sample.step < self._link.clock.first_step for sample in samples)


def _selection(rng, stream, source):
    selection = {} if source is None else {"source": source}
    picked = rng.choices(stream, k=rng.randint(1, 3))
    if source == STEPPING_SOURCE or rng.random() < 0.5:
        ids = [sample.sent["id"] for sample in picked]
        return selection | {"ids": ids + rng.choice([[], ["never sent"]])}
    times = [sample.sent["time"] for sample in picked]
    first, last = {"first_time": min(times)}, {"last_time": max(times)}
    return selection | rng.choice([first | last, first | last, first, last])
