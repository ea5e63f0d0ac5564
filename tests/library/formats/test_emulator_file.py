import os
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from auvspde import InputError, Posterior, load_emulator, save_emulator
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.precision_file import read_fitted_precision
from tests.models import Dense, make_emulator, observe_all


@pytest.mark.parametrize("kind", ["matern", "separable"])
def test_a_saved_emulator_comes_back_whole(kind, tmp_path):
    original = replace(make_emulator(kind, covariates=True), provenance={"by": "ø <b>"})
    save_emulator(original, tmp_path / "a.emu")
    loaded, samples = load_emulator(tmp_path / "a.emu"), [(3, 3, 28, 22.0)]
    Dense(original, samples, range(28, 30)).assert_matches(
        observe_all(Posterior(loaded), samples).field(29)
    )
    assert (loaded.provenance, loaded.site.depth_band) == ({"by": "ø <b>"}, (0, 2))
    np.testing.assert_array_equal(loaded.site.georeference.lon, original.site.georeference.lon)
    save_emulator(loaded, tmp_path / "b.emu")
    assert load_emulator(tmp_path / "b.emu").checksum == loaded.checksum


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "not an auvspde emulator"),
        (lambda data: data[:20], "cut short"),
        (lambda data: data[:-1], "bytes of"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "checksum"),
        (lambda data: data[:8] + b"\x04" + data[9:], "upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(change, cause, tmp_path):
    path = tmp_path / "a.emu"
    save_emulator(make_emulator(), path)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        load_emulator(path)


def test_a_stored_precision_that_is_not_positive_definite_is_refused(tmp_path):
    save_emulator(make_emulator(), tmp_path / "a.emu")
    content, _ = EMULATOR_FILE.read(tmp_path / "a.emu")
    matrix = content["dynamics"]["initial_precision"]
    matrix["values"] = np.where(matrix["values"] < 0, 9, 1) * matrix["values"]
    EMULATOR_FILE.write(tmp_path / "a.emu", content)
    with pytest.raises(InputError, match="initial precision is not positive definite"):
        load_emulator(tmp_path / "a.emu")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.emu").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*/a\.emu"):
        save_emulator(make_emulator(), tmp_path / "a.emu")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_fitted_precision_is_read_with_its_buffer_and_land(tmp_path):
    source = make_emulator(land=False)
    files = tmp_path / "Q.npz", tmp_path / "site.npz"
    sp.save_npz(files[0], source.dynamics.precision(5).tocoo())
    np.savez(files[1], x=source.site.x, y=source.site.y, mean=make_emulator().site.mean[0])
    site, _, nodes, *_ = read_fitted_precision(*files, 1, step_seconds=60)[0].values()
    assert (site.window, site.water.sum(), nodes[2, 3]) == (5, 46, (2 + 1) * 10 + 3 + 1)

    with pytest.raises(InputError, match="check the site and the buffer"):
        read_fitted_precision(*files, 2, step_seconds=60)
    with pytest.raises(InputError, match="save_npz"):
        read_fitted_precision(files[1], files[1], 1, step_seconds=60)
    with pytest.raises(InputError, match="lacks x and y and mean"):
        read_fitted_precision(files[0], files[0], 1, step_seconds=60)
    np.savez(files[1], x=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="Python objects"):
        read_fitted_precision(*files, 1, step_seconds=60)


@pytest.mark.parametrize(
    ("depth", "slices", "levels"),
    [
        ([0.5, 2.0], (2,), 2),
        ([0.5, 2.0], (3, 2), 2),
        ([0.5], (1,), 1),
        ([0.5], (3,), None),
        ([0.5, 2.0], (), None),
        ([2.0, 0.5], (2,), None),
        (np.ones((6, 8)), (2,), None),
    ],
)
def test_only_increasing_depths_that_the_mean_has_are_levels(depth, slices, levels, tmp_path):
    source, files = make_emulator(land=False), (tmp_path / "Q.npz", tmp_path / "site.npz")
    sp.save_npz(files[0], source.dynamics.precision(3))
    np.savez(files[1], x=source.site.x, y=source.site.y, mean=np.ones((*slices, 6, 8)), depth=depth)
    parts, remarks = read_fitted_precision(*files, 1, step_seconds=60)
    assert parts["site"].map_shape == ((6, 8) if levels is None else (levels, 6, 8))
    assert len(remarks) == (levels is None)
