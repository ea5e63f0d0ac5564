import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

from auvspde import Posterior, Refused
from auvspde.work import finish
from tests.models import EXACT, make_emulator, observe_all, random_samples

STEPS, MEMORY_BYTES = 14, 5e6


@pytest.fixture(scope="module")
def emulator():
    """One that has been used, since it makes its solvers then, and they are not the posterior's."""
    emulator = make_emulator(nx=18, ny=14, depths=tuple(np.arange(8) / 2), bias=True)
    fly(emulator, [(5, 5, STEPS, 20.0, 0.0)], np.inf)
    return emulator


@pytest.fixture(scope="module")
def samples(emulator):
    return random_samples(emulator, np.repeat(range(STEPS), 14), np.random.default_rng(0))


def fly(emulator, samples, memory_bytes):
    """As a daemon does, which is asked for every map at each step."""
    posterior = Posterior(emulator, memory_bytes=memory_bytes, calibrate=False)
    upkeep = posterior.upkeep
    upkeep.defer_compression()
    for step in sorted({sample[2] for sample in samples}):
        observe_all(posterior, [sample for sample in samples if sample[2] == step])
        finish(upkeep.next_step((5, 5)))
        for asked in posterior.steps:
            with suppress(Refused):
                posterior.field(asked)
        finish(upkeep.compression())
    return posterior


def with_peak(*arguments):
    tracemalloc.start()
    try:
        return fly(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_it_keeps_within_its_memory_by_forgetting(emulator, samples):
    free, free_peak = with_peak(emulator, samples, np.inf)
    capped, peak = with_peak(emulator, samples, MEMORY_BYTES)
    assert MEMORY_BYTES / 2 < peak <= MEMORY_BYTES < free_peak
    assert (capped.upkeep.is_exact, capped.upkeep.memory_share) == (False, 1)
    wet = emulator.site.wet
    assert (capped.field().variance[wet] >= (1 - EXACT) * free.field().variance[wet]).all()


def test_the_share_says_how_much_memory_keeps_it_exact(emulator, samples):
    def flown(memory_bytes):
        posterior = Posterior(emulator, memory_bytes=memory_bytes)
        shares = [observe_all(posterior, [sample]).upkeep.memory_share for sample in samples]
        return max(shares) * memory_bytes, posterior.upkeep.is_exact

    needed, _ = flown(1e9)
    assert flown(needed)[1]
    assert not flown(needed / 2)[1]
