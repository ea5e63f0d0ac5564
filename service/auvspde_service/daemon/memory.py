"""How much memory the posterior may have, and giving back what it no longer uses."""

import ctypes
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# For requests, replies and the allocator's own waste.
_SPARE_SHARE = 0.1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _LARGE_BYTES = -1, -3, 2**22


def room_bytes(limit_mb: float | None, root: Path = Path("/")) -> float:
    """What the tightest limit leaves, with the emulator loaded. `limit_mb` is the user's own."""
    used = _kilobyte_table(root / "proc/self/status")
    caps = [_kilobyte_table(root / "proc/meminfo")["MemTotal"], *_cgroup_caps(root)]
    limits = [(cap, "VmRSS") for cap in caps + ([] if limit_mb is None else [1e6 * limit_mb])]
    for kind, measure in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((soft, measure))
    return min((1 - _SPARE_SHARE) * cap - used[name] for cap, name in limits)


def return_large_arrays() -> None:
    """Have glibc give them back when freed. Left in its heap, they add a fifth to the peak."""
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 4 * _LARGE_BYTES)


def _kilobyte_table(path: Path) -> dict[str, float]:
    rows = (
        line.replace(":", " ").split() for line in path.read_text(errors="replace").splitlines()
    )
    return {row[0]: 1024.0 * int(row[1]) for row in rows if len(row) == 3 and row[2] == "kB"}


def _cgroup_caps(root: Path) -> Iterator[float]:
    """Those of this process's control groups and of all that hold them, in either version."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):
                    yield float((root / "sys/fs/cgroup" / controllers / folder / name).read_text())
