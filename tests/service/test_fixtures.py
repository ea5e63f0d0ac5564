"""Files that released versions wrote. They are never regenerated."""

import shutil

import pytest

from auvspde import Posterior, load_emulator
from auvspde.fitting.checkpoint import Checkpoint
from auvspde.formats.description import read_description
from auvspde.formats.simulated import read_truth
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.storage.recovery import StoredMission
from tests.data import ROOT
from tests.models import Dense, observe_all
from tests.stores import open_store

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
    store = open_store(tmp_path, emulator, MissionSettings(engine=engine, sensor_sd=0.2))
    mission = store.mission.first
    assert (mission.accepted, mission.rejections["on_land"], mission.time_of(0)) == (
        accepted,
        1,
        1000,
    )
    assert store.mission.admit({"id": "m0", "cell": [1, 1], "step": 0, "value": 21.0}) is None
    dense = Dense(emulator, SAMPLES[:accepted], mission.posterior.steps, 0.2)
    for step in mission.posterior.steps:
        dense.assert_matches(mission.posterior.field(step))
    store.close()


@pytest.mark.parametrize("readable", [1.0, 0.5, 0.0])
def test_a_version_1_checkpoint_keeps_its_ids_whatever_is_left_of_its_journal(readable, tmp_path):
    shutil.copy(V1 / "sweep" / "checkpoint", tmp_path)
    whole = (V1 / "sweep" / "journal").read_bytes()
    (tmp_path / "journal").write_bytes(whole[: int(readable * len(whole))].ljust(len(whole), b"\0"))
    emulator = load_emulator(V1 / "transport.emu")
    records = StoredMission(V1 / "sweep", emulator).records()
    admitted = [record for record in records if getattr(record, "place", None)]
    sent = [record.measurement.model_dump() | {"id": record.id} for record in admitted]
    assert len(sent) == len(SAMPLES)
    for _ in range(2):
        store = open_store(tmp_path, emulator, MissionSettings(sensor_sd=0.2))
        mission = store.mission
        assert (mission.samples.seq, mission.timekeeper.resets.count) == (len(SAMPLES), 0)
        assert [mission.admit(measurement) for measurement in sent] == [None] * len(sent)
        other = mission.admit(sent[-1] | {"value": 30.0})
        assert other.refused[0] == "id_reused" if readable == 1 else other is None
        # The second time round, the checkpoint is in today's format.
        store.apply(mission.admit({}))
        store.close()


def test_version_1_truths_and_unfinished_fits_open():
    truth, start = read_truth(V1 / "mission.truth.npz", load_emulator(V1 / "separable.emu").site)
    assert (truth[1, 2, 3], start) == pytest.approx((19.038406, 1_767_225_600))
    saved = Checkpoint.load(V1 / "unfinished.emu.fit")
    assert (saved.stage, saved.iteration, saved.vector) == (1, 2, [0.5, -1.25])


@pytest.mark.parametrize(("engine", "accepted"), [("sweep", 7), ("cholesky", 5)])
@pytest.mark.parametrize(
    ("version", "kept"), [(at, kept) for at in ("v2", "v3") for kept in ("journal", "checkpoint")]
)
def test_later_journals_and_checkpoints_open_whole(engine, accepted, version, kept, tmp_path):
    folder, depths = V1.with_name("v2"), [0.6, 1.0, 1.8, 0.0, 1.2, 3.0, 0.7]
    shutil.copy(V1.with_name(version) / engine / kept, tmp_path)
    emulator = load_emulator(folder / "levels.emu")
    store = open_store(
        tmp_path, emulator, MissionSettings(engine=engine, sensor_sd=0.2, start=1000)
    )
    assert store.mission.first.accepted - store.mission.first.withdrawn == accepted
    posterior = store.mission.first.posterior
    samples = [(*sample, depth) for sample, depth in zip(SAMPLES, depths, strict=True)]
    dense = Dense(emulator, samples[:accepted], posterior.steps, 0.2)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))
    if engine == "sweep":
        field = posterior.field(7)
        scale = field.variance_scale * field.level_scales[0]
        found = field.mean[0, 1, 3], field.variance[0, 1, 3] / scale
        assert found == pytest.approx((19.851860140, 4.878030145))
    store.close()


def test_a_version_3_emulator_still_has_no_mean_or_scale():
    emulator = load_emulator(V1.with_name("v3") / "area.emu")
    assert (emulator.has_mean, emulator.has_scale) == (False, False)
    assert emulator.site.locate(lat=60.0, lon=5.0) == (0, 0)


def test_a_version_2_description_opens():
    site = read_description(V1.with_name("v2") / "levels.toml")["site"]
    assert site.mean[:, 3, 4].tolist() == [22, 25, 28, 31, 32.5]
