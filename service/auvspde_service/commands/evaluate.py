"""`auvspde evaluate`."""

import math
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Context

from auvspde import Emulator, InputError, load_emulator
from auvspde.errors import require_extra
from auvspde.variables import variable_kind
from auvspde_service.commands import flags, ocean_flags, terminal
from auvspde_service.commands.help import Group, main

_flights = Group("The simulated flights")


def evaluate(
    context: Context,
    data: Annotated[
        list[Path], Argument(metavar="DATA...", help="Held-out NetCDF output of the ocean model.")
    ],
    emulators: Annotated[
        list[Path],
        main("An emulator to score; repeat it to compare several.", "FILE", "--emulator"),
    ],
    variable: Annotated[
        str | None, main("Its name in the data. Default: the one that was fitted.", "NAME")
    ] = None,
    output: Annotated[
        Path | None, main("Also plot the scores in this file.", "FILE", "-o --output")
    ] = None,
    as_json: flags.Json = False,
    first: flags.From = None,
    last: flags.Until = None,
    gap: flags.Gap = 0,
    after: Annotated[
        float, _flights("Fly this long before each segment is scored.", "HOURS", min=0, max=1e6)
    ] = 0,
    paths: Annotated[
        int | None,
        _flights(
            "The paths flown through each segment. Default: 200; 20 with levels; 4 with --after.",
            "N",
            min=1,
            max=10_000,
        ),
    ] = None,
    vehicle_speed: Annotated[float, _flights("The vehicle's speed.", "M/S")] = 0.5,
    seed: Annotated[int, _flights("Seeds the paths.", "N", min=0)] = 0,
    grid: ocean_flags.Grid = None,
    epoch: ocean_flags.Epoch = None,
    mask: ocean_flags.Mask = None,
    vertical: ocean_flags.VerticalKind = None,
    current_names: ocean_flags.CurrentNames = None,
    current_axes: ocean_flags.CurrentAxes = None,
) -> None:
    """Score emulators on held-out model output, by flying random paths through it."""
    if math.isnan(after):
        raise InputError("--after must be a number of hours")
    from auvspde import fitting
    from auvspde.fitting.emulate import sensor_values
    from auvspde.fitting.evaluation import SCORES, check_same_site
    from auvspde.fitting.segments import cut_segments, segment_starts
    from auvspde.simulation import random_path, yoyo

    if output is not None:
        require_extra("plot", "the plot")
        terminal.check_writable(output, *data, *emulators)
    loaded = {str(path): load_emulator(path) for path in emulators}
    leader = loaded[str(emulators[0])]
    site, source = leader.site, leader.provenance.get("source", {})
    selection = ocean_flags.as_fitted(ocean_flags.selection(context), source.get("selection", {}))
    if site.depths is not None:
        selection = replace(selection, depth=None, levels=tuple(site.depths.tolist()))
    field = fitting.read_ocean(data, variable or source.get("variable", site.variable), selection)
    measured, _, values = sensor_values(field)
    for name, emulator in loaded.items():
        kinds = variable_kind(measured), variable_kind(emulator.site.variable)
        if all(kinds) and kinds[0] != kinds[1]:
            raise InputError(f"{field.variable} is {kinds[0]}, but {name} is for {kinds[1]}")
        check_same_site(name, emulator.site, site, field)
        begin, end = emulator.provenance.get("source", {}).get("dates", ("", ""))
        if field.dates[0] <= end and begin <= field.dates[-1]:
            terminal.remark(f"{name} was fitted to {begin} to {end}: these times are not held out")
    times, lead = _times(field.dates, loaded), round(3600 * after / site.step_seconds)
    segments = cut_segments(values, site.window, gap, lead)
    starts = times and [times[at] for at in segment_starts(values, site.window, gap, lead)]
    paths = paths or (4 if lead else 200 if site.depths is None else 20)
    duration = site.step_seconds * segments.shape[1]
    rng = np.random.default_rng(seed)
    tracks = [random_path(site, duration, rng, vehicle_speed) for _ in range(paths)]
    if site.depths is not None:
        tracks = [yoyo(site, track, vehicle_speed) for track in tracks]

    scores: dict[str, np.ndarray] = {}
    with terminal.progress_bars() as progress:
        for name, emulator in loaded.items():
            found = fitting.evaluate(
                emulator, segments, tracks, progress, after=lead, starts=starts
            )
            scores.setdefault("prior mean", found.prior)
            scores[name] = found.posterior
    ocean_flags.say_how_read(field)
    for name, emulator in loaded.items():
        if emulator.bias is not None:
            terminal.remark(
                f"{name} has bias terms, which cost accuracy on the model's own output: "
                "`prepare --no-bias` makes a copy without them"
            )
    if output is not None:
        from auvspde.plots import scores_figure

        terminal.save_figure(scores_figure(scores, site.units), output)
    table = {
        name: dict(zip(SCORES, at.mean(axis=(0, 1)).tolist(), strict=True))
        for name, at in scores.items()
    }
    counts = {"segments": len(segments), "paths": paths}
    terminal.print_result(counts | ({"scores": table} if as_json else table), as_json)


def _times(dates: list[str], emulators: dict[str, Emulator]) -> list[float] | None:
    """The dates as Unix times, if some emulator's mean is a forecast."""
    spans = {name: at.site.mean_times for name, at in emulators.items()}
    if all(span is None for span in spans.values()):
        return None
    try:
        times = [datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp() for date in dates]
    except ValueError:
        raise InputError("the data's calendar has dates that no forecast can have") from None
    for name, span in spans.items():
        if span is not None and (times[0] < span[0] or times[-1] > span[-1]):
            terminal.remark(f"the forecast in {name} does not cover all of these times")
    return times
