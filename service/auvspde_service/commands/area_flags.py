"""An emulator from an area or a log, for every command that can make one."""

import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from typer import Context

from auvspde import Emulator, InputError, load_emulator, save_emulator
from auvspde.formats.logs import LogOptions, open_log
from auvspde.variables import usual_range, usual_units, variable_kind
from auvspde_service.commands import flags, log_flags
from auvspde_service.commands.help import Group, main
from auvspde_service.commands.terminal import check_writable, progress_bars, remark
from auvspde_service.protocol.digest import MAX_VARIABLES
from auvspde_service.storage.folder import is_state_folder

KEPT_EMULATOR = "area.emu"

_grid = Group("The grid and the time step")

Variables = Annotated[
    list[str] | None,
    main(
        "What to map; repeatable. Default: salinity, or the column given to --column value=NAME.",
        "NAME",
    ),
]
CellMetres = Annotated[
    float | None,
    _grid("The side of a cell. Default: a size that gives about 1,500 cells.", "METRES"),
]
Levels = Annotated[
    int | None, _grid("How many depth levels. Default: 16, or 1 if the depth is 1 m or less.", "N")
]
MaxDepth = Annotated[
    float | None,
    _grid(
        "The depth to map down to; 0 is the surface alone. Default: the log's greatest.", "METRES"
    ),
]
StepSeconds = Annotated[
    float | None,
    _grid(
        "The time step. Default: about 1/20 of the log, or without times about 220 s for each "
        "kilometre of the area's diagonal.",
        "SECONDS",
    ),
]


@dataclass(frozen=True)
class AreaChoices:
    """Each is the flag of the same name. None leaves it to be chosen."""

    step_seconds: float | None = None
    cell_metres: float | None = None
    levels: int | None = None
    max_depth: float | None = None


def layout(context: Context) -> AreaChoices:
    wanted = AreaChoices(**{each.name: context.params[each.name] for each in fields(AreaChoices)})
    sizes = {"--step-seconds": wanted.step_seconds, "--cell-metres": wanted.cell_metres}
    for flag, size in sizes.items():
        if size is not None and not 0 < size < math.inf:
            raise InputError(f"{flag} must be a positive number")
    return wanted


def mission_options(context: Context) -> LogOptions:
    """How to read a mission's log. Several variables are each found in it by their own name."""
    names = context.params["variable"] or [None]
    are_several = len(set(names)) > 1 and not context.params["emulator"]
    return log_flags.options(context, None if are_several else names[-1])


def area_emulator(
    paths: list[Path],
    wanted: AreaChoices,
    options: LogOptions,
    information: bool | None = None,
    **labels: Any,
) -> Emulator:
    """From a GeoJSON file or from logs, and says what was chosen. `labels` are `Site`'s."""
    from auvspde.emulator.area import Area, prepare_area, usual_step
    from auvspde.formats.geojson import is_geojson, read_area
    from auvspde.formats.log_extent import Extent, log_extent

    variable, units = options.variable or "salinity", ""
    if any(map(is_geojson, paths)):
        if len(paths) > 1:
            raise InputError("--area takes one GeoJSON file, or logs")
        flags.refuse(log_flags.named(options), "a GeoJSON area, which is no log")
        extent = Extent(Area.within(read_area(paths[0])))
        if wanted.max_depth is None:
            raise InputError("a GeoJSON area needs --max-depth METRES; 0 maps only the surface")
    else:
        # A column that the user picks is salinity only if something says so.
        if not options.variable and (column := options.columns.get("value", "none")) != "none":
            variable = column
        log = open_log(paths, replace(options, variable=variable))
        if log.kind and log.kind != variable_kind(variable):
            variable = log.kind
        extent, units = log_extent(log, labels.get("depth_band")), log.unit
        if extent.max_depth is None and wanted.max_depth is None:
            if (wanted.levels or 1) > 1:
                raise InputError("--levels needs depths, and the log has none: see --column")
            labels.setdefault("depth_band", None)
    with progress_bars() as progress:
        emulator = prepare_area(
            extent.area,
            (extent.max_depth or 0.0) if wanted.max_depth is None else wanted.max_depth,
            step_seconds=wanted.step_seconds or usual_step(extent.area, extent.seconds),
            cell_metres=wanted.cell_metres,
            levels=wanted.levels,
            information=information,
            provenance={"area": [path.name for path in paths]},
            progress=progress,
            variable=variable,
            **_usual_labels(variable, units, labels),
        )
    for line in (*extent.remarks, *_choices(emulator)):
        remark(line)
    return extent.placed(emulator)


