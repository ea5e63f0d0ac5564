"""Reading a simulated log of a million rows against a tenth of it: python -m benchmarks.long_log"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

from tests.daemons import COMMAND


def read(folder, rows):
    """Processor seconds and peak megabytes of `auvspde inspect`."""
    path = Path(folder, "log.csv")
    with path.open("w") as file:
        file.write("time,lat,lon,depth,salinity\n")
        for row in range(rows):
            file.write(
                f"{1.7e9 + row:.1f},{64 + row * 1e-8:.8f},2.0,0.5,{25 + row % 997 / 1e3:.3f}\n"
            )
    with subprocess.Popen([*COMMAND, "inspect", path, "--json"], stdout=subprocess.PIPE) as process:
        assert json.load(process.stdout)["measurements"] == rows
        usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


with tempfile.TemporaryDirectory() as folder:
    # The shortest log measures the start-up, which is left out of the ratio.
    (start_up, _), short, long = (read(folder, rows) for rows in (10, 100_000, 1_000_000))
print(f"time: {long[0]:.1f} s, {(long[0] - start_up) / (short[0] - start_up):.1f} times")
print(f"memory: {long[1]:.0f} MB, {long[1] / short[1]:.2f} times")
