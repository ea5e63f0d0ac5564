"""`auvspde report`."""

import math
from typing import Annotated

from typer import Option

from auvspde.errors import InputError, require_extra
from auvspde.formats.files import write_atomically
from auvspde.formats.logs import LogOptions
from auvspde_service.commands import flags, terminal
from auvspde_service.commands.log_flags import with_log_flags


@with_log_flags
def report(
    source: flags.MissionSource,
    emulator: flags.EmulatorFile,
    output: flags.Output,
    threshold: Annotated[
        float | None, Option(help="For the excursion maps. Default: the last map's median.")
    ] = None,
    *,
    log_options: LogOptions,
) -> None:
    """Write a mission's maps, scores and health as one HTML page."""
    require_extra("plot", "a report")
    from auvspde_service.history import read_history
    from auvspde_service.report.page import render

    if threshold is not None and not math.isfinite(threshold):
        raise InputError("--threshold must be a finite number")
    terminal.check_writable(output)
    with terminal.progress_bars() as progress:
        history = read_history(source, emulator, log_options, progress)
    page = render(history, source.resolve().name, threshold)
    with write_atomically(output) as scratch:
        scratch.write_text(page, "utf-8", "replace")
    terminal.print_facts({"report": output})
