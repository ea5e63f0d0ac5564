"""Mutation fuzzing of the request decoder, `merge`, and the journal and emulator readers.

python -m tests.fuzz ROUNDS [SEED]. Even seeds have levels. A crash or a hang ends in a traceback.
Mutants are also given right checksums, so that they reach the code behind the checks.
"""

import faulthandler
import logging
import random
import resource
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import InputError, Posterior, information, load_emulator, save_emulator
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.packing import pack, unpack
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from auvspde_service.storage.journal import JournalReader, JournalWriter
from tests.daemons import handle
from tests.missions import V1_DIGEST, checked, unchecked
from tests.models import DEPTHS, make_emulator
from tests.stores import open_store

MEMORY_BYTES, HANG_SECONDS = 2 * 2**30, 60
PLACE = {"cell": [3, 3], "step": 1, "depth": 0.7}
REQUESTS = [
    {"op": "observe", "measurements": [PLACE | {"value": 21.0, "id": "a", "depth": 1.0}] * 2},
    {"op": "observe", "measurements": [{"lat": 60.0004, "lon": 5.0002, "time": 9.0, "value": 1}]},
    {
        "op": "observe",
        "measurements": [{"x": 130, "y": 230, "step": 2, "value": 9}],
        "details": True,
        "field": True,
    },
    {"op": "tick", "time": 100.0, "force": False},
    {"op": "field", "step": 1, "request_id": 1},
    {"op": "information"},
    {"op": "status"},
    {
        "op": "predict",
        "places": [PLACE, {"x": 130, "y": 230, "time": 9.0, "depth": 2}],
        "covariance": True,
    },
    {"op": "excursion", "threshold": 20.0, "step": 1},
    {
        "op": "score",
        "criterion": "eibv",
        "candidates": [[PLACE]],
        "threshold": 20,
        "target_step": 1,
    },
    {"op": "sample", "count": 2, "step": 1, "seed": 3},
    {"op": "site"},
    {"op": "digest", "since": 0, "bytes": 100},
    {"op": "tracks"},
    {
        "op": "observe",
        "measurements": [PLACE | {"value": 22.0, "source": "b", "count": 2, "start": 0.0}],
    },
]
ODD = [None, True, 0, -1, 1, 3, 10**6, 2**63, -(2**63), 0.0, 1e-320, 1e308, -1e308, np.nan, np.inf]
ODD += ["", "x", b"", [], {}, [[]], [0], np.zeros(0), np.zeros((2, 2)), np.array(1.0), np.arange(3)]


def mutate_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 4, 300])
        elsewhere = rng.randrange(len(data) + 1)
        patch = rng.choice([b"", rng.randbytes(size), b"\xff" * size, data[elsewhere:][:size]])
        data[at : rng.choice([at, at + size, at + size, len(data)])] = patch
    return bytes(data)


def mutate_value(value, rng):
    if isinstance(value, dict) and value and rng.random() < 0.95:
        key = rng.choice(list(value))
        rest = {name: item for name, item in value.items() if name != key}
        return rest if rng.random() < 0.1 else rest | {key: mutate_value(value[key], rng)}
    if isinstance(value, list) and value and rng.random() < 0.85:
        at = rng.randrange(len(value))
        return [*value[:at], mutate_value(value[at], rng), *value[at + 1 :]]
    if isinstance(value, np.ndarray) and value.size and rng.random() < 0.7:
        changed = value.copy()
        odd = [0, -1, 2**40] if value.dtype.kind == "i" else [0, -1, 1e308, np.nan, np.inf]
        changed.flat[rng.randrange(value.size)] = rng.choice(odd)
        return rng.choice([changed, changed, value.T, value.ravel(), value[1:], value[None]])
    return rng.choice(ODD)


def ask(handlers, payload):
    pack(handle(handlers, messages.parse(messages.decode(payload))))


