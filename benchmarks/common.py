"""What the daemon's benchmarks share: the published emulator and the refactorizing baseline."""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sksparse.cholmod import cholesky
from threadpoolctl import threadpool_limits

from tests.daemons import prepare_published
from tests.data import NIDELVA


def timed(function, *arguments, **keywords):
    """The seconds that a call takes."""
    began = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - began


@contextmanager
def published():
    """A scratch folder, and in it the paper's advection-diffusion emulator."""
    if not NIDELVA.is_dir():
        print("skipped: ../shared/data is absent")
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(prepare_published, "ad", Path(folder))
        print(f"prepare: {seconds:.1f} s")
        yield Path(folder), Path(folder, "ad.emu")


def published_path(site, number=0):
    """One of the paper's paths as measurements, with simulated values."""
    rows = np.loadtxt(NIDELVA / "paths.csv", delimiter=",", skiprows=1, dtype=int)
    rng = np.random.default_rng(number)
    return [
        {"cell": [ix, iy], "step": step, "value": site.mean[iy, ix] + 0.3 * rng.normal()}
        for step, ix, iy in dict.fromkeys(map(tuple, rows[rows[:, 0] == number, 1:].tolist()))
    ]


def baseline_seconds(measurements, nugget):
    """The authors' update: factorize the whole posterior precision, and solve once.

    It is timed with the default threads and with one, and the faster median counts.
    """
    prior = sp.load_npz(NIDELVA / "precision_nstat_ad.npz")
    weights = np.zeros(prior.shape[0])
    for item in measurements:
        weights[(item["step"] * 55 + item["cell"][1] + 5) * 60 + item["cell"][0] + 5] = 1 / nugget
    precision = (prior + sp.diags(weights)).tocsc()
    medians = []
    for threads in (None, 1):
        with threadpool_limits(threads):
            medians.append(
                np.median([timed(lambda: cholesky(precision)(weights)) for _ in range(3)])
            )
    print(f"baseline: {1000 * min(medians):.0f} ms")
    return min(medians)


def update_seconds(client, measurement):
    """From sending a measurement to holding its step's new mean and variance."""
    began = time.perf_counter()
    (result,) = client.observe([measurement])["results"]
    client.field(measurement["step"])
    assert result["status"] == "accepted", result
    return time.perf_counter() - began