def _usual_labels(variable: str, logged_units: str, given: dict[str, Any]) -> dict[str, Any]:
    units = given.get("units", usual_units(variable) or logged_units)
    return {"units": units, "valid_range": usual_range(variable, units)} | given


def _choices(emulator: Emulator) -> list[str]:
    site, levels = emulator.site, "one layer"
    if site.depths is not None:
        levels = f"{site.levels}, down to {site.depths[-1]:g} m"
    return [
        f"made an emulator of {site.variable} from the area alone, with no ocean model",
        f"  grid: {len(site.x)} × {len(site.y)} cells of {site.spacing[0]:g} m (--cell-metres)",
        f"  levels: {levels} (--levels, --max-depth)",
        f"  step: {site.step_seconds:g} s (--step-seconds)",
    ]


def mission_emulators(
    context: Context,
    paths: list[Path],
    given: list[Path] | None,
    state: Path | None = None,
    step_seconds: float | None = None,
) -> tuple[list[Emulator], list[Path]]:
    """The emulators that were given, or else those of the logs, with their files.

    New ones are kept in `state`, or else last as long as the command. `step_seconds` is a default.
    """
    from auvspde.formats.geojson import is_geojson

    wanted, options = layout(context), mission_options(context)
    names = list(dict.fromkeys(context.params["variable"] or ()))
    if given:
        flags.refuse(vars(wanted), "--emulator, which has its own grid, levels and step")
        return [load_emulator(path) for path in given], given
    for folder in filter(None, (*paths, state)):
        if is_state_folder(folder):
            kept = " --emulator ".join(map(str, filter(Path.is_file, _kept_files(folder))))
            raise InputError(
                f"{folder} is a state folder, which needs the emulator that it was made with: "
                f"give --emulator {kept or 'FILE'}"
            )
    for path in filter(is_geojson, paths):
        raise InputError(f"{path} is an area, not a log: give it to auvspde prepare --area")
    wanted = replace(wanted, step_seconds=wanted.step_seconds or step_seconds)
    labels = flags.given(context, ("depth_band",))
    # Only a planner needs the information map, and it may be given an emulator that is kept.
    information = None if state else False
    if len(names) > MAX_VARIABLES:
        raise InputError(f"at most {MAX_VARIABLES} variables can be mapped together")
    first, *others = [replace(options, variable=name) for name in names] or [options]
    # Opened first, so that one which the log lacks is refused at once.
    logs = [open_log(paths, each) for each in others]
    emulators = [area_emulator(paths, wanted, first, information, **labels)]
    for name, log in zip(names[1:], logs, strict=True):
        site = replace(emulators[0].site, variable=name, **_usual_labels(name, log.unit, {}))
        emulators.append(replace(emulators[0], site=site))
    folder = state or Path(context.with_resource(TemporaryDirectory()))
    folder.mkdir(parents=True, exist_ok=True)
    files = _kept_files(folder)[: len(emulators)]
    for emulator, path in zip(emulators, files, strict=True):
        check_writable(path, *paths)
        save_emulator(emulator, path)
        if state:
            remark(f"  kept as: {path}")
    return [load_emulator(path) for path in files], files


def _kept_files(folder: Path) -> list[Path]:
    first = folder / KEPT_EMULATOR
    return [first, *(first.with_stem(f"{first.stem}-{n + 1}") for n in range(1, MAX_VARIABLES))]
