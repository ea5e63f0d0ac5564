"""`auvspde fit`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from auvspde import save_emulator
from auvspde_service.commands import flags
from auvspde_service.commands.terminal import check_writable, print_result, progress_bars, remark


def fit(
    data: Annotated[list[Path], Argument(help="NetCDF output of an ocean model.")],
    variable: Annotated[str, Option(help="Its name, or its CF standard name.")],
    output: flags.Output,
    model: Annotated[
        Literal["nstat-ad", "stat-ad", "nstat-sep"] | None, Option(help="Default: nstat-ad.")
    ] = None,
    window: Annotated[int | None, Option(help="Steps in a segment. Default: 10.")] = None,
    gap: flags.Gap = 0,
    layer_depth: Annotated[float | None, Option(help="Metres. Default: the top level.")] = None,
    region: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="WEST EAST SOUTH NORTH", help="Degrees, or metres on a projected grid."),
    ] = None,
    first: flags.From = None,
    last: flags.Until = None,
    currents: Annotated[list[Path] | None, Option(help="A file of velocities; repeatable.")] = None,
    advection: Annotated[
        Literal["spline", "currents"] | None,
        Option(help="Whether currents only start the splines (default), or stay as a covariate."),
    ] = None,
    mean: Annotated[
        Literal["overall", "segment"] | None, Option(help="The mean to remove. Default: overall.")
    ] = None,
    covariates: Annotated[
        list[str] | None, Option("--covariate", help="offset or mean; repeatable.")
    ] = None,
    splines: Annotated[int | None, Option(help="Along each axis. Default: 3.")] = None,
    buffer: Annotated[int | None, Option(help="In cells. Default: 5.")] = None,
    forcing: Annotated[Literal["white", "matern"] | None, Option(help="Default: white.")] = None,
    anisotropy: Annotated[Literal["log", "vector"] | None, Option(help="Default: log.")] = None,
    stride: Annotated[
        int | None, Option(help="Fit every n-th cell along each axis. Default: by trial.")
    ] = None,
    penalty: Annotated[
        float | None, Option(help="Pull toward constant coefficients. Default: by trial.")
    ] = None,
    min_nugget: Annotated[
        float | None, Option(help="As a share of the variance. Default: 0.001.")
    ] = None,
    optimizer: Annotated[
        Literal["quasi-newton", "adam"] | None, Option(help="Default: quasi-newton.")
    ] = None,
    iterations: Annotated[int | None, Option(help="The most for each stage.")] = None,
    seed: flags.Seed = 0,
    depth_band: flags.DepthBand = None,
    as_json: flags.Json = False,
) -> None:
    """Fit an emulator to an ocean model's output. Run it again to resume."""
    arguments = dict(locals())
    from auvspde.fitting import FitSettings, Selection, fit_emulator, read_ocean

    check_writable(output)
    given = {name: at for name in FitSettings.model_fields if (at := arguments[name]) is not None}
    settings, checkpoint = FitSettings(**given), output.with_name(f"{output.name}.fit")
    field = read_ocean(data, variable, Selection(layer_depth, region, first, last), currents or ())
    with progress_bars() as progress:
        emulator = fit_emulator(
            field, settings, depth_band=depth_band, checkpoint=checkpoint, progress=progress
        )
    save_emulator(emulator, output)
    outcome = emulator.provenance["fit"]
    if outcome["converged"]:
        checkpoint.unlink(missing_ok=True)
    else:
        remark("the fit did not converge: the emulator is the best so far; run this again to go on")
    if depth_band is None:
        remark("without --depth, the emulator accepts samples from any depth")
    grid, times = field.notes
    facts = {"emulator": str(output), "model": settings.model, "grid": grid, "times": times}
    facts |= {name: emulator.provenance["settings"][name] for name in ("stride", "penalty")}
    print_result({**facts, "nugget": emulator.nugget, **outcome}, as_json)
