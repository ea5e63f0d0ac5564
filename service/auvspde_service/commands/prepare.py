"""`auvspde prepare`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import auvspde
from auvspde import Emulator, InputError, Site
from auvspde.emulator.prepare import renew
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.ocean import Selection, with_forecast
from auvspde.variables import usual_range, usual_units, variable_kind
from auvspde_service.commands import area_flags, flags, log_flags, ocean_flags, signposts
from auvspde_service.commands.emulator_facts import print_emulator
from auvspde_service.commands.terminal import check_writable, progress_bars, remark


class PrepareCommand(ocean_flags.OceanCommand, area_flags.AreaCommand):
    """Takes the flags of both readers, and an area's."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        (variable,) = (flag for flag in self.params if flag.name == "variable")
        variable.help = "Default: salinity. With an emulator and --mean, its name in the forecast."


def prepare(
    context: Context,
    output: flags.Output,
    source: Annotated[
        Path | None,
        Argument(
            help="A model described in TOML, or an emulator to bring up to date.",
            callback=signposts.not_a_log,
        ),
    ] = None,
    area: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Or only an area: GeoJSON polygons, or a log; repeatable."),
    ] = None,
    precision: Annotated[Path | None, Option(help="Or a fitted precision (save_npz).")] = None,
    site: Annotated[Path | None, Option(help="Its x, y, mean, lat and lon (.npz).")] = None,
    buffer: Annotated[int | None, Option(help="Its buffer, in cells.")] = None,
    nugget: Annotated[float | None, Option(help="Its nugget variance.")] = None,
    depth_band: flags.DepthBand = None,
    valid_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Accept these values. Default: 0 45 for salinity."),
    ] = None,
    units: Annotated[
        str | None, Option(help="Default: psu for salinity, degC for temperature.")
    ] = None,
    bias: Annotated[
        bool | None,
        Option(help="Learn how wrong the mean is, at sea. Default: with levels only."),
    ] = None,
    information: Annotated[
        bool | None,
        Option(help="Prepare the information map. Default: on grids where that is quick."),
    ] = None,
    mean: Annotated[
        list[Path] | None,
        Option(metavar="FORECAST.nc", help="The day's forecast, as the new mean; repeatable."),
    ] = None,
    layer_depth: Annotated[
        float | None, Option(help="Where one layer reads the forecast. Default: as fitted.")
    ] = None,
    first: flags.From = None,
    last: flags.Until = None,
) -> None:
    """Make an emulator file from an area, a log, a description, a precision or an emulator."""
    from auvspde.formats.description import prepare_description, read_description
    from auvspde.formats.precision_file import read_fitted_precision

    selection, layout = ocean_flags.selection(context), area_flags.layout(context)
    options = log_flags.options(context)
    variable, step_seconds = options.variable, layout.step_seconds
    if not mean and selection != Selection():
        raise InputError("the flags that say how to read a forecast need one: give it with --mean")
    grid = Path(selection.grid) if selection.grid else None
    check_writable(output, source, precision, site, grid, *mean or (), *area or ())
    labels = {
        "depth_band": depth_band,
        "valid_range": valid_range,
        "variable": variable,
        "units": units,
    }
    given: dict[str, Any] = {name: at for name, at in labels.items() if at is not None}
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
