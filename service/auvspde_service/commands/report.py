"""`auvspde report`."""

import math
from typing import Annotated

from typer import Context

from auvspde.errors import InputError, require_extra
from auvspde.formats.files import write_atomically
from auvspde_service.commands import area_flags, flags, log_flags, terminal
from auvspde_service.commands.help import main


def report(
    context: Context,
    source: flags.Logs,
    output: flags.Output,
    variable: area_flags.Variables = None,
    threshold: Annotated[
        float | None,
        main(
            "Map where the variable is above this. Default: the first shown map's median.", "VALUE"
        ),
    ] = None,
    horizon: Annotated[
        float | None,
        main("Score predictions made this far ahead. Default: half a step.", "SECONDS"),
    ] = None,
    cell_metres: area_flags.CellMetres = None,
    levels: area_flags.Levels = None,
    max_depth: area_flags.MaxDepth = None,
    step_seconds: area_flags.StepSeconds = None,
    despike: flags.Despike = None,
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
    emulator: flags.MissionEmulator = None,
) -> None:
    """Write a mission's maps, scores and health as one HTML page."""
    require_extra("plot", "a report")
    from auvspde.formats.export import count_held
    from auvspde_service.commands.mission_reading import conclude, label, read_mission
    from auvspde_service.report.accuracy import score
    from auvspde_service.report.page import render, render_variable

    if threshold is not None and not math.isfinite(threshold):
        raise InputError("--threshold must be a finite number")
    if horizon is not None and not 0 <= horizon < math.inf:
        raise InputError("--horizon must be 0 or more seconds")
    missions = read_mission(context, source, emulator, output)
    name = source[0].resolve().name + (f" and {len(source) - 1} more" if source[1:] else "")
    facts: dict[str, object] = {"report": output}
    parts: dict[str, str] = {}
    for index, (history, reading) in enumerate(missions):
        with terminal.progress_bars() as progress:
            accuracy = score(history, horizon, progress)
        part = render_variable(history, accuracy, reading, None if index else threshold, index)
        parts[history.emulator.site.variable] = part
        if history.accepted:
            facts[f"{label(history, missions)}accuracy"] = accuracy.verdict
        if held := count_held(history.emulator.site, history.fields):
            facts[f"{label(history, missions)}cells held in the valid range"] = held
    with write_atomically(output) as scratch:
        scratch.write_text(render(name, parts), "utf-8", "replace")
    terminal.print_facts(facts)
    conclude([history for history, _ in missions])
