"""`auvspde fit`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from auvspde import save_emulator
from auvspde_service.commands import flags, ocean_flags, signposts
from auvspde_service.commands.terminal import check_writable, print_result, progress_bars, remark


def fit(
    context: Context,
    data: Annotated[
        list[Path],
        Argument(help="NetCDF output of an ocean model.", callback=signposts.not_ocean_logs),
    ],
    variable: Annotated[str, Option(help="Its name, or its CF standard name.")],
    output: flags.Output,
    model: Annotated[
        Literal["nstat-ad", "stat-ad", "nstat-sep"] | None, Option(help="Default: nstat-ad.")
    ] = None,
    window: Annotated[int | None, Option(help="Steps in a segment. Default: 10.")] = None,
    gap: flags.Gap = 0,
    layer_depth: ocean_flags.LayerDepth = None,
    levels: ocean_flags.Levels = None,
    region: ocean_flags.Region = None,
    first: flags.From = None,
    last: flags.Until = None,
    currents: ocean_flags.Currents = None,
    advection: Annotated[
        Literal["spline", "currents"] | None,
        Option(help="Whether given currents stay in the model (default), or only start it."),
    ] = None,
    mean: Annotated[
        Literal["overall", "segment"] | None, Option(help="The mean to remove. Default: overall.")
    ] = None,
    covariates: Annotated[
        list[str] | None, Option("--covariate", help="offset or mean; repeatable.")
    ] = None,
    splines: Annotated[int | None, Option(help="Along each axis. Default: 3.")] = None,
    buffer: Annotated[int | None, Option(help="In cells. Default: 5.")] = None,
    scale: Annotated[
        bool | None,
        Option(help="Scale to the data's variance (default), or fit the paper's model as it is."),
    ] = None,
    forcing: Annotated[
        Literal["own-range", "white", "matern"] | None,
        Option(help="Default: own-range. The others are the paper's, and imply --no-scale."),
    ] = None,
    bias: Annotated[
        bool | None, Option(help="Learn the mean's error at sea. Default: only with levels.")
    ] = None,
    anisotropy: Annotated[Literal["log", "vector"] | None, Option(help="Default: log.")] = None,
    stride: Annotated[
        int | None, Option(help="Fit every n-th cell along each axis. Default: from the data.")
    ] = None,
    penalty: Annotated[
        float | None, Option(help="Pull toward constant coefficients. Default: by the stride.")
    ] = None,
    min_nugget: Annotated[
        float | None, Option(help="As a share of the variance. Default: 0.001; 0.05 with levels.")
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
    from auvspde.fitting import FitSettings, fit_emulator, read_ocean

    settings = FitSettings(**flags.given(context, FitSettings.model_fields))
    selection = ocean_flags.selection(context)
    inputs = [*data, *(currents or ()), Path(selection.grid) if selection.grid else None]
    check_writable(output, *inputs)
    check_writable(checkpoint := output.with_name(f"{output.name}.fit"), *inputs)
    field = read_ocean(data, variable, selection, currents or ())
    unsaid = [field]

    def progress(task: str, done: int, total: int) -> None:
        # Not before the work has begun, so that a refusal is the only line.
        if unsaid:
            ocean_flags.say_how_read(unsaid.pop())
        draw(task, done, total)

    with progress_bars() as draw:
        emulator = fit_emulator(
            field, settings, depth_band=depth_band, checkpoint=checkpoint, progress=progress
        )
    save_emulator(emulator, output)
    outcome = emulator.provenance["fit"]
    if outcome["converged"]:
        checkpoint.unlink(missing_ok=True)
    else:
        remark("the fit did not converge: the emulator is the best so far; run this again to go on")
    chosen = emulator.provenance["settings"]
    if not chosen["scale"] and scale is None and forcing is None:
        remark(
            "an earlier release began this fit, so it went on with that release's model, whose "
            f"variance holds only for the window; without {checkpoint.name}, fit starts afresh"
        )
    if (source := emulator.provenance["source"])["drifts"]:
        widened = "the variance was widened, but " if chosen["scale"] else ""
        remark(
            f"warning: the output drifts: {source['drift']:.0%} of its variance lies between its "
            "two halves, so it is too short to show how far other days stray; "
            f"{widened}fit more days if you can"
        )
    if depth_band is None:
        remark("without --depth, the emulator accepts samples from any depth")
    grid, times = field.notes
    facts = {"emulator": str(output), "model": settings.model, "grid": grid, "times": times}
    facts |= {name: chosen[name] for name in ("scale", "stride", "penalty")}
    if "current_gain" in (parameters := emulator.provenance["parameters"]):
        facts["current_gain"] = parameters["current_gain"]
    print_result({**facts, "nugget": emulator.nugget, **outcome}, as_json)
