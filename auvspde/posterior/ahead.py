"""The service's former calls, passed on to `Upkeep`."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from auvspde.posterior.averages import CellStep
from auvspde.posterior.posterior import Posterior
from auvspde.posterior.sweep import SweepEngine
from auvspde.work import Work

_last_cells: WeakKeyDictionary[Posterior, tuple[int, int]] = WeakKeyDictionary()


def observe(
    posterior: Posterior,
    value: float,
    cell: tuple[int, int],
    step: int,
    depth: float | None,
    is_foreign: bool,
    predicts: bool,
) -> CellStep:
    seen = posterior.observe(value, step=step, cell=cell, depth=depth, predict=predicts)
    if not is_foreign:
        _last_cells[posterior] = cell
    return seen


def is_behind(posterior: Posterior) -> bool:
    return posterior.upkeep.is_behind


def catch_up(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.catch_up()


def maps(posterior: Posterior, steps: range) -> Work[None]:
    return posterior.upkeep.maps(steps)


def step_change(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.step_change()


def information(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.information()


def next_sample(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.next_sample(_last_cells.get(posterior))


def next_step(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.next_step(_last_cells.get(posterior))


def defer_compression(posterior: Posterior) -> None:
    posterior.upkeep.defer_compression()


def is_compression_due(posterior: Posterior) -> bool:
    return posterior.upkeep.is_compression_due


def compression(posterior: Posterior) -> Work[None]:
    return posterior.upkeep.compression()


def go_back(posterior: Posterior, snapshot: dict[str, Any]) -> None:
    if isinstance(posterior._engine, SweepEngine):
        posterior.restore(snapshot)
    else:
        posterior._engine.advance(snapshot["now"])


def limit_memory(posterior: Posterior, most_bytes: float) -> None:
    if isinstance(posterior._engine, SweepEngine):
        posterior._engine.memory_bytes = most_bytes


def memory_use(posterior: Posterior) -> tuple[float, bool]:
    return posterior.upkeep.memory_share, posterior.upkeep.is_exact


def check_room(posterior: Posterior, cell: Sequence[int], step: int, depth: float | None) -> None:
    posterior.upkeep.check_room(cell, step, depth)
