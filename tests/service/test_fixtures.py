"""Files that released versions wrote. They are never regenerated."""

import shutil

import pytest

from auvspde import Posterior, load_emulator
from auvspde.fitting.checkpoint import Checkpoint
from auvspde.formats.simulated import read_truth
from auvspde_service.mission.store import Store
from auvspde_service.settings import MissionSettings
from tests.data import ROOT
from tests.models import Dense, observe_all

V1 = ROOT / "tests" / "fixtures" / "v1"
SAMPLES = [(1, 1, 0, 21.0), (1, 1, 0, 21.5), (3, 2, 1, 19.0), (3, 0, 3, 20.5), (1, 2, 2, 22.0)]
SAMPLES += [(2, 2, 5, 18.0), (1, 1, 6, 20.0)]
# By dense algebra, at cell [3, 1] and step 7.
EXPECTED = {"transport": (21.847802033, 0.507340476), "separable": (19.972753577, 0.702686426)}


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_emulators_give_the_same_posterior(name):
    posterior = Posterior(load_emulator(V1 / f"{name}.emu"), sensor_sd=0.2, calibrate=False)
    field = observe_all(posterior, SAMPLES).field(7)
    assert (field.mean[1, 3], field.variance[1, 3]) == pytest.approx(EXPECTED[name])


@pytest.mark.parametrize(("engine", "accepted"), [("sweep", 7), ("cholesky", 5)])
@pytest.mark.parametrize("kept", ["journal", "checkpoint"])
def test_version_1_journals_and_checkpoints_each_open_whole(engine, accepted, kept, tmp_path):
    shutil.copy(V1 / engine / kept, tmp_path)
    emulator = load_emulator(V1 / "transport.emu")
    store = Store(tmp_path, emulator, MissionSettings(engine=engine, sensor_sd=0.2))
    mission = store.mission
    assert (mission.accepted, mission.rejections["on_land"], mission.time_of(0)) == (
        accepted,
        1,
        1000,
    )
    assert mission.admit({"id": "m0", "cell": [1, 1], "step": 0, "value": 21.0}) is None
    dense = Dense(emulator, SAMPLES[:accepted], mission.posterior.steps, 0.2)
    for step in mission.posterior.steps:
        dense.assert_matches(mission.posterior.field(step))
    store.close()


def test_version_1_truths_and_unfinished_fits_open():
    truth, start = read_truth(V1 / "mission.truth.npz", load_emulator(V1 / "separable.emu").site)
    assert (truth[1, 2, 3], start) == pytest.approx((19.038406, 1_767_225_600))
    saved = Checkpoint.load(V1 / "unfinished.emu.fit")
    assert (saved.stage, saved.iteration, saved.vector) == (1, 2, [0.5, -1.25])
