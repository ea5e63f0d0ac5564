"""`auvspde prepare`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import auvspde
from auvspde import InputError
from auvspde.variables import usual_range
from auvspde_service.commands import flags
from auvspde_service.commands.inspect import emulator_facts
from auvspde_service.commands.terminal import check_writable, print_result, progress_bars


def prepare(
    output: flags.Output,
    description: Annotated[Path | None, Argument(help="A model described in TOML.")] = None,
    precision: Annotated[Path | None, Option(help="Or a fitted precision (save_npz).")] = None,
    site: Annotated[Path | None, Option(help="Its x, y, mean, lat and lon (.npz).")] = None,
    buffer: Annotated[int | None, Option(help="Its buffer, in cells.")] = None,
    step_seconds: Annotated[float | None, Option(help="Its time step.")] = None,
    nugget: Annotated[float | None, Option(help="Its nugget variance.")] = None,
    depth_band: flags.DepthBand = None,
    valid_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Accept these values. Default: 0 45 for salinity."),
    ] = None,
    variable: Annotated[str | None, Option(help="Default: salinity.")] = None,
    units: Annotated[str | None, Option(help="Default: psu.")] = None,
) -> None:
    """Make an emulator file from a TOML description or a fitted sparse precision."""
    from auvspde.formats.description import read_description
    from auvspde.formats.precision_file import read_fitted_precision

    check_writable(output)
    labels = {
        "depth_band": depth_band,
        "valid_range": valid_range,
        "variable": variable,
        "units": units,
    }
    given: dict[str, Any] = {name: at for name, at in labels.items() if at is not None}
    fitted = (precision, site, buffer, step_seconds, nugget)
    with progress_bars() as progress:
        if description is not None and fitted == (None,) * len(fitted):
            area, grid, model, nugget = read_description(description)
            origin = {"description": description.name}
            emulator = auvspde.prepare_model(
                replace(area, **given), grid, model, nugget, provenance=origin, progress=progress
            )
        elif (
            description
            or not (precision and site)
            or buffer is None
            or None in (step_seconds, nugget)
        ):
            raise InputError(
                "give either a TOML description, or all of --precision, --site, --buffer, "
                "--step-seconds and --nugget"
            )
        else:
            assert nugget is not None
            given.setdefault("valid_range", usual_range(variable or "salinity"))
            parts = read_fitted_precision(
                precision, site, buffer, step_seconds=step_seconds, **given
            )
            origin = {"precision": precision.name, "site": site.name}
            emulator = auvspde.prepare(*parts, nugget, provenance=origin, progress=progress)
    auvspde.save_emulator(emulator, output)
    print_result(emulator_facts(auvspde.load_emulator(output)), as_json=False)
