"""A few runs of the state machine. To rerun one: python -m tests.machine [fleet] 1 SEED"""

import pytest

from tests.machine import driver, fleet


@pytest.mark.parametrize("seed", [*range(36), 5302])
def test_a_mission_keeps_the_manuals_promises(tmp_path, seed):
    driver.run(seed, tmp_path, print)


@pytest.mark.parametrize("seed", range(12))
def test_a_shore_ends_with_its_vehicles_map(tmp_path, seed):
    fleet.run(seed, tmp_path, print)
