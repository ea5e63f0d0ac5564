"""`auvspde report`."""

import math
from typing import Annotated

from typer import Context, Option

from auvspde.errors import InputError, require_extra
from auvspde.formats.files import write_atomically
from auvspde_service.commands import flags, terminal


def report(
    context: Context,
    source: flags.MissionSource,
    output: flags.Output,
    emulator: flags.MissionEmulator = None,
    threshold: Annotated[
        float | None, Option(help="For the excursion maps. Default: the first shown map's median.")
    ] = None,
    horizon: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Score predictions this far ahead. Default: half a step."),
    ] = None,
    despike: flags.Despike = None,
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
