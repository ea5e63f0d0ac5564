"""What a daemon does with a posterior between requests, and how it keeps one within its memory.

The work here can be paused, and changes no result. `cholesky` has little of it to do.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import numpy as np

from auvspde.errors import Refused
from auvspde.posterior.averages import CellStep
from auvspde.posterior.observations import Key
from auvspde.posterior.posterior import Posterior
from auvspde.posterior.sweep import SweepEngine
from auvspde.work import Work

# Compressing is done between requests, unless the filter gets this far ahead of it.
_GRACE_STEPS = 3

P = ParamSpec("P")


def observe(
    posterior: Posterior,
    value: float,
    cell: tuple[int, int],
    step: int,
    depth: float | None,
    is_foreign: bool,
    predicts: bool,
) -> CellStep:
    """As `Posterior.observe`, but a *backlog*, of foreign samples from past steps, is only noted.

    It is caught up with in one pass, when that is needed or there is time. Until then, samples
    get no prediction unless `predicts`, which changes no map.
    """
    return posterior._observe(value, cell, step, depth, is_foreign, predicts)


def is_behind(posterior: Posterior) -> bool:
    return posterior._averages.first_outdated() is not None


def catch_up(posterior: Posterior) -> Work[None]:
    return posterior._catch_up()


def _caught_up(
    begin: Callable[Concatenate[Posterior, P], Work[None]],
) -> Callable[Concatenate[Posterior, P], Work[None]]:
    """Work that moves the filter on must not overtake the pass through a backlog."""

    @wraps(begin)
    def work(posterior: Posterior, /, *arguments: P.args, **keywords: P.kwargs) -> Work[None]:
        yield from catch_up(posterior)
        for _ in begin(posterior, *arguments, **keywords):
            yield
            yield from catch_up(posterior)

    return work


@_caught_up
def maps(posterior: Posterior, steps: range) -> Work[None]:
    """Do the bulk of `field` for one step, or for several after the present."""
    # The window may slide meanwhile. Whoever then asks for the maps will be told.
    with suppress(Refused):
        yield from posterior._engine.maps(steps) if steps else ()


@_caught_up
def step_change(posterior: Posterior) -> Work[None]:
    if engine := _sweep(posterior):
        yield from engine.filter_to(posterior.now)


@_caught_up
def information(posterior: Posterior) -> Work[None]:
    yield from posterior._engine.squared_covariances(posterior.level_scales)
    yield from maps(posterior, range(posterior.now, posterior.now + 1))


@_caught_up
def next_sample(posterior: Posterior) -> Work[None]:
    """Finish any step change, and prepare for a sample in or beside the last one's cell."""
    if engine := _sweep(posterior):
        yield from engine.prepare_sample(posterior._cells_in_reach())


@_caught_up
def next_step(posterior: Posterior) -> Work[None]:
    """Prepare for such a sample that begins a new step."""
    if engine := _sweep(posterior):
        yield from engine.prepare_next_step(posterior._cells_in_reach())


def defer_compression(posterior: Posterior) -> None:
    """Promise to run `compression` whenever `is_compression_due`."""
    if engine := _sweep(posterior):
        engine.grace_steps = _GRACE_STEPS


def is_compression_due(posterior: Posterior) -> bool:
    return (engine := _sweep(posterior)) is not None and engine.has_anchor_to_compress


def compression(posterior: Posterior) -> Work[None]:
    if engine := _sweep(posterior):
        yield from engine.compress_anchor()


def go_back(posterior: Posterior, snapshot: dict[str, Any]) -> None:
    """Return to a `snapshot` of its own, since which it has only advanced."""
    if _sweep(posterior):
        posterior.restore(snapshot)
    else:
        posterior._now = snapshot["now"]
        posterior._engine.advance(posterior.now)


def limit_memory(posterior: Posterior, most_bytes: float) -> None:
    if engine := _sweep(posterior):
        engine.memory_bytes = most_bytes


def memory_use(posterior: Posterior) -> tuple[float, bool]:
    """The share of its memory that the state has grown to, and whether it is still exact."""
    return (engine.memory_share, engine.is_exact) if (engine := _sweep(posterior)) else (0.0, True)


def check_room(posterior: Posterior, cell: Sequence[int], step: int, depth: float | None) -> None:
    """Refuse a sample that the memory has no room for."""
    if engine := _sweep(posterior):
        site, (ix, iy) = posterior.emulator.site, cell
        level = int(np.argmax(site.depth_weights(ix, iy, depth)))
        engine.check_room(Key(step, int(site.water_index[iy, ix]), level))


def _sweep(posterior: Posterior) -> SweepEngine | None:
    return posterior._engine if isinstance(posterior._engine, SweepEngine) else None
