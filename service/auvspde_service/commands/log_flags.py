"""The flags that override how a log is read, declared once for every command that reads one."""

from typing import Annotated, Any, Literal

from typer import Option

from auvspde.errors import InputError
from auvspde.formats.logs import LogOptions
from auvspde_service.commands.flags import FlagGroup

System = Annotated[str | None, Option(help="The vehicle in a DUNE log, by name or number.")]
Entity = Annotated[str | None, Option(help="The CTD in a DUNE log, by label or number.")]


def _options(
    *,
    variable: Annotated[
        list[str] | None,
        Option(help="What to read. Default: the emulator's, or salinity."),
    ] = None,
    column: Annotated[
        list[str] | None, Option(metavar="ROLE=NAME", help="A log's column, as in value=PSAL2.")
    ] = None,
    system: System = None,
    entity: Entity = None,
    unit: Annotated[
        list[str] | None, Option(metavar="ROLE=UNIT", help="A column's unit, as in pressure=bar.")
    ] = None,
    angles: Annotated[
        Literal["degrees", "radians", "minutes"] | None,
        Option(help="Of lat and lon; minutes is DDMM.mmm."),
    ] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, Option(help="Day or month first.")] = None,
    timezone: Annotated[str | None, Option(help="Of times that name none. Default: UTC.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
    keep_flagged: Annotated[
        bool, Option("--keep-flagged", help="Also use what a quality flag condemns.")
    ] = False,
    max_gap: Annotated[
        float | None,
        Option(metavar="SECONDS", help="The longest gap to interpolate a position across."),
    ] = None,
) -> LogOptions:
    return LogOptions(
        variable=variable[-1] if variable else None,
        columns=_by_role(column, "--column takes ROLE=NAME, as in --column value=PSAL2"),
        system=system,
        entity=entity,
        angles=angles,
        date_order=date_order,
        timezone=timezone,
        decimal=decimal,
        units=_by_role(unit, "--unit takes ROLE=UNIT, as in --unit pressure=bar"),
        keep_flagged=keep_flagged,
        max_gap=max_gap,
    )


def named(given: LogOptions) -> dict[str, Any]:
    """The flags that were given and that only a log has a use for, by name."""
    spelled, unset = {"columns": "column", "units": "unit"}, vars(LogOptions(given.variable))
    return {spelled.get(name, name): at for name, at in vars(given).items() if at != unset[name]}


def _by_role(pairs: list[str] | None, usage: str) -> dict[str, str]:
    if not all("=" in pair for pair in pairs or []):
        raise InputError(usage)
    return dict(pair.split("=", 1) for pair in pairs or [])


options = FlagGroup(_options)
LogCommand = options.command
