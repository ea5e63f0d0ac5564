"""`auvspde evaluate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from auvspde import load_emulator
from auvspde.errors import require_extra
from auvspde_service.commands import flags, terminal


def evaluate(
    data: Annotated[list[Path], Argument(help="Held-out NetCDF output of the ocean model.")],
    emulators: Annotated[list[Path], Option("--emulator", help="An emulator; repeatable.")],
    variable: Annotated[str | None, Option(help="Default: the one that was fitted.")] = None,
    first: flags.From = None,
    last: flags.Until = None,
    gap: flags.Gap = 0,
    paths: Annotated[int, Option(min=1, max=10_000, help="Random paths a segment.")] = 200,
    vehicle_speed: flags.VehicleSpeed = 0.5,
    seed: flags.Seed = 0,
    output: Annotated[Path | None, Option("-o", "--output", help="Plot the scores here.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Score emulators on held-out model output, by flying random paths through it."""
    from auvspde import fitting
    from auvspde.fitting.emulate import cut_segments, sensor_values
    from auvspde.fitting.evaluation import SCORES, check_same_site
    from auvspde.simulation import random_path

    if output is not None:
        require_extra("plot", "the plot")
        terminal.check_writable(output)
    loaded = {str(path): load_emulator(path) for path in emulators}
    site, source = (
        loaded[str(emulators[0])].site,
        loaded[str(emulators[0])].provenance.get("source", {}),
    )
    fitted = source.get("selection", {})
    selection = fitting.Selection(fitted.get("depth"), fitted.get("region"), first, last)
    field = fitting.read_ocean(data, variable or source.get("variable", site.variable), selection)
    for name, emulator in loaded.items():
        check_same_site(name, emulator.site, site, field)
        begin, end = emulator.provenance.get("source", {}).get("dates", ("", ""))
        if field.dates[0] <= end and begin <= field.dates[-1]:
            terminal.remark(f"{name} was fitted to {begin} to {end}: these times are not held out")
    segments, rng = (
        cut_segments(sensor_values(field)[2], site.window, gap),
        np.random.default_rng(seed),
    )
    duration = site.window * site.step_seconds
    tracks = [random_path(site, duration, rng, vehicle_speed) for _ in range(paths)]

    scores: dict[str, np.ndarray] = {}
    with terminal.progress_bars() as progress:
        for name, emulator in loaded.items():
            found = fitting.evaluate(emulator, segments, tracks, progress)
            scores.setdefault("prior mean", found.prior)
            scores[name] = found.posterior
    if output is not None:
        from auvspde.plots import scores_figure

        terminal.save_figure(scores_figure(scores, site.units), output)
    table = {
        name: dict(zip(SCORES, at.mean(axis=(0, 1)).tolist(), strict=True))
        for name, at in scores.items()
    }
    counts = {"segments": len(segments), "paths": paths}
    terminal.print_result(counts | ({"scores": table} if as_json else table), as_json)
