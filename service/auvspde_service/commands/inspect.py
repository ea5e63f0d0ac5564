"""`auvspde inspect`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context

from auvspde import InputError, load_emulator
from auvspde.errors import require_extra
from auvspde.formats.emulator_file import EMULATOR_FILE
from auvspde.formats.logs import open_log, summarize
from auvspde.formats.logs.summary import why_empty
from auvspde.formats.ocean import Selection, survey
from auvspde_service.commands import flags, log_flags, ocean_flags, signposts, terminal
from auvspde_service.commands.emulator_facts import print_emulator
from auvspde_service.commands.help import Group, main
from auvspde_service.mission.records import (
    MalformedRecord,
    SenderRecord,
    TickRecord,
    WithdrawalRecord,
)
from auvspde_service.storage.folder import CHECKPOINT, is_state_folder
from auvspde_service.storage.recovery import StoredMission

_picture = Group("A picture, of anything but a log or a state folder")


def inspect(
    context: Context,
    paths: Annotated[
        list[Path],
        Argument(
            metavar="PATH...",
            help="Vehicle logs, an ocean model's files, or a file or folder that auvspde made.",
        ),
    ],
    variable: Annotated[
        str | None,
        main("What to read. Default: salinity, or in an ocean model's file the likeliest.", "NAME"),
    ] = None,
    as_json: flags.Json = False,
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
    plot: Annotated[
        bool, _picture("Draw the emulator, or the ocean model's layer.", names="--plot")
    ] = False,
    output: Annotated[
        Path | None, _picture("Draw it in this file. Default: ./NAME.png.", "FILE", "-o --output")
    ] = None,
    layer_depth: ocean_flags.LayerDepth = None,
    level_depths: ocean_flags.LevelDepths = None,
    region: ocean_flags.Region = None,
    first: flags.From = None,
    last: flags.Until = None,
    currents: ocean_flags.Currents = None,
    grid: ocean_flags.Grid = None,
    epoch: ocean_flags.Epoch = None,
    mask: ocean_flags.Mask = None,
    vertical: ocean_flags.VerticalKind = None,
    current_names: ocean_flags.CurrentNames = None,
    current_axes: ocean_flags.CurrentAxes = None,
) -> None:
    """Say what a log or another file holds, and how it is read."""
    path, log_options = paths[0], log_flags.options(context, variable)
    selection = ocean_flags.selection(context)
    picture = output or (Path(f"{path.stem}.png") if plot else None)
    if picture:
        require_extra("plot", "--plot")
        terminal.check_writable(picture, *paths, *currents or ())
    is_emulator = path.suffix == ".emu" or (path.is_file() and EMULATOR_FILE.recognises(path))
    if not is_emulator and survey.is_ocean_file(path):
        _inspect_ocean(paths, log_options.variable, selection, currents or [], picture, as_json)
    elif selection != Selection() or currents:
        raise InputError(f"{path} is no ocean model's output, so its flags do not apply")
    elif len(paths) > 1 and (is_emulator or is_state_folder(path)):
        raise InputError("give one emulator or state folder at a time")
    elif is_emulator:
        emulator = load_emulator(path)
        if picture:
            from auvspde.plots import emulator_figure

            terminal.save_figure(emulator_figure(emulator), picture)
        print_emulator(emulator, as_json, picture)
    elif picture:
        advice = f"for a log, {signposts.log_advice(path)}"
        if is_state_folder(path):
            advice = "for a mission, use auvspde report"
        raise InputError(f"--plot draws emulators and ocean files; {advice}")
    elif is_state_folder(path):
        terminal.print_result(_state_facts(path), as_json)
    else:
        log = open_log(paths, log_options)
        summary = summarize(log)
        if not summary["measurements"]:
            # How it was read is the best clue to why nothing came of it.
            terminal.print_result(summary, as_json)
            raise InputError(f"{path} gives no sample: {why_empty(log.skipped)}")
        for line in log.skipped.examples:
            terminal.remark(line)
        terminal.print_result(summary, as_json)


def _inspect_ocean(
    paths: list[Path],
    variable: str | None,
    selection: Selection,
    currents: list[Path],
    picture: Path | None,
    as_json: bool,
) -> None:
    contents, likeliest = survey.list_contents(paths[0])
    if not as_json:
        # Before the reading, since the list helps most when that is refused.
        terminal.print_facts(contents)
        print(flush=True)
    field = survey.preview(paths, variable or likeliest or "salinity", selection, currents)
    facts = field.taken | survey.summarize(field)
    if picture:
        from auvspde.plots.ocean import ocean_figure

        terminal.save_figure(ocean_figure(field), picture)
        facts["picture"] = str(picture)
    extras = {"variables": contents, "warnings": field.warnings} if as_json else {}
    terminal.print_result(facts | extras, as_json)
    for text in field.warnings:
        terminal.remark(f"warning: {text}")


def _state_facts(folder: Path) -> dict[str, Any]:
    """What the journal alone can say; its maps need the emulator, which `report` takes."""
    stored, rejections = StoredMission(folder), Counter[str]()
    step = measurements = withdrawals = 0
    for record in stored.records():
        step = record.clock.now
        if isinstance(record, SenderRecord):
            continue
        if isinstance(record, WithdrawalRecord):
            withdrawals += 1
            continue
        if not isinstance(record, TickRecord):
            measurements += record.refused is None
            rejections.update(record.refused[:1] if record.refused else ())
        if not isinstance(record, MalformedRecord):
            measurements += len(record.recovered)
            rejections -= Counter(reason for _, reason in record.recovered)
    return {
        "format": "a daemon's state folder",
        "emulator_checksum_starts": stored.reader.tag,
        "step": step,
        "measurements": measurements,
        "withdrawals": withdrawals,
        "rejections": dict(rejections),
        "journal_damaged_bytes": stored.damaged_bytes,
        "has_checkpoint": (folder / CHECKPOINT).is_file(),
    }
