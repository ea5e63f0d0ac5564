"""How a run fails."""


class Fault(AssertionError):
    """A broken promise. `kind` is the same for all failures of one check, so they can be summed."""

    def __init__(self, kind, evidence):
        super().__init__(f"{kind}: {evidence}")
        self.kind = kind


def require(condition, kind, evidence):
    if not condition:
        raise Fault(kind, evidence)


def require_equal(found, expected, kind):
    require(found == expected, kind, f"found {found}, expected {expected}")


def require_ok(reply, operation):
    if not reply["ok"]:
        raise Fault(f"{operation} failed as {reply['error']['code']}", reply["error"]["message"])
    return reply
