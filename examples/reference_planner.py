"""A short planner to start your own from. It uses only the client, and commands no vehicle.

    python examples/reference_planner.py IX IY [ENDPOINT]

prints where a vehicle in cell IX, IY should go next. It scores a straight path in each of eight
directions, at each level. The planner of `auvspde steer` looks further, and keeps limits.
"""

import itertools
import sys

from auvspde_service.client import Client

PATH_CELLS = 6


def next_place(client: Client, ix: int, iy: int) -> dict:
    """The end of the straight path that would remove the most variance."""
    site, step = client.site(), client.status()["step"]
    water = site["water"].reshape(-1, len(site["y"]), len(site["x"]))
    paths = []
    for wet, depth in zip(water, site.get("depths", [None]), strict=True):
        for dx, dy in itertools.product((-1, 0, 1), repeat=2):
            cells = _straight_on(wet, ix, iy, dx, dy) if dx or dy else []
            if cells:
                paths.append([{"cell": cell, "step": step, "depth": depth} for cell in cells])
    if not paths:
        sys.exit(f"no path through water leads from cell {ix}, {iy}")
    place = paths[client.score(paths, target_step=step).argmax()][-1]
    ix, iy = place["cell"]
    return place | {name: float(site[name][iy, ix]) for name in ("lat", "lon") if name in site}


def _straight_on(wet, ix: int, iy: int, dx: int, dy: int) -> list[tuple[int, int]]:
    """Up to the grid's edge or the coast. A diagonal move may not cut a corner of land."""
    cells, (ny, nx) = [], wet.shape
    while len(cells) < PATH_CELLS:
        corners = itertools.product((ix, ix + dx), (iy, iy + dy))
        if not all(0 <= x < nx and 0 <= y < ny and wet[y, x] for x, y in corners):
            break
        ix, iy = ix + dx, iy + dy
        cells.append((ix, iy))
    return cells


if __name__ == "__main__":
    with Client(*sys.argv[3:4]) as daemon:
        print(next_place(daemon, int(sys.argv[1]), int(sys.argv[2])))
