import json
import re

import numpy as np
import pytest
from scipy.stats import norm

from auvspde import InputError
from auvspde.formats.logs import LogOptions
from auvspde.formats.simulated import START_TIME
from auvspde_service.mission.samples import COLUMNS
from auvspde_service.replay.recording import open_recording
from auvspde_service.replay.scores import Scorecard
from tests import imc
from tests.daemons import outcome, run, run_json
from tests.data import ROOT
from tests.models import Dense, make_emulator, water_cells

SAMPLES = [(3, 3, 0, 21.0), (3, 3, 0, 22.0), (4, 3, 0, 19.0), (4, 3, 1, 20.0), (5, 4, 1, 18.5)]


@pytest.fixture
def log(tmp_path):
    rows = [f"{step},{ix},{iy},{value}" for ix, iy, step, value in [*SAMPLES, (2, 1, 1, 20.0)]]
    (tmp_path / "log.csv").write_text("\n".join(["step,ix,iy,value", *rows, "1,5,4,oops", ""]))
    return tmp_path / "log.csv"


def test_each_cell_step_is_scored_once_as_dense_algebra_predicts_it(log, small_emu):
    emulator = make_emulator()
    errors, variances, prior_errors = [], [], []
    for first, average in ((0, 21.5), (2, 19.0), (3, 20.0), (4, 18.5)):
        dense = Dense(emulator, SAMPLES[:first], range(2))
        (at,) = dense.index([SAMPLES[first]])
        errors.append(average - dense.mean[at])
        variances.append(dense.covariance[at, at] + emulator.nugget)
        prior_errors.append(average - emulator.site.mean[0, SAMPLES[first][1], SAMPLES[first][0]])
    result = run_json("replay", log, "--emulator", small_emu, "--no-calibrate")
    assert (result["read"], result["accepted"]) == (7, 5)
    assert result["rejected"] == {"on_land": 1, "bad_row": 1}
    scores, z = result["scores"], np.array(errors) / np.sqrt(variances)
    assert scores["rmse"] == pytest.approx(np.linalg.norm(errors) / 2)
    assert scores["prior_rmse"] == pytest.approx(np.linalg.norm(prior_errors) / 2)
    persistence = [prior_errors[0], 19 - 21.5, 20 - 19, 18.5 - 20]
    assert scores["persistence_rmse"] == pytest.approx(np.linalg.norm(persistence) / 2)
    assert scores["coverage95"] == np.mean(abs(z) < 1.96)
    shape = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    assert scores["crps"] == pytest.approx(np.mean(np.sqrt(variances) * shape))
    assert result["sensor_sd_estimate"] == pytest.approx(np.std([21, 22], ddof=1))


def test_the_predicted_change_with_depth_is_not_taken_for_sensor_noise():
    expected, noise = np.array([20.0, 23.0, 21.0]), np.array([0.1, -0.2, 0.4])
    samples = np.zeros(3, COLUMNS)
    samples["value"] = expected + noise
    predicted = np.array([[0, expected[:count].mean(), 1, 1] for count in (1, 2, 3)])
    card = Scorecard(make_emulator(), samples, predicted)
    assert card.sensor_sd() == pytest.approx(noise.std(ddof=1))


def test_a_truth_scores_the_cells_that_were_not_measured(log, small_emu, tmp_path):
    emulator, truth = make_emulator(), np.random.default_rng(0).normal(20, 1, (2, 6, 8))
    np.save(tmp_path / "truth.npy", truth)
    measured = {sample[:3] for sample in SAMPLES}
    places = [(*c, t) for c in water_cells(emulator) for t in (0, 1) if (*c, t) not in measured]
    dense = Dense(emulator, SAMPLES, range(2))
    errors = [truth[t, iy, ix] for ix, iy, t in places] - dense.mean[dense.index(places)]
    result = run_json("replay", log, "--emulator", small_emu, "--truth", tmp_path / "truth.npy")
    assert result["truth_scores"]["cell_steps"] == len(places)
    assert result["truth_scores"]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_simulated_mission_replays_alike_at_any_speed_and_from_its_state(small_emu, tmp_path):
    log, state = tmp_path / "mission.csv", tmp_path / "state"
    flags = "--steps", 12, "--sample-seconds", 3, "--sensor-sd", 0.2
    run("simulate", small_emu, "-o", log, *flags)
    common = "--emulator", small_emu, "--truth", tmp_path / "mission.truth.npz"
    full = run_json("replay", log, *common, "--state", state, "--sensor-sd", 0.2)
    assert (full["accepted"], full["rejected"]) == (240, {})
    assert full["sensor_sd_estimate"] == pytest.approx(0.2, rel=0.15)
    assert full["truth_scores"]["cell_steps"] == 12 * 46 - full["cell_steps"]
    assert full["truth_scores"]["rmse"] < full["truth_scores"]["prior_rmse"]
    paced = run_json("replay", log, *common, "--speed", 2000, "--sensor-sd", 0.2)
    for other in (paced, run_json("replay", state, *common)):
        assert other["scores"] == pytest.approx(full["scores"])
        assert other["truth_scores"] == pytest.approx(full["truth_scores"])


