"""`auvspde export`."""

from typer import Context

from auvspde.errors import require_extra
from auvspde_service.commands import flags, terminal


def export(
    context: Context,
    source: flags.MissionSource,
    output: flags.Output,
    emulator: flags.MissionEmulator = None,
) -> None:
    """Write a mission's posterior as CF NetCDF."""
    require_extra("netcdf", "export")
    from auvspde.formats.export import Observations, count_held, export_fields
    from auvspde_service.commands.mission_reading import conclude, read_mission

    history, _ = read_mission(context, source, emulator, output)
    samples, fields = history.all_samples, history.fields
    observations = Observations(
        samples.seconds(history.start, history.emulator.site.step_seconds),
        samples.cells(),
        samples.column("value"),
        {name: samples.column(name) for name in ("lat", "lon", "x", "y", "depth")},
        history.flags,
    )
    export_fields(
        output, history.emulator, fields, history.now, history.start, observations, lag=history.lag
    )
    facts = {"export": output, "steps": len(fields), "observations": len(samples)}
    if held := count_held(history.emulator.site, fields):
        facts["cells held in the valid range"] = held
    terminal.print_facts(facts)
    conclude(history)
