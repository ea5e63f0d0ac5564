"""How `report` and `export` begin and end."""

from pathlib import Path

from typer import Context

from auvspde import InputError
from auvspde_service.commands import area_flags, log_flags, terminal
from auvspde_service.replay.source import cares_about_depth, open_source
from auvspde_service.report.history import History, read_history


def read_mission(
    context: Context, paths: list[Path], emulator: Path | None, output: Path
) -> tuple[History, list[str]]:
    """The mission, and the lines that were printed first to say how it is read."""
    terminal.check_writable(output, *paths, emulator)
    loaded, emulator = area_flags.mission_emulator(context, paths, emulator)
    source = open_source(paths, loaded, log_flags.options(context))
    reading = source.explain(cares_about_depth(loaded.site, source.settings))
    for line in reading:
        terminal.remark(line)
    with terminal.progress_bars() as progress:
        return read_history(source, loaded, progress), reading


def conclude(history: History) -> None:
    """Called once the output is written, which shows what went wrong if anything did."""
    for line in history.remarks:
        terminal.remark(line)
    if history.failure:
        raise InputError(history.failure)
    if not history.accepted:
        terminal.remark("the daemon has not been sent any measurement: these are the prior's maps")
