"""A simulated mission on disk: a CSV log, and its truth as a numpy archive."""

import csv
from itertools import repeat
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


def write_mission(
    mission: SimulatedMission, site: Site, log: Path, truth: Path, degrees: bool = False
) -> None:
    # A mean that follows real time was simulated from its first slice on.
    start = START_TIME if site.mean_times is None else float(site.mean_times[0])
    ix, iy = mission.cells.T
    position = {"x": (site.x[ix], ".2f"), "y": (site.y[iy], ".2f")}
    if degrees:
        if (located := site.georeference) is None:
            raise InputError("--degrees needs an emulator with latitudes and longitudes")
        position = {"lat": (located.lat[iy, ix], ".7f"), "lon": (located.lon[iy, ix], ".7f")}
    depths = mission.depths
    if depths is None and site.depth_band is not None:
        # A log for such an emulator should show that it was within the band.
        depths = np.full(len(ix), sum(site.depth_band) / 2)
    columns = {
        # Rounded down, so that no sample moves into the next step.
        "time": (start + np.floor(mission.seconds * 1000) / 1000, ".3f"),
        **position,
        **({} if depths is None else {"depth": (depths, ".6g")}),
        "value": (mission.values, ".7g"),
    }
    texts = (map(format, numbers, repeat(form)) for numbers, form in columns.values())
    with write_atomically(log) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*texts, strict=True))
    with write_atomically(truth) as scratch, scratch.open("wb") as archive:
        maps = mission.truth.astype(np.float32)
        np.savez_compressed(archive, version=TRUTH_VERSION, start=start, truth=maps)


def read_truth(path: Path, site: Site) -> tuple[Floats, float | None]:
    """The true map of each step, and the time of step 0 if the file gives one."""
    arrays = read_arrays(path)
    if (arrays.get("version", np.array(1)) > TRUTH_VERSION).any():
        raise InputError(f"{path} has a newer format than this release reads: upgrade auvspde")
    truth = arrays.get("truth", arrays.get(""))
    if truth is None or truth.shape[1:] != site.map_shape:
        axes = "ny, nx" if site.depths is None else "nz, ny, nx"
        raise InputError(
            f"{path} needs an array 'truth' of [steps, {axes}], with {site.map_shape} cells"
        )
    start = arrays.get("start")
    if start is not None and (start.size != 1 or not np.isfinite(start)):
        raise InputError(f"{path}: 'start' must be one time, in Unix seconds")
    return truth, None if start is None else start.item()
