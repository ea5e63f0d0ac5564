"""How `report` and `export` begin and end."""

from collections.abc import Sized
from itertools import chain
from pathlib import Path

from typer import Context

from auvspde import InputError
from auvspde_service.commands import area_flags, terminal
from auvspde_service.replay.recording import open_recording
from auvspde_service.report.history import History, read_histories
from auvspde_service.storage.folder import is_state_folder


def read_mission(
    context: Context, paths: list[Path], files: list[Path] | None, output: Path
) -> list[tuple[History, list[str]]]:
    """Each variable's mission, and the lines that were printed first to say how it is read."""
    terminal.check_writable(output, *paths, *(files or ()))
    emulators, _ = area_flags.mission_emulators(context, paths, files)
    recording = open_recording(paths, emulators, area_flags.mission_options(context))
    if not (despike := context.params["despike"] is not False) and is_state_folder(paths[0]):
        raise InputError(
            "a state folder's spikes are withdrawn already: replay it with --no-despike"
        )
    readings = [recording.explain(index, recording.settings) for index in range(len(emulators))]
    for line in chain(*readings):
        terminal.remark(line)
    with terminal.progress_bars() as progress:
        return list(
            zip(read_histories(recording, emulators, progress, despike), readings, strict=True)
        )


def label(history: History, histories: Sized) -> str:
    """What tells one variable's lines from another's."""
    return f"{history.emulator.site.variable}: " * (len(histories) > 1)


def conclude(histories: list[History]) -> None:
    """Called once the output is written, which shows what went wrong if anything did."""
    for history in histories:
        for line in history.remarks:
            terminal.remark(label(history, histories) + line)
        if not history.is_whole:
            text = (
                "the mission is too large to smooth whole: each map has the samples of at least "
                f"{history.lag} later steps, and what all of them say of the profile"
            )
            terminal.remark(label(history, histories) + text)
    for history in histories:
        if history.failure:
            raise InputError(label(history, histories) + history.failure)
        if not history.accepted:
            text = "the daemon has not been sent any measurement: these are the prior's maps"
            terminal.remark(label(history, histories) + text)
