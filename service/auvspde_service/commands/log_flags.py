"""The flags that override how a log is read, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Option

from auvspde.errors import InputError
from auvspde.formats.logs import LogOptions

Variable = Annotated[str | None, Option(help="What to read. Default: the emulator's, or salinity.")]
System = Annotated[str | None, Option(help="The vehicle in a DUNE log, by name or number.")]
Entity = Annotated[str | None, Option(help="The CTD in a DUNE log, by label or number.")]


def _options(
    *,
    variable: Variable = None,
    column: Annotated[
        list[str] | None, Option(metavar="ROLE=NAME", help="A log's column, as in value=PSAL2.")
    ] = None,
    system: System = None,
    entity: Entity = None,
    angles: Annotated[Literal["degrees", "radians"] | None, Option(help="Of lat and lon.")] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, Option(help="Day or month first.")] = None,
    timezone: Annotated[str | None, Option(help="Of times that name none. Default: UTC.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
) -> LogOptions:
    if not all("=" in pair for pair in column or []):
        raise InputError("--column takes ROLE=NAME, as in --column value=PSAL2")
    columns = dict(pair.split("=", 1) for pair in column or [])
    return LogOptions(variable, columns, system, entity, angles, date_order, timezone, decimal)


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword parameter `log_options` with the flags above."""
    flags = inspect.signature(_options).parameters
    own = [at for at in inspect.signature(command).parameters.values() if at.name != "log_options"]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in flags}
        command(**arguments, log_options=_options(**given))

    parameters = [*own, *flags.values()]
    vars(with_flags)["__signature__"] = inspect.Signature(parameters)
    with_flags.__annotations__ = {at.name: at.annotation for at in parameters}
    return with_flags
