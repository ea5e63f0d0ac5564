"""Missions in this process with no files, and digests between them."""

from dataclasses import replace

import numpy as np

from auvspde.work import finish
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.merging import displacements, open_digest
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.results import settled
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import digest
from auvspde_service.protocol.messages import Withdraw
from tests.data import ROOT
from tests.models import make_emulator

T = 1_800_000_000.0
SALT = make_emulator(depths=(0.0, 2.0, 5.0))
HEAT = replace(SALT, site=replace(SALT.site, variable="temperature", units="degC"))
V1_DIGEST = bytes.fromhex((ROOT / "tests" / "fixtures" / "v3" / "digest.hex").read_text())


def track(count=120, seed=0, start=T, **labels):
    rng = np.random.default_rng(seed)
    return [
        {"id": str(at), "time": start + 1.5 * at, "cell": [3 + at // 7 % 5, 2 + at // 35 % 4]}
        | {"depth": abs(0.4 * at % 8 - 4), "value": 20 + np.sin(at / 9) + 0.1 * rng.normal()}
        | labels
        for at in range(count)
    ]


def mission(*emulators, **settings):
    return Mission(emulators or [SALT], MissionSettings(**settings))


def feed(into, measurements):
    """Each one's status, or the reason that it was rejected."""
    return _take(into, [(sent, None) for sent in measurements])


def merge(into, data):
    _, news, items = open_digest(into, data, None, "auv")
    if news:
        into.apply(news)
    return _take(into, items)


def withdraw(held_by, **named):
    held_by.apply(held_by.admit_withdrawal(Withdraw(**named)))
    finish(held_by.catch_up())


def whole(vehicle, name="auv", since=0):
    made = make_digest(vehicle, name, since, 2**20)
    assert made["full"]
    return made["data"]


def assert_same(one, other):
    for name in ("step", "mean", "variance"):
        np.testing.assert_allclose(one[name], other[name], rtol=0, atol=1e-6)


def assert_same_maps(one, other):
    for variable in one.variables:
        fields = (each.of(variable.site.variable).posterior.field() for each in (one, other))
        assert_same(*map(vars, fields))


def unchecked(data):
    """A digest without its checksum."""
    if data[0] >> 4 == 1:
        return data[: -2 if len(data) <= digest.SHORT_BYTES else -4]
    return data[:1] + data[3 if data[0] & 8 else 5 :]


def checked(content, version=2):
    if version == 1:
        return content + digest.check(content, len(content) + 2 <= digest.SHORT_BYTES)
    is_short = bool(content and content[0] & 8)
    return content[:1] + digest.check(content.rstrip(b"\0"), is_short) + content[1:]


def _take(into, items):
    duplicate = Outcome("duplicate")
    outcomes = [into.apply(each) if (each := into.admit(*item)) else duplicate for item in items]
    for record in list(displacements(into)):
        into.apply(record)
    finish(into.catch_up())
    outcomes = (settled(into, outcome) for outcome in outcomes)
    return [each.refusal.reason if each.refusal else each.status for each in outcomes]
