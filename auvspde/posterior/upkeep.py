"""What a daemon does with a posterior between requests, and how it minds the memory."""

from collections.abc import Sequence
from contextlib import suppress

from auvspde.emulator.site import Site
from auvspde.errors import Refused
from auvspde.posterior.averages import Averages
from auvspde.posterior.engine import Engine
from auvspde.posterior.observations import Key
from auvspde.posterior.places import locate
from auvspde.posterior.sweep import SweepEngine
from auvspde.work import Work


class Upkeep:
    """Its work can be paused or dropped, and changes no result.

    A `cell` is the `(ix, iy)` of the vehicle's last sample, if there is one.
    """

    def __init__(self, site: Site, engine: Engine, sweep: SweepEngine, averages: Averages) -> None:
        self._site, self._averages = site, averages
        self._engine, self._filter = engine, sweep

    @property
    def is_behind(self) -> bool:
        """Whether a past step has changed, so that `catch_up` has work to do."""
        return self._averages.first_outdated() is not None

    @property
    def is_compression_due(self) -> bool:
        return self._filter.is_compression_due

    @property
    def memory_share(self) -> float:
        """The share of `memory_bytes` that the posterior needs. At 1, it forgets to fit."""
        return self._filter.memory_share

    @property
    def is_exact(self) -> bool:
        """False once it has had to forget something to fit in `memory_bytes`."""
        return self._filter.is_exact

    @property
    def spare_observations(self) -> int:
        """So many more are sure not to be refused as `window_full`."""
        return self._averages.spare

    def defer_compression(self) -> None:
        """Promise to run `compression` whenever `is_compression_due`."""
        self._filter.defers_compression = True

    def check_room(self, cell: Sequence[int], step: int, depth: float | None) -> None:
        """Refuse a sample that the memory or the window has no room for."""
        self._filter.check_room(key := locate(self._site, cell, step, depth).key)
        self.check_window(key)

    def check_window(self, key: Key) -> None:
        """Refuse one more observation in a sliding window that is full, and does not slide now."""
        if self._engine is self._filter and key.step <= self._filter.now:
            self._averages.check_room(key)

    def catch_up(self) -> Work[None]:
        """Make the outdated predictions anew, in one pass of the filter."""
        while (key := self._averages.first_outdated()) is not None:
            for _ in self._filter.filter_at(key.step):
                yield
                if self._averages.first_outdated() != key:
                    break
            else:
                self._averages.renew(key, *self._filter.step_ahead([key]))
                yield

    def maps(self, steps: range) -> Work[None]:
        """Do the bulk of `field` for one step, or for several after the present."""
        yield from self.catch_up()
        # The window may slide meanwhile. Whoever then asks for the maps will be told.
        with suppress(Refused):
            yield from self._in_turn(self._engine.maps(steps)) if steps else ()

    def step_change(self) -> Work[None]:
        return self.next_sample(None)

    def information(self) -> Work[None]:
        """Do the bulk of the information map."""
        yield from self.catch_up()
        shares = self._averages.calibration().shares
        yield from self._in_turn(self._filter.squared_covariances(shares))
        yield from self.maps(range(self._filter.now, self._filter.now + 1))

    def compression(self) -> Work[None]:
        return self._filter.compression()

    def next_sample(self, cell: Sequence[int] | None) -> Work[None]:
        """Finish any step change, and prepare for a sample in or beside `cell`."""
        return self._in_turn(self._filter.prepare_sample(self._cells_around(cell)))

    def next_step(self, cell: Sequence[int] | None) -> Work[None]:
        """Prepare for such a sample that begins a new step."""
        return self._in_turn(self._filter.prepare_next_step(self._cells_around(cell)))

    def _in_turn(self, work: Work[object]) -> Work[None]:
        """Work that moves the filter on must not overtake `catch_up`: going back costs a pass."""
        yield from self.catch_up()
        for _ in work:
            yield
            yield from self.catch_up()

    def _cells_around(self, cell: Sequence[int] | None) -> list[int]:
        """The water cells in and beside it."""
        if cell is None:
            return []
        ix, iy = cell
        around = self._site.water_index[max(iy - 1, 0) : iy + 2, max(ix - 1, 0) : ix + 2]
        return around[around >= 0].tolist()