def test_a_journal_that_lacks_records_is_not_rerun_in_silence(log, small_emu, serve):
    daemon = serve()
    with daemon.client() as client:
        client.observe([{"cell": [3, 3], "step": 0, "value": 21.0}])
        (daemon.state / "journal").unlink()
        client.observe([{"cell": [4, 3], "step": 0, "value": 21.0}])
    daemon.stop()
    for command in (["replay"], ["export", "-o", log.with_suffix(".nc")]):
        said = run(*command, daemon.state, "--emulator", small_emu).stderr
        assert "at least 2 of its records are missing" in said


def test_a_running_daemon_takes_a_log_only_once(log, small_emu, serve):
    arguments = "replay", log, "--emulator", small_emu, "--requests", serve().requests
    assert run_json(*arguments)["accepted"] == 5
    again = run(*arguments)
    assert "has these measurements already" in again.stderr and "line 8" in again.stderr
    assert "auvspde serve" in run(*arguments, "--engine", "cholesky", ok=False).stderr


def fails(*arguments):
    done = outcome(*arguments)
    assert done.returncode == 1, done.stderr
    return done


def test_a_track_far_from_the_grid_is_told_so(small_emu, tmp_path):
    (tmp_path / "far.csv").write_text(f"time,lat,lon,salinity\n{START_TIME},59.0,5.0,20\n")
    done = fails("replay", tmp_path / "far.csv", "--emulator", small_emu, "--json")
    assert "the track lies about 111." in done.stderr and "probably" not in done.stderr
    assert json.loads(done.stdout)["rejected"] == {"off_grid": 1}


def test_an_export_of_nothing_fails_and_names_swapped_columns_and_the_depth(small_emu, tmp_path):
    site, log = make_emulator().site, tmp_path / "log.csv"
    lat, lon = site.georeference.lat[3, 4], site.georeference.lon[3, 4]
    log.write_text(f"time,lat,lon,salinity,vehicle_depth_raw\n{START_TIME},{lon},{lat},20,1\n")
    done = fails("export", log, "--emulator", small_emu, "-o", tmp_path / "a.nc")
    first, *_, last = done.stderr.splitlines()
    assert "log.csv" in first and "latitude and longitude are probably swapped" in last
    assert re.search("warning: no depth .* vehicle_depth_raw.* --column depth=", done.stderr)


@pytest.mark.parametrize(
    "options", [LogOptions("temperature"), LogOptions(columns={"value": "temp"})]
)
def test_temperature_is_not_taken_for_salinity(options, tmp_path):
    (tmp_path / "log.csv").write_text("step,ix,iy,salinity,temp\n0,3,3,20,8\n")
    with pytest.raises(InputError, match="but the emulator maps salinity"):
        open_recording([tmp_path / "log.csv"], [make_emulator()], options)


def test_a_day_of_dune_logs_is_one_mission(small_emu, tmp_path):
    located = make_emulator().site.georeference
    here = located.lat[3, 4], located.lon[3, 4]
    for name, start, ctd in (("day/b", 1000, 40), ("day/a", 1060, 41), ("later", 1120, 39)):
        (tmp_path / name).mkdir(parents=True)
        dive = (imc.salinity(t, 20, ctd) + imc.state(t, here, 0, 0, 1) for t in (start, start + 1))
        (tmp_path / name / "Data.lsf").write_bytes(b"".join(dive))
    sources = tmp_path / "later", tmp_path / "day", "--emulator", small_emu
    result = run_json("replay", *sources, "--state", tmp_path / "state")
    assert (result["accepted"], result["cell_steps"]) == (6, 3)
    again = "replay", tmp_path / "state", "--emulator", small_emu, "--state", "state"
    assert "would destroy" in run(*again, cwd=tmp_path, ok=False).stderr


def test_the_shipped_missions_replay_on_the_example_emulator(tmp_path):
    run("prepare", ROOT / "examples" / "fjord.toml", "-o", tmp_path / "fjord.emu")
    truths = sorted((ROOT / "replay_logs").glob("*.truth.npz"))
    assert len(truths) == 3
    for truth in truths:
        log = truth.with_name(truth.name.replace("truth.npz", "csv"))
        result = run_json("replay", log, "--emulator", tmp_path / "fjord.emu", "--truth", truth)
        assert result["accepted"] == result["read"] == len(log.read_text().splitlines()) - 1
        assert result["scores"]["rmse"] < result["scores"]["prior_rmse"]
