"""A simulated glider's two days within a cap on memory: python -m benchmarks.glider [MB]

One daemon maps two variables on 20 levels. It flies, rebuilds, and is killed and restarted.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.daemons import Daemon, run

START, HOURS, STEP_SECONDS, SAMPLE_SECONDS, BATCH = 1.7e9, 48, 1800, 30, 20
SOUTH, NORTH, WEST, EAST, DEPTH = 63.0, 63.1, 7.0, 7.25, 200
DIVE_SECONDS = 2400
# Each variable's value at the surface, and its change down to DEPTH.
PROFILES = {"salinity": (33.0, 2.0), "temperature": (14.0, -7.0)}


def prepared(folder, variable):
    corners = [[WEST, SOUTH], [EAST, SOUTH], [EAST, NORTH], [WEST, NORTH], [WEST, SOUTH]]
    area, path = folder / "area.geojson", folder / f"{variable}.emu"
    area.write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    sizes = "--levels", 20, "--max-depth", DEPTH, "--step-seconds", STEP_SECONDS
    run("prepare", "--area", area, "--variable", variable, *sizes, "-o", path)
    return path


def zigzag(phase):
    """From 0 to 1 and back, as `phase` goes from 0 to 1."""
    return 1 - abs(1 - 2 * (phase % 1))


def measurements():
    """Five crossings of the area at about 0.3 m/s, diving all the while."""
    rng = np.random.default_rng(0)
    for seconds in range(0, 3600 * HOURS, SAMPLE_SECONDS):
        flown = seconds / (3600 * HOURS)
        east, north = 0.05 + 0.9 * zigzag(2.5 * flown), 0.05 + 0.9 * flown
        down = zigzag(seconds / DIVE_SECONDS)
        place = {"lat": SOUTH + north * (NORTH - SOUTH), "lon": WEST + east * (EAST - WEST)}
        place |= {"depth": DEPTH * down, "time": START + seconds}
        for variable, (surface, change) in PROFILES.items():
            shape = down**0.5 + 0.1 * np.sin(6 * east + 4 * flown) + 0.005 * rng.normal()
            yield place | {"variable": variable, "value": surface + change * shape}


def report(part, daemon, client):
    healths = [client.request("status", variable=name)["health"] for name in PROFILES]
    print(
        f"{part}: peak {daemon.memory_mb('VmHWM'):.0f} MB, "
        f"{'exact' if all(health['exact'] for health in healths) else 'not exact'}, "
        f"share {max(health['memory_share'] for health in healths):.2f}, "
        f"{daemon.processor_seconds():.0f} s of processor time since its start",
        flush=True,
    )


def main(folder, memory_mb=250):
    first, second = (prepared(folder, variable) for variable in PROFILES)
    rows = list(measurements())
    with Daemon(first, folder / "state", second, "--memory-mb", memory_mb) as daemon:
        with daemon.client(timeout=1800) as client:
            report("start", daemon, client)
            for index in range(0, len(rows), BATCH):
                results = client.observe(rows[index : index + BATCH], field=True)["results"]
                assert all(result["status"] == "accepted" for result in results), results
            report("flight", daemon, client)
            client.withdraw(first_time=START + 3600, last_time=START + 7200, rebuild=True)
            report("rebuild", daemon, client)
        daemon.kill()
        daemon.start()
        with daemon.client(timeout=1800) as client:
            client.field()
            report("restart", daemon, client)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
