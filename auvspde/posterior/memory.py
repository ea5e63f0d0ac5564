"""How the `sweep` engine shares out its memory, and the one kind of cache that it keeps."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from auvspde.emulator.emulator import Emulator
from auvspde.posterior.observations import Key

K = TypeVar("K")
V = TypeVar("V")

# Work that can be done in runs takes this share for one array, and so do the prior's columns.
WORKING_SHARE = 1 / 20
STATE_SHARE = 1 - 3 * WORKING_SHARE
# Compressing holds two older anchors, its result, and the belief that it starts from. That one
# is due at DUE footprints, and its last step's observations may take it to MOST.
DUE_FOOTPRINTS, MOST_FOOTPRINTS = 1.2, 1.5
PEAK_FOOTPRINTS = 3 + MOST_FOOTPRINTS
_OBSERVATION_BYTES = 2500


class Size(NamedTuple):
    """Of a factor U."""

    patterns: int
    rank: int

    def plus(self, keys: list[Key]) -> "Size":
        """Updating adds a pattern for each cell-step, and a column for each observation."""
        return Size(self.patterns + len({key[:2] for key in keys}), self.rank + len(keys))

    def footprint(self, emulator: Emulator) -> int:
        """The bytes of its core and basis, with their share of the work that is done on them."""
        core = emulator.site.levels * self.patterns * self.rank
        basis = emulator.dynamics.size * self.patterns
        return 8 * (core + 2 * basis + self.patterns**2 + self.rank**2 // 2)


def reserve(emulator: Emulator, ahead: int, observations: int) -> float:
    """The bytes that do not grow with U: maps, the prior's caches and the samples."""
    maps = (3 * ahead + 10) * emulator.site.wet_levels.size
    tail_cores = 0 if emulator.tail is None else 6 * emulator.tail.rank**2
    values = maps + tail_cores + 64 * emulator.dynamics.size
    return 8 * values + _OBSERVATION_BYTES * observations


class Recent(dict[K, V]):
    """The `most` results that were used last. A key names all that its result depends on."""

    def __init__(self, most: int) -> None:
        self._most = most

    def of(self, key: K, make: Callable[[], V]) -> V:
        """Room is made first, so that a stale result and its successor are never held together."""
        if key not in self and len(self) >= self._most:
            del self[next(iter(self))]
        self[key] = self.pop(key) if key in self else make()
        return self[key]
