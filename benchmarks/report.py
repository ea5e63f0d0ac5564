"""What a real mission's report costs: python -m benchmarks.report

The long log is the Douro's, flown ten times over.
"""

import os
import subprocess
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import common
from tests.daemons import COMMAND
from tests.data import DATA

LOG, LAPS = DATA / "missions" / "douro_20170423.csv", 10


def cost(*arguments):
    """Processor seconds and peak megabytes of one command."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **quiet) as run:
        _, status, usage = os.wait4(run.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def repeated(path):
    header, rows = LOG.read_text().partition("\n")[0], np.loadtxt(LOG, delimiter=",", skiprows=1)
    shift = np.eye(rows.shape[1])[0] * (np.ptp(rows[:, 0]) + 1)
    laps = np.vstack([rows + lap * shift for lap in range(LAPS)])
    np.savetxt(path, laps, "%.7f", ",", header=header, comments="")
    return path


with common.scratch() as folder:
    # In a process of its own, since a child's peak memory is at least its parent's.
    with ProcessPoolExecutor(1) as other_process:
        baseline = other_process.submit(common.baseline_seconds, [], 1.0).result()
    for name, arguments in {
        "prepare": ("prepare", "--area", LOG, "-o", folder / "area.emu"),
        "report": ("report", LOG, "-o", folder / "page.html"),
        "ten times as long": ("report", repeated(folder / "long.csv"), "-o", folder / "long.html"),
    }.items():
        seconds, megabytes = cost(*arguments)
        print(f"{name}: {seconds:.1f} s, {seconds / baseline:.1f} baselines, {megabytes:.0f} MB")
