from dataclasses import replace

import pytest

from auvspde.formats.logs import open_log
from auvspde.formats.simulated import write_mission
from auvspde.simulation import simulate_mission
from tests.models import make_emulator


@pytest.mark.parametrize(("band", "depth"), [((1.0, 4.0), 2.5), (None, None)])
def test_a_mission_in_one_layer_is_flown_in_the_middle_of_its_band(tmp_path, band, depth):
    emulator = make_emulator()
    site, mission = replace(emulator.site, depth_band=band), simulate_mission(emulator, 0)
    write_mission(mission, site, tmp_path / "log.csv", tmp_path / "truth.npz")
    log = open_log(tmp_path / "log.csv")
    assert {at.depth for at in log} == {depth} and log.has_depth == (band is not None)
