"""What one run is made of. Each has only some of the troubles, so that no fault hides the rest."""

import math
from dataclasses import dataclass, replace
from functools import cache
from hashlib import sha256

from tests.models import make_emulator

STEP_SECONDS = 60
FIRST_TIME = 1_700_000_000
CHOLESKY_STEPS = 20
SPELLINGS = {
    "salinity": ("salinity", "psal", "Salinity"),
    "temperature": ("temperature", "temp", "sea_water_temperature"),
    "Oxygen": ("Oxygen", "oxygen", "OXYGEN"),
}
# The share of the runs that have each.
TROUBLES = {
    "other spellings": 0.15,
    "shuffled variables": 0.4,
    "missing variables": 0.3,
    "coarse stamps": 0.15,
    "no fix at first": 0.2,
    "wild stamps": 0.6,
    "jumps": 0.7,
    "second clock": 0.3,
    "sources": 0.7,
    "spikes": 0.25,
    "withdrawals": 0.7,
    "paused rebuilds": 0.4,
    "restarts": 0.7,
    "small memory": 0.2,
    "failing requests": 0.3,
    "failing starts": 0.15,
}
FLEET_TROUBLES = {
    "two vehicles": 0.65,
    "peers": 0.5,
    "wipes": 0.25,
    "shuffled variables": 0.3,
    "missing variables": 0.3,
    "coarse stamps": 0.15,
    "no fix at first": 0.15,
    "wild stamps": 0.4,
    "jumps": 0.6,
    "second clock": 0.3,
    "sources": 0.15,
    "spikes": 0.2,
    "withdrawals": 0.7,
    "restarts": 0.3,
    "shore restarts": 0.6,
    "impatient shore": 0.5,
    "shore short of memory": 0.25,
}


@dataclass(frozen=True)
class Plan:
    variables: tuple
    depths: tuple | None
    kind: str
    settings: dict
    memory_bytes: float
    troubles: tuple

    @property
    def emulators(self):
        return {name: emulator_of(name, self.kind, self.depths) for name in self.variables}

    @property
    def last_step(self):
        return self.settings.get("steps", math.inf) - 1


def _draw_troubles(rng, shares):
    troubles = [name for name, share in shares.items() if rng.random() < share]
    if "coarse stamps" in troubles and "missing variables" in troubles:
        # Two readings with one stamp and no variable in common look like one reading.
        troubles.remove("missing variables")
    return troubles


def draw_fleet_plan(rng):
    troubles = _draw_troubles(rng, FLEET_TROUBLES)
    if "peers" in troubles and "two vehicles" not in troubles:
        troubles.remove("peers")
    if "peers" in troubles and "second clock" in troubles:
        # The manual does not say what becomes of early samples that such a jump lets in.
        troubles.remove("second clock")
    variables = tuple(rng.sample(list(SPELLINGS), rng.choice([1, 1, 1, 1, 2, 2, 2, 3])))
    if len(variables) == 1 and "missing variables" in troubles:
        troubles.remove("missing variables")
    settings = {"sensor_sd": rng.choice([0.0, 0.3]), "behind": rng.choice([2, 3]), "ahead": 2}
    depths, kind = rng.choice([None, None, (0.5, 2.0)]), rng.choice(["white", "separable", "weak"])
    return Plan(variables, depths, kind, settings, math.inf, tuple(troubles))


def draw_plan(rng):
    troubles = _draw_troubles(rng, TROUBLES)
    variables = tuple(rng.sample(list(SPELLINGS), rng.choice([2, 2, 2, 3])))
    depths = rng.choice([None, None, (0.5, 2.0)])
    settings = {"sensor_sd": rng.choice([0.0, 0.3])}
    memory_bytes = math.inf
    if "small memory" in troubles:
        memory_bytes = len(variables) * round(10 ** rng.uniform(3.7, 4.4))
    if "small memory" in troubles or rng.random() < 0.75:
        settings |= {"engine": "sweep", "behind": rng.choice([2, 3]), "ahead": rng.choice([2, 3])}
    else:
        settings |= {"engine": "cholesky", "steps": CHOLESKY_STEPS}
    if "no fix at first" not in troubles and rng.random() < 0.3:
        settings["start"] = FIRST_TIME - rng.randrange(STEP_SECONDS)
    kind = rng.choice(["white", "separable", "weak"])
    return Plan(variables, depths, kind, settings, memory_bytes, tuple(troubles))


@cache
def emulator_of(variable, kind, depths):
    seed = list(SPELLINGS).index(variable)
    emulator = make_emulator(kind, nx=4, ny=3, buffer=0, seed=seed, depths=depths)
    checksum = sha256(f"{variable} {kind} {depths}".encode()).hexdigest()
    return replace(emulator, site=replace(emulator.site, variable=variable), checksum=checksum)