class Targets:
    def __init__(self, folder, rng, depths):
        self.rng, self.folder = rng, folder
        save_emulator(make_emulator(covariates=True, depths=depths), folder / "good.emu")
        self.emulator = load_emulator(folder / "good.emu")
        self.handlers = Handlers(open_store(folder / "live", self.emulator, MissionSettings()))
        for request in REQUESTS:
            ask(self.handlers, pack(request))
        self.good_journal = (folder / "live" / "journal").read_bytes()
        reader = JournalReader(folder / "live" / "journal", self.emulator.checksum)
        self.records = [unpack(record.payload) for record in reader]
        (folder / "state").mkdir()
        vehicle = Mission([self.emulator], MissionSettings())
        for at in range(40):
            sent = {"cell": [3 + at % 4, 3], "time": 1e9 + 9 * at, "depth": at % 5 / 4}
            vehicle.apply(vehicle.admit(sent | {"value": 20 + rng.random()}))
        self.digests = [make_digest(vehicle, "b", 0, size)["data"] for size in (32, 64, 150, 2000)]
        self.digests.append(V1_DIGEST)
        self.shore = None

    def merge(self):
        # One mutant may lead a shore's clock far from all the others.
        if self.shore is None or self.rng.random() < 0.05:
            if self.shore is not None:
                self.shore.store.close()
                shutil.rmtree(self.folder / "shore")
            self.shore = Handlers(
                open_store(self.folder / "shore", self.emulator, MissionSettings())
            )
        good = self.rng.choice(self.digests)
        body = bytearray(unchecked(good))
        for _ in range(self.rng.choice([1, 1, 2, 8])):
            body[self.rng.randrange(len(body))] ^= 1 << self.rng.randrange(8)
        body = self.rng.choice([bytes(body), bytes(body), mutate_bytes(body, self.rng)])
        data = checked(body, version=good[0] >> 4)
        for request in ({"op": "merge", "data": data}, {"op": "field"}, {"op": "status"}):
            ask(self.shore, pack(request))

    def request(self):
        request = self.rng.choice(REQUESTS)
        mutants = mutate_bytes(pack(request), self.rng), pack(mutate_value(request, self.rng))
        ask(self.handlers, self.rng.choice(mutants))

    def journal(self):
        path = self.folder / "state" / "journal"
        path.with_name("checkpoint").unlink(missing_ok=True)
        if self.rng.random() < 0.5:
            path.write_bytes(mutate_bytes(self.good_journal, self.rng))
        else:
            writer, victim = (
                JournalWriter(path, self.emulator.checksum, 0, 0),
                self.rng.choice(self.records),
            )
            for record in self.records:
                writer.append(pack(mutate_value(record, self.rng) if record is victim else record))
            writer.commit()
            writer.close()
        store = open_store(path.parent, self.emulator, MissionSettings())
        try:
            for request in REQUESTS[:7]:
                ask(Handlers(store), pack(request))
        finally:
            store.close()

    def emulator_file(self):
        good, path = self.folder / "good.emu", self.folder / "mutant.emu"
        if self.rng.random() < 0.2:
            path.write_bytes(mutate_bytes(good.read_bytes(), self.rng))
        else:
            content = mutate_value(EMULATOR_FILE.read(good)[0], self.rng)
            EMULATOR_FILE.write(path, content)
        posterior = Posterior(load_emulator(path))
        posterior.field()
        information(posterior)


def fuzz(rounds, seed):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        targets = Targets(Path(folder), random.Random(seed), None if seed % 2 else DEPTHS)
        for _ in range(rounds):
            for target in (
                *[targets.request] * 8,
                *[targets.merge] * 4,
                targets.journal,
                targets.emulator_file,
            ):
                faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
                try:
                    target()
                    outcomes[target.__name__, "taken"] += 1
                except InputError:
                    outcomes[target.__name__, "refused"] += 1
    for (name, outcome), count in sorted(outcomes.items()):
        print(name, outcome, count)


if __name__ == "__main__":
    threadpool_limits(1)
    logging.disable()
    warnings.simplefilter("ignore", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    fuzz(int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0)
