"""A client that resends, against a daemon that is killed at random moments."""

import itertools
import threading

import numpy as np

from auvspde_service.client import NoReply


def fly_through_kills(daemon, site, kills, seed, longest_life=0.25):
    """Return every measurement sent. Each seventh is out of range; all were acknowledged."""
    rng, cells = np.random.default_rng(seed), np.argwhere(site.water)[:, ::-1].tolist()
    stream = (
        {
            "id": f"sample-{index}",
            "cell": cells[index // 3 % len(cells)],
            "step": max(index // 60 - (index % 10 == 0), 0),
            "value": -1.0 if index % 7 == 6 else 20 + float(np.sin(index)),
        }
        for index in itertools.count()
    )
    sent, batch = [], []

    def send(client):
        nonlocal batch
        batch = batch or list(itertools.islice(stream, int(rng.integers(1, 6))))
        client.observe(batch)
        sent.extend(batch)
        batch = []

    for _ in range(kills):
        killer = threading.Timer(rng.uniform(0, longest_life), daemon.kill)
        with daemon.client(timeout=0.3) as client:
            killer.start()
            while not killer.finished.is_set():
                try:
                    send(client)
                except NoReply:
                    continue
        killer.join()
        daemon.start()
        with daemon.client() as client:
            acknowledged = sum(item["value"] > 0 for item in sent)
            assert acknowledged <= client.status()["seq"] <= acknowledged + len(batch)
    with daemon.client() as client:
        send(client)
    return sent
