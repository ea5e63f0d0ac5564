"""`auvspde fit`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context

from auvspde import save_emulator
from auvspde_service.commands import flags, ocean_flags, signposts
from auvspde_service.commands.help import Group, main
from auvspde_service.commands.terminal import check_writable, print_result, progress_bars, remark

_model = Group("The model")
_search = Group("The search")
_paper = Group("To follow the paper")


def fit(
    context: Context,
    data: Annotated[
        list[Path],
        Argument(
            metavar="DATA...",
            help="NetCDF output of an ocean model.",
            callback=signposts.not_ocean_logs,
        ),
    ],
    variable: Annotated[
        str,
        main(
            "What to fit: its name in the file, its CF standard name, salinity or temperature.",
            "NAME",
        ),
    ],
    output: flags.Output,
    model: Annotated[
        Literal["nstat-ad", "stat-ad", "nstat-sep"] | None,
        main(
            "In nstat-ad, the current, mixing and damping vary in space, and in stat-ad they do "
            "not. nstat-sep has no current, and is the cheapest at sea. Default: nstat-ad."
        ),
    ] = None,
    window: Annotated[
        int | None,
        main(
            "The steps in a typical mission, and so in a segment of the data. Default: 10.", "STEPS"
        ),
    ] = None,
    depth_band: Annotated[
        tuple[float, float] | None,
        main(
            "The emulator accepts only samples between these depths, in metres. Default: any.",
            "TOP BOTTOM",
            "--depth",
        ),
    ] = None,
    as_json: flags.Json = False,
    layer_depth: ocean_flags.LayerDepth = None,
    level_depths: ocean_flags.LevelDepths = None,
    region: ocean_flags.Region = None,
    first: flags.From = None,
    last: flags.Until = None,
    currents: ocean_flags.Currents = None,
    gap: flags.Gap = 0,
    advection: Annotated[
        Literal["spline", "currents"] | None,
        _model(
            "Whether --currents stay in the model, or only start a spline. Default: currents, if "
            "given."
        ),
    ] = None,
    bias: Annotated[
        bool | None, _model("Learn at sea how wrong the mean is. Default: only with levels.")
    ] = None,
    covariates: Annotated[
        list[str] | None,
        _model(
            "A constant, or a slope on the mean, learned anew in each mission; repeatable. "
            "Default: none.",
            "<offset|mean>",
            "--covariate",
        ),
    ] = None,
    splines: Annotated[
        int | None,
        _model("The B-splines along each axis of a coefficient that varies. Default: 3.", "N"),
    ] = None,
    buffer: Annotated[
        int | None, _model("The cells added around the area. Default: 5.", "CELLS")
    ] = None,
    min_nugget: Annotated[
        float | None,
        _model(
            "The least nugget, as a share of the data's variance. Default: 0.001, or 0.05 with "
            "levels.",
            "SHARE",
        ),
    ] = None,
    stride: Annotated[
        int | None,
        _search("Fit every n-th cell along each axis. Default: chosen from the data.", "N"),
    ] = None,
    penalty: Annotated[
        float | None,
        _search(
            "The pull toward constant coefficients. Default: chosen with the stride.", "WEIGHT"
        ),
    ] = None,
    iterations: Annotated[
        int | None,
        _search(
            "The most steps of the optimizer in each stage. Default: 150, or 600 for adam.", "N"
        ),
    ] = None,
    seed: Annotated[int, _search("Seeds the fit's random numbers.", "N", min=0)] = 0,
    scale: Annotated[
        bool | None,
        _paper("Scale to the data's variance, or fit the paper's model as it is. Default: scale."),
    ] = None,
    forcing: Annotated[
        Literal["own-range", "white", "matern"] | None,
        _paper(
            "The noise that drives the field. The authors' code has white and their paper matern; "
            "either turns scaling off. Default: own-range."
        ),
    ] = None,
    mean: Annotated[
        Literal["overall", "segment"] | None,
        _paper(
            "The mean to remove. The paper's, segment, understates the variance. Default: overall."
        ),
    ] = None,
    anisotropy: Annotated[
        Literal["log", "vector"] | None,
        _paper(
            "How the mixing's direction is written. log is unique; vector is the paper's. Default: "
            "log."
        ),
    ] = None,
    optimizer: Annotated[
        Literal["quasi-newton", "adam"] | None,
        _paper("adam is the paper's, with an estimated gradient. Default: quasi-newton."),
    ] = None,
    grid: ocean_flags.Grid = None,
    epoch: ocean_flags.Epoch = None,
    mask: ocean_flags.Mask = None,
    vertical: ocean_flags.VerticalKind = None,
    current_names: ocean_flags.CurrentNames = None,
    current_axes: ocean_flags.CurrentAxes = None,
) -> None:
    """Fit an emulator to an ocean model's output. Run it again to resume."""
    from auvspde.fitting import FitSettings, fit_emulator, read_ocean

    settings = FitSettings(**flags.given(context, FitSettings.model_fields))
    selection = ocean_flags.selection(context)
    inputs = [*data, *(currents or ()), Path(grid) if grid else None]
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
    cells, times = field.notes
    facts = {"emulator": str(output), "model": settings.model, "grid": cells, "times": times}
    facts |= {name: chosen[name] for name in ("scale", "stride", "penalty")}
    if "current_gain" in (parameters := emulator.provenance["parameters"]):
        facts["current_gain"] = parameters["current_gain"]
    print_result({**facts, "nugget": emulator.nugget, **outcome}, as_json)
