"""A few runs of the state machine. To rerun one by its seed: python -m tests.machine 1 SEED"""

import pytest

from tests.machine.driver import run


@pytest.mark.parametrize("seed", range(36))
def test_a_mission_keeps_the_manuals_promises(tmp_path, seed):
    run(seed, tmp_path, print)
