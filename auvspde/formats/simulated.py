"""A simulated mission on disk: a CSV log, and its truth as a numpy archive."""

import csv
from pathlib import Path

import numpy as np

from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.formats.files import write_atomically
from auvspde.formats.numpy_files import read_arrays
from auvspde.simulation.mission import SimulatedMission
from auvspde.types import Floats

TRUTH_VERSION = 1
# Simulated missions begin at 2026-01-01T00:00:00Z.
START_TIME = 1_767_225_600.0


def write_mission(mission: SimulatedMission, site: Site, log: Path, truth: Path) -> None:
    ix, iy = mission.cells.T
    with write_atomically(log) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "x", "y", "value"])
        # Rounded down, so that no sample moves into the next step.
        times = START_TIME + np.floor(mission.seconds * 1000) / 1000
        for time, x, y, value in zip(times, site.x[ix], site.y[iy], mission.values, strict=True):
            writer.writerow([f"{time:.3f}", f"{x:.2f}", f"{y:.2f}", f"{value:.7g}"])
    with write_atomically(truth) as scratch, scratch.open("wb") as archive:
        maps = mission.truth.astype(np.float32)
        np.savez_compressed(archive, version=TRUTH_VERSION, start=START_TIME, truth=maps)


def read_truth(path: Path, site: Site) -> tuple[Floats, float | None]:
    """`[steps, ny, nx]` true values, and the time of step 0 if the file gives one."""
    arrays = read_arrays(path)
    if (arrays.get("version", np.array(1)) > TRUTH_VERSION).any():
        raise InputError(f"{path} has a newer format than this release reads: upgrade auvspde")
    truth = arrays.get("truth", arrays.get(""))
    if truth is None or truth.shape[1:] != site.shape:
        raise InputError(
            f"{path} needs an array 'truth' of [steps, ny, nx], with {site.shape} cells"
        )
    start = arrays.get("start")
    if start is not None and (start.size != 1 or not np.isfinite(start)):
        raise InputError(f"{path}: 'start' must be one time, in Unix seconds")
    return truth, None if start is None else start.item()
