"""`auvspde prepare`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context

import auvspde
from auvspde import Emulator, InputError, Site
from auvspde.emulator.prepare import renew
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.ocean import Selection, with_forecast
from auvspde.variables import usual_range, usual_units, variable_kind
from auvspde_service.commands import area_flags, flags, log_flags, ocean_flags, signposts
from auvspde_service.commands.emulator_facts import print_emulator
from auvspde_service.commands.help import Group, main
from auvspde_service.commands.terminal import check_writable, progress_bars, remark

_kept = Group("What the emulator accepts and holds")
_fitted = Group("From a fitted precision (give all four, and --step-seconds)")


def prepare(
    context: Context,
    output: flags.Output,
    source: Annotated[
        Path | None,
        Argument(
            metavar="[SOURCE]",
            help="A model described in TOML, or an emulator to bring up to date.",
            callback=signposts.not_a_log,
        ),
    ] = None,
    area: Annotated[
        list[Path] | None,
        main(
            "In place of SOURCE, only an area: GeoJSON polygons, which need --max-depth, or a log. "
            "Repeatable for logs.",
            "FILE",
        ),
    ] = None,
    mean: Annotated[
        list[Path] | None,
        main("The day's forecast, as SOURCE's new mean; repeatable.", "FORECAST.nc"),
    ] = None,
    variable: Annotated[
        str | None,
        main(
            "What is mapped. With an emulator and --mean, its name in the forecast. Default: "
            "SOURCE's, or salinity.",
            "NAME",
        ),
    ] = None,
    cell_metres: area_flags.CellMetres = None,
    levels: area_flags.Levels = None,
    max_depth: area_flags.MaxDepth = None,
    step_seconds: area_flags.StepSeconds = None,
    depth_band: Annotated[
        tuple[float, float] | None,
        _kept(
            "Accept only samples between these depths, in metres. Default: SOURCE's; for an area, "
            "down to 10% (at least 1 m) below its depth.",
            "TOP BOTTOM",
            "--depth",
        ),
    ] = None,
    valid_range: Annotated[
        tuple[float, float] | None,
        _kept(
            "Accept only these values. Default: 0 to 45 for salinity, -3 to 45 for temperature in "
            "degC, and otherwise any.",
            "LOW HIGH",
        ),
    ] = None,
    units: Annotated[
        str | None,
        _kept(
            "The variable's units, as a label: nothing is converted. Default: psu for salinity, "
            "degC for temperature, or the log's.",
            "TEXT",
        ),
    ] = None,
    bias: Annotated[
        bool | None, _kept("Learn at sea how wrong the mean is. Default: only with levels.")
    ] = None,
    information: Annotated[
        bool | None,
        _kept(
            "Prepare the information map, which planners ask for. Default: on grids where that is "
            "quick."
        ),
    ] = None,
    precision: Annotated[Path | None, _fitted("The matrix, from scipy's save_npz.", "FILE")] = None,
    site: Annotated[
        Path | None, _fitted("An .npz file with its x, y, mean, lat and lon.", "FILE")
    ] = None,
    buffer: Annotated[
        int | None, _fitted("The cells that it adds around the area.", "CELLS")
    ] = None,
    nugget: Annotated[
        float | None, _fitted("Its nugget, in the variable's units squared.", "VARIANCE")
    ] = None,
    layer_depth: Annotated[
        float | None,
        flags.part("Where one layer reads the forecast. Default: as fitted.", "METRES"),
    ] = None,
    first: flags.From = None,
    last: flags.Until = None,
    grid: ocean_flags.Grid = None,
    epoch: ocean_flags.Epoch = None,
    mask: ocean_flags.Mask = None,
    vertical: ocean_flags.VerticalKind = None,
    current_names: ocean_flags.CurrentNames = None,
    current_axes: ocean_flags.CurrentAxes = None,
    column: log_flags.Column = None,
    column_unit: log_flags.ColumnUnit = None,
    angles: log_flags.Angles = None,
    date_order: log_flags.DateOrder = None,
    timezone: log_flags.Timezone = None,
    decimal: log_flags.Decimal = None,
    keep_flagged: log_flags.KeepFlagged = False,
    max_gap: log_flags.MaxGap = None,
    system: log_flags.System = None,
    entity: log_flags.Entity = None,
) -> None:
    """Make an emulator file from an area, a log, a description, a precision or an emulator."""
    from auvspde.formats.description import prepare_description, read_description
    from auvspde.formats.precision_file import read_fitted_precision

    selection, layout = ocean_flags.selection(context), area_flags.layout(context)
    options = log_flags.options(context, variable)
    if not mean and selection != Selection():
        raise InputError("the flags that say how to read a forecast need one: give it with --mean")
    grid_file = Path(grid) if grid else None
    check_writable(output, source, precision, site, grid_file, *mean or (), *area or ())
    labels = {
        "depth_band": depth_band,
        "valid_range": valid_range,
        "variable": variable,
        "units": units,
    }
    given: dict[str, Any] = {name: value for name, value in labels.items() if value is not None}
    if area:
        if source is not None:
            raise InputError(f"give either --area or {source}; for several logs, repeat --area")
        others = {"precision": precision, "site": site, "buffer": buffer, "nugget": nugget}
        of_mean = {"mean": mean or None, "no_bias": True if bias is False else None}
        flags.refuse({**others, **of_mean}, "--area, which makes an emulator with no ocean model")
        given.pop("variable", None)
        _save(area_flags.area_emulator(area, layout, options, information, **given), output)
        return
    only_for_areas = vars(replace(layout, step_seconds=None)) | log_flags.named(options)
    flags.refuse(only_for_areas, "anything but --area")
    fitted = (precision, site, buffer, step_seconds, nugget)
    with progress_bars() as progress:
        common: dict[str, Any] = {"information": information, "progress": progress}
        common |= {} if bias is None else {"bias": bias}
        if source is None and precision and site and buffer is not None and None not in fitted:
            given.setdefault("units", usual_units(variable or "salinity"))
            parts, remarks = read_fitted_precision(
                precision, site, buffer, step_seconds=step_seconds, **given
            )
            for line in remarks:
                remark(line)
            read = parts["site"]
            usual = usual_range(read.variable, read.units, read.mean)
            parts["site"] = replace(read, valid_range=read.valid_range or usual)
            origin = {"precision": precision.name, "site": site.name}
            parts |= {"nugget": nugget, "provenance": origin}
            emulator = auvspde.prepare(**parts | common)
        elif source is None or fitted != (None,) * len(fitted):
            raise InputError(
                "give either a TOML description or an emulator, or --area, or all of --precision, "
                "--site, --buffer, --step-seconds and --nugget"
            )
        elif source.suffix == ".emu" or EMULATOR_FILE.recognises(source):
            old = auvspde.load_emulator(source)
            if mean:
                _check_has_mean(old.has_mean, source)
                given.pop("variable", None)
                # The morning's swap should take seconds, whatever the emulator lacks.
                common["information"] = bool(information)
            emulator = renew(replace(old, site=_labelled(old.site, given)), **common)
        else:
            parts = read_description(source) | {"provenance": {"description": source.name}}
            parts["site"] = _labelled(parts["site"], given)
            if mean:
                _check_has_mean(parts.get("has_mean", True), source)
            emulator = prepare_description(**parts | common)
    if mean:
        emulator = _with_mean(emulator, mean, variable, selection)
    elif emulator.squares is None and information is None:
        remark("on a grid this large, the information map is slow unless you add --information")
    _save(emulator, output)


def _save(emulator: Emulator, output: Path) -> None:
    auvspde.save_emulator(emulator, output)
    print_emulator(auvspde.load_emulator(output), as_json=False)


def _labelled(site: Site, given: dict[str, Any]) -> Site:
    """Another kind of variable does not inherit what was only the old one's default."""
    old, new = site.variable, given.get("variable", site.variable)
    if variable_kind(new) != variable_kind(old):
        if site.units == usual_units(old):
            site = replace(site, units=usual_units(new))
        if site.valid_range == usual_range(old):
            site = replace(site, valid_range=usual_range(new, given.get("units"), site.mean))
    return replace(site, **given)


def _check_has_mean(has_mean: bool, source: Path) -> None:
    if not has_mean:
        raise InputError(
            f"{source} has no mean for --mean to replace: it learns one at sea. To use an ocean "
            "model, run auvspde fit on its output, or give a description a mean"
        )


def _with_mean(
    emulator: Emulator, paths: list[Path], variable: str | None, selection: Selection
) -> Emulator:
    swapped = with_forecast(emulator, paths, variable, selection)
    ocean_flags.say_how_read(swapped)
    times = swapped.emulator.site.mean_times
    if times is not None and (hours := (time.time() - times[-1]) / 3600) > 0:
        remark(
            f"warning: by this computer's clock the forecast ended {hours:,.1f} hours ago, so a "
            "mission now would get only its last map"
        )
    return swapped.emulator
