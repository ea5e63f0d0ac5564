"""A daemon on a mock card, whose syncs a test holds up and lets go."""

import fcntl
import json
import os
import time

# Python runs this as it starts. A sync takes a lock on the gate, so it waits while a test has it.
_CARD = """
import fcntl, json, os, pathlib, time
from auvspde_service.storage import checkpoints, journal
folder = pathlib.Path(__file__).parent
options = json.loads((folder / "options").read_text())
journal.STALL_SECONDS = checkpoints.STALL_SECONDS = options["stall"]
checkpoints.REDO_SECONDS = options["redo"]
checkpoints.REDO_WRITINGS = 0

def gated(name, real):
    def sync(descriptor):
        with open(folder / f"{name}.count", "ab") as count:
            count.write(b".")
        with open(folder / name, "a") as gate:
            fcntl.flock(gate, fcntl.LOCK_SH)
        time.sleep(options["seconds"])
        real(descriptor)
    return sync

os.fdatasync, os.fsync = gated("journal", os.fdatasync), gated("checkpoint", os.fsync)
"""


class Card:
    """Start the daemon with `env`. Each sync takes `seconds`, and has stalled after `stall`."""

    def __init__(self, folder, seconds=0.0, stall=600.0, redo=600.0):
        self.folder = folder
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(_CARD)
        options = {"seconds": seconds, "stall": stall, "redo": redo}
        (folder / "options").write_text(json.dumps(options))
        paths = str(folder), os.environ.get("PYTHONPATH")
        self.env = {"PYTHONPATH": os.pathsep.join(filter(None, paths))}

    def hold(self, name="journal"):
        """Syncs of that file wait until what this returns is closed."""
        gate = (self.folder / name).open("a")
        fcntl.flock(gate, fcntl.LOCK_EX)
        return gate

    def syncs(self, name="journal"):
        return (self.folder / f"{name}.count").stat().st_size


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
