"""Several variables on one clock and in one table."""

from dataclasses import replace
from itertools import permutations

import pytest

from auvspde import InputError, Refused
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.messages import Tick, Withdraw
from tests.models import Dense, make_emulator

T = 1.7e9
NAMES = "salinity", "temperature", "Oxygen"


def mission_of(names=NAMES, **options):
    one = make_emulator()
    emulators = [replace(one, site=replace(one.site, variable=name)) for name in names]
    return Mission(emulators, MissionSettings(), **options)


def read(mission, times, order=NAMES, lag=0.0, **labels):
    """One reading of every variable at each time."""
    for time in times:
        for turn, name in enumerate(order):
            sent = {"cell": [3, 3], "time": time + turn * lag, "value": 20.0, "variable": name}
            mission.apply(mission.admit(sent | {"id": str(time)} | labels))


@pytest.mark.parametrize("lag", [0.0, 0.01])
@pytest.mark.parametrize("order", list(permutations(NAMES)))
def test_a_reading_has_one_vote_in_any_order(order, lag):
    mission = mission_of()
    read(mission, [T, T + 9000, T + 9001, T + 2], order, lag)
    assert mission.clock.now == 0
    read(mission, [T + 9010, T + 9011, T + 9012], order, lag)
    assert mission.clock.now == 150
    assert [variable.accepted for variable in mission.variables] == [5, 5, 5]


def test_a_variable_answers_to_any_spelling_of_its_name():
    mission = mission_of()
    read(mission, [T], ["oxygen", "Salinity", "TEMP"])
    assert [variable.accepted for variable in mission.variables] == [1, 1, 1]
    assert mission.of("OXYGEN") is mission.variables[2]
    with pytest.raises(InputError, match="another variable"):
        mission_of(["Oxygen", "oxygen"])


def test_a_sample_that_a_tick_let_in_is_not_lost_when_the_ticks_are_belied():
    mission = mission_of(NAMES[:1])
    read(mission, [T], NAMES[:1])
    read(mission, [T + 660], NAMES[:1], source="b", value=25.0)
    for seconds in (600, 601, 602, 661):
        mission.apply(mission.admit_tick(Tick(time=T + seconds)))
    read(mission, [T + 5], NAMES[:1])
    posterior = mission.first.posterior
    assert mission.first.accepted == 2
    samples = [(3, 3, 0, 20.0), (3, 3, 11, 25.0)]
    Dense(make_emulator(), samples, posterior.steps).assert_matches(posterior.field())


def test_what_the_table_has_forgotten_takes_a_rebuild_to_withdraw():
    mission = mission_of(NAMES[:1], most_samples=256)
    read(mission, [T + tenth / 10 for tenth in range(300)], NAMES[:1])
    assert (mission.samples.forgotten, len(mission.samples.rows)) == (50, 250)
    for request in (Withdraw(ids=[str(T + 4.9)]), Withdraw(first_time=T + 4.9)):
        with pytest.raises(Refused, match="rebuilt"):
            mission.admit_withdrawal(request)
    for request in (Withdraw(ids=[str(T + 5)]), Withdraw(first_time=T + 29)):
        mission.apply(mission.admit_withdrawal(request))
    assert mission.first.withdrawn == 11
