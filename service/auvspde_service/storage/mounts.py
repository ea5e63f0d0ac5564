"""Whether a folder is on a file system that takes a sync and still forgets at a power cut."""

import os
import re
from pathlib import Path
from typing import NamedTuple

MOUNTS = Path("/proc/self/mountinfo")
_IN_MEMORY = "tmpfs", "ramfs", "devtmpfs", "rootfs"


class _Mount(NamedTuple):
    point: Path
    kind: str
    options: list[str]


def why_volatile(folder: Path) -> str | None:
    """Such as "on tmpfs, in memory". None if it is on a disk, as far as can be told."""
    try:
        mount = _mount_of(folder)
        if mount.kind in _IN_MEMORY:
            return f"on {mount.kind}, in memory"
        return _why_overlay_is(mount, folder) if mount.kind == "overlay" else None
    except (OSError, ValueError, LookupError):
        return None


def _why_overlay_is(mount: _Mount, folder: Path) -> str | None:
    if {"volatile", "fsync=volatile"} & set(mount.options):
        return "on a volatile overlay, which ignores syncs"
    upper = Path(dict(each.partition("=")[::2] for each in mount.options)["upperdir"])
    if upper.is_absolute() and (under := _mount_of(upper)) != mount and os.path.exists(upper):
        return f"on an overlay on {under.kind}, in memory" if under.kind in _IN_MEMORY else None
    # An initramfs or a container hides the upper layer, but the overlay reports its sizes. A ramfs
    # has no blocks, a tmpfs by default as many as it has inodes, and neither reserves any.
    sizes = os.statvfs(folder)
    is_memory = sizes.f_blocks == sizes.f_files and sizes.f_bfree == sizes.f_bavail
    return "on an overlay that seems to be in memory" if is_memory else None


def _mount_of(path: Path) -> _Mount:
    real, mounts = Path(os.path.realpath(path)), list[_Mount]()
    for line in os.fsdecode(MOUNTS.read_bytes()).splitlines():
        place, _, system = line.partition(" - ")
        point, (kind, _, options) = Path(_unescaped(place.split(" ")[4])), system.split(" ", 2)
        if real.is_relative_to(point):
            mounts.append(_Mount(point, kind, [_unescaped(each) for each in options.split(",")]))
    # Of several at one point, the last covers the others.
    return max(reversed(mounts), key=lambda mount: len(mount.point.parts))


def _unescaped(text: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), text)
