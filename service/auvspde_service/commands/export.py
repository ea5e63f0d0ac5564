"""`auvspde export`."""

from typer import Context

from auvspde.errors import require_extra
from auvspde_service.commands import area_flags, flags, log_flags, terminal


def export(
    context: Context,
    source: flags.Logs,
    output: flags.Output,
    variable: area_flags.Variables = None,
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
    """Write a mission's maps and samples as CF NetCDF."""
    require_extra("netcdf", "export")
    from auvspde.formats.export import Observations, as_dataset, count_held, write_datasets
    from auvspde_service.commands.mission_reading import conclude, label, read_mission
    from auvspde_service.mission.samples import cells_of

    histories = [history for history, _ in read_mission(context, source, emulator, output)]
    datasets, facts = [], dict[str, object](export=output)
    for history in histories:
        samples, fields, site = history.all_samples, history.fields, history.emulator.site
        observations = Observations(
            samples["seconds"],
            cells_of(samples),
            samples["value"],
            {name: samples[name] for name in ("lat", "lon", "x", "y", "depth")},
            samples["flag"].astype(int),
            [history.sources[source] or "" for source in samples["source"]],
        )
        datasets.append(
            as_dataset(
                history.emulator, fields, history.now, history.start, observations, history.lag
            )
        )
        counts = {"steps": len(fields), "observations": len(samples)}
        if held := count_held(site, fields):
            counts["cells held in the valid range"] = held
        facts |= {label(history, histories) + name: count for name, count in counts.items()}
    write_datasets(output, datasets)
    terminal.print_facts(facts)
    conclude(histories)
