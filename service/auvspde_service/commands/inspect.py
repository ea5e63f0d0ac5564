"""`auvspde inspect`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from auvspde import Emulator, InputError, load_emulator
from auvspde.errors import require_extra
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.logs import LogOptions, open_log, summarize
from auvspde_service.commands import flags
from auvspde_service.commands.log_flags import with_log_flags
from auvspde_service.commands.terminal import print_result, remark, save_figure


@with_log_flags
def inspect(
    path: Annotated[Path, Argument(help="An emulator file or a vehicle log.")],
    plot: Annotated[bool, Option("--plot", help="Draw the emulator.")] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", help="The picture. Default: ./EMULATOR.png.")
    ] = None,
    as_json: flags.Json = False,
    *,
    log_options: LogOptions,
) -> None:
    """Describe an emulator, or say how a log is read."""
    if not (path.suffix == ".emu" or (path.is_file() and EMULATOR_FILE.recognises(path))):
        if plot or output:
            raise InputError("--plot draws emulators; to see a log, use auvspde report")
        log = open_log(path, log_options)
        summary = summarize(log)
        for line in log.skipped.examples:
            remark(line)
        print_result(summary, as_json)
        return
    emulator = load_emulator(path)
    facts = emulator_facts(emulator)
    if plot or output:
        require_extra("plot", "--plot")
        from auvspde.plots import emulator_figure

        picture = output or Path(f"{path.stem}.png")
        save_figure(emulator_figure(emulator), picture)
        facts["picture"] = str(picture)
    print_result(facts, as_json)


def emulator_facts(emulator: Emulator) -> dict[str, Any]:
    site, tail = emulator.site, emulator.tail
    located = site.georeference
    return {
        "checksum": emulator.checksum,
        "variable": site.variable,
        "units": site.units,
        "cells": [len(site.x), len(site.y)],
        "cell_metres": list(site.spacing),
        "water_cells": len(emulator.water_nodes),
        "unknowns_per_step": emulator.dynamics.size,
        "step_seconds": site.step_seconds,
        "window": site.window,
        "x_range": _span(site.x),
        "y_range": _span(site.y),
        "lat_range": located and _span(located.lat),
        "lon_range": located and _span(located.lon),
        "depth_band": site.depth_band,
        "valid_range": site.valid_range,
        "mean_range": _span(site.mean),
        "prior_sd_range": _span(np.sqrt(emulator.prior_variance(0))),
        "nugget": emulator.nugget,
        "covariates": site.design_at(0).shape[1],
        "persistence_per_step": tail.radius if tail else emulator.dynamics.stationary_correlation,
        "tail": tail and {"lag": tail.lag, "rank": tail.rank},
        "last_step": emulator.last_step,
        "provenance": dict(emulator.provenance),
    }


def _span(values: np.ndarray) -> list[float]:
    return [float(np.nanmin(values)), float(np.nanmax(values))]
