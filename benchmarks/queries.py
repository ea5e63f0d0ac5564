"""Planner queries in mid-mission against a refactorization: python -m benchmarks.queries"""

import threading
import time

import numpy as np

from auvspde import load_emulator
from benchmarks.common import baseline_seconds, published, published_path, timed
from tests.daemons import Daemon

HEADINGS = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]


def candidates(now):
    cells = [[{"cell": [4 + 6 * i, 2 + 5 * j], "step": now}] for i in range(8) for j in range(8)]
    paths = [
        [{"cell": [25 + n * dx, 22 + n * dy], "step": now + n // 5} for n in range(1, 9)]
        for dx, dy in HEADINGS
    ]
    return {"64 cells": cells, "8 paths of 8": paths}


def acknowledgements(daemon, now):
    """Seconds to acknowledge new cells while another client keeps scoring."""
    done = threading.Event()

    def keep_scoring():
        with daemon.client() as planner:
            while not done.is_set():
                planner.score(candidates(now)["64 cells"], "eibv", now + 1, 20.0)

    thread = threading.Thread(target=keep_scoring)
    thread.start()
    seconds = []
    with daemon.client() as client:
        for ix in range(30):
            time.sleep(0.1)
            seconds.append(timed(client.observe, [{"cell": [ix, 1], "step": now, "value": 20.0}]))
    done.set()
    thread.join()
    return seconds


with published() as (folder, path):
    emulator = load_emulator(path)
    flown = published_path(emulator.site)
    baseline = baseline_seconds(flown, emulator.nugget)
    flown += [item | {"step": item["step"] + 10} for item in published_path(emulator.site, 1)]
    for engine, now in (("sweep", 5), ("sweep", 15), ("cholesky", 5)):
        with Daemon(path, folder / f"{engine}{now}", "--engine", engine) as daemon:
            print(f"{engine} at step {now}")
            with daemon.client() as client:
                client.observe(item for item in flown if item["step"] <= now)
                for name, places in candidates(now).items():
                    for criterion in ("variance_reduction", "eibv"):
                        arguments = places, criterion, now + 1, 20.0
                        median = np.median([timed(client.score, *arguments) for _ in range(5)])
                        share = median / baseline
                        print(
                            f"  {name}, {criterion}: {1000 * median:.0f} ms, {share:.2f} baselines"
                        )
                print(f"  100 samples: {timed(client.sample, 100) / baseline:.2f} baselines")
            waits = 1000 * np.array(acknowledgements(daemon, now))
            print(f"  acknowledged in: median {np.median(waits):.0f} ms, most {waits.max():.0f}")
