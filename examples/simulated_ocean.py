"""Write a NetCDF file of simulated salinity: a river plume in tide, wind and eddies.

    python examples/simulated_ocean.py plume.nc --days 3

None of the models that `auvspde fit` offers made this field. It is a tracer between 0 and 1 that a
changing current carries from a pulsing source, so it is neither Gaussian nor the same in time.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray
from scipy.ndimage import gaussian_filter, map_coordinates

from auvspde import Georeference

WIDTH_METRES, STEP_SECONDS, STEPS_A_DAY = 1600.0, 600.0, 144
SEA_PSU, RIVER_PSU, NOISE_PSU = 32.0, 10.0, 0.1
TIDE_SECONDS = 44_712.0
SUBSTEPS, SPIN_UP_STEPS, MARGIN = 5, 72, 8


def simulate_plume(nx: int, ny: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`[steps, ny, nx]` salinity and the `[2, ny, nx]` mean current in m/s."""
    rng = np.random.default_rng(seed)
    cell, seconds = WIDTH_METRES / nx, STEP_SECONDS / SUBSTEPS
    rows, columns = np.mgrid[: ny + 2 * MARGIN, : nx + 2 * MARGIN].astype(float)
    east, north = (columns - MARGIN) * cell - 450, (rows - MARGIN) * cell + 30
    mouth = np.exp(-((east / 110) ** 2) - (north / 90) ** 2)
    offshore = np.maximum(north, 0)
    jet = -18 * np.tanh((east - 0.3 * offshore) / (140 + 0.3 * offshore))

    def swirl() -> np.ndarray:
        field = gaussian_filter(rng.standard_normal(rows.shape), 130 / cell, mode="wrap")
        return field / field.std()

    def drift(state, fresh, memory_seconds):
        kept = np.exp(-seconds / memory_seconds)
        return kept * state + np.sqrt(1 - kept**2) * fresh

    river, eddies, weather = np.zeros(rows.shape), swirl(), rng.standard_normal(3)
    frames, current = [], np.zeros((2, *rows.shape))
    for substep in range(-SPIN_UP_STEPS * SUBSTEPS, steps * SUBSTEPS):
        eddies = drift(eddies, swirl(), 5400)
        weather = drift(weather, rng.standard_normal(3), np.array([14_400, 14_400, 2400]))
        tide = np.sin(2 * np.pi * substep * seconds / TIDE_SECONDS)
        along_y, along_x = np.gradient(jet + 4.5 * eddies, cell)
        u = along_y + 0.02 + 0.035 * tide + 0.02 * weather[0]
        v = -along_x + 0.04 + 0.012 * weather[1]
        origins = [rows - v * seconds / cell, columns - u * seconds / cell]
        river = gaussian_filter(map_coordinates(river, origins, order=1), 14 / cell)
        discharge = np.exp(0.6 * weather[2] - 0.5 * tide) / 900
        river = 1 - (1 - river * np.exp(-seconds / 20_000)) * np.exp(-seconds * discharge * mouth)
        if substep >= 0 and substep % SUBSTEPS == 0:
            frames.append(river)
            current += np.array([u, v]) / steps
    inside = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))
    salinity = SEA_PSU - (SEA_PSU - RIVER_PSU) * np.array(frames)[inside]
    return salinity + NOISE_PSU * rng.standard_normal(salinity.shape), current[inside]


def write_plume(path: Path, nx: int, ny: int, steps: int, seed: int) -> None:
    salinity, current = simulate_plume(nx, ny, steps, seed)
    x, y = np.arange(nx) * WIDTH_METRES / nx, np.arange(ny) * WIDTH_METRES / nx
    located = Georeference.rotated(64.0, 2.0, 0.0, x, y)

    def variable(dims, values, standard_name, units):
        return dims, values, {"standard_name": standard_name, "units": units}

    plane = ("y", "x")
    xarray.Dataset(
        {
            "salinity": variable(
                ("time", *plane), salinity.astype("f4"), "sea_water_salinity", "1"
            ),
            "u": variable(plane, current[0], "sea_water_x_velocity", "m/s"),
            "v": variable(plane, current[1], "sea_water_y_velocity", "m/s"),
        },
        {
            "time": variable(
                "time", STEP_SECONDS * np.arange(steps), "time", "seconds since 2026-01-01"
            ),
            "x": variable("x", x, "projection_x_coordinate", "m"),
            "y": variable("y", y, "projection_y_coordinate", "m"),
            "lat": variable(plane, located.lat, "latitude", "degrees_north"),
            "lon": variable(plane, located.lon, "longitude", "degrees_east"),
        },
        {"title": "A simulated river plume", "Conventions": "CF-1.8"},
    ).to_netcdf(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a simulated river plume as NetCDF.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--days", type=float, default=2)
    parser.add_argument("--cells", type=int, nargs=2, default=(50, 45), metavar=("NX", "NY"))
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    write_plume(given.output, *given.cells, round(given.days * STEPS_A_DAY), given.seed)
