"""One update on each engine against a refactorization: python -m benchmarks.update"""

import time

import numpy as np

from auvspde import load_emulator
from auvspde_service.client import Subscriber
from benchmarks.common import baseline_seconds, published, published_path, update_seconds
from tests.daemons import Daemon

with published() as (folder, path):
    emulator = load_emulator(path)
    measurements = published_path(emulator.site)
    baseline = baseline_seconds(measurements, emulator.nugget)
    for engine in ("sweep", "cholesky"):
        began = time.perf_counter()
        with (
            Daemon(path, folder / engine, "--engine", engine) as daemon,
            daemon.client() as client,
            Subscriber(daemon.publish),
        ):
            client.status()
            start = time.perf_counter() - began
            seconds = [update_seconds(client, item) for item in measurements]
            median, mean = np.median(seconds), np.mean(seconds)
            print(
                f"{engine}: median {1000 * median:.2f} ms ({baseline / median:.0f} times faster), "
                f"mean {1000 * mean:.2f} ms ({baseline / mean:.0f} times), "
                f"peak {daemon.memory_mb('VmHWM'):.0f} MB, first answer after {start:.2f} s"
            )
