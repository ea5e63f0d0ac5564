"""The flags that override how a log is read. A command that reads one lists them all."""

from typing import Annotated, Any, Literal

from typer import Context

from auvspde.errors import InputError
from auvspde.formats.logs import LogOptions
from auvspde_service.commands.help import Group

_misread = Group("If a log is misread (what you leave out is worked out from the log)")
_dune = Group("Among several DUNE vehicles or sensors")

Column = Annotated[
    list[str] | None,
    _misread(
        "The column, by name or number, that plays a role such as time, lat, lon, depth or "
        "value, as in value=PSAL2. The name none ignores the role. Repeatable.",
        "ROLE=NAME",
    ),
]
ColumnUnit = Annotated[
    list[str] | None,
    _misread(
        "A column's unit, as in pressure=bar, value=degF or 'time=days since 1950-01-01'. "
        "Repeatable.",
        "ROLE=UNIT",
        "--column-unit --unit",
    ),
]
Angles = Annotated[
    Literal["degrees", "radians", "minutes"] | None,
    _misread("How positions are written; minutes is DDMM.mmm."),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None, _misread("Whether the day or the month comes first.")
]
Timezone = Annotated[
    str | None,
    _misread("Of times that name none, as in Europe/Oslo or +02:00. Default: UTC.", "ZONE"),
]
Decimal = Annotated[Literal["point", "comma"] | None, _misread("The decimal mark.")]
KeepFlagged = Annotated[
    bool, _misread("Also use samples that a quality flag condemns.", names="--keep-flagged")
]
MaxGap = Annotated[
    float | None,
    _misread(
        "The longest gap to interpolate a position across, except in DUNE logs. "
        "Default: 60, or 12 hours for a glider.",
        "SECONDS",
    ),
]
System = Annotated[
    str | None, _dune("The vehicle, by name or number. Default: the only one.", "NAME")
]
Entity = Annotated[str | None, _dune("The CTD, by label or number. Default: the only one.", "NAME")]


def options(context: Context, variable: str | None) -> LogOptions:
    given = context.params
    return LogOptions(
        variable=variable,
        columns=_by_role(given["column"], "--column", "NAME", "value=PSAL2"),
        units=_by_role(given["column_unit"], "--column-unit", "UNIT", "pressure=bar"),
        system=given["system"],
        entity=given["entity"],
        angles=given["angles"],
        date_order=given["date_order"],
        timezone=given["timezone"],
        decimal=given["decimal"],
        keep_flagged=given["keep_flagged"],
        max_gap=given["max_gap"],
    )


def named(given: LogOptions) -> dict[str, Any]:
    """The flags that were given and that only a log has a use for, by name."""
    spelled, unset = {"columns": "column", "units": "column-unit"}, vars(LogOptions(given.variable))
    changed = {name: value for name, value in vars(given).items() if value != unset[name]}
    return {spelled.get(name, name): value for name, value in changed.items()}


def _by_role(pairs: list[str] | None, flag: str, what: str, example: str) -> dict[str, str]:
    if not all("=" in pair for pair in pairs or []):
        raise InputError(f"{flag} takes ROLE={what}, as in {flag} {example}")
    return dict(pair.split("=", 1) for pair in pairs or [])
