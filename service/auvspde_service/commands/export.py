"""`auvspde export`."""

from auvspde.errors import require_extra
from auvspde.formats.logs import LogOptions
from auvspde_service.commands import flags, terminal
from auvspde_service.commands.log_flags import with_log_flags


@with_log_flags
def export(
    source: flags.MissionSource,
    emulator: flags.EmulatorFile,
    output: flags.Output,
    *,
    log_options: LogOptions,
) -> None:
    """Write a mission's posterior as CF NetCDF."""
    require_extra("netcdf", "export")
    from auvspde.formats.export import export_fields
    from auvspde_service.history import read_history

    terminal.check_writable(output)
    with terminal.progress_bars() as progress:
        history = read_history(source, emulator, log_options, progress)
    export_fields(output, history.emulator, history.fields, history.now, history.start)
    for line in history.remarks:
        terminal.remark(line)
    terminal.print_facts({"export": output, "steps": len(history.fields)})
