"""Flags that several commands share, so that they read the same everywhere."""

from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, TypeVar

from typer import Argument, Context, Option, Typer
from typer.core import TyperCommand
from typer.main import get_command

from auvspde.errors import InputError

Result = TypeVar("Result")

Output = Annotated[Path, Option("-o", "--output", help="The file to write.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
EmulatorFile = Annotated[Path, Option("--emulator", help="The emulator file.")]
MissionEmulator = Annotated[
    list[Path] | None,
    Option("--emulator", help="One for each variable. Default: one made from the log."),
]
Seed = Annotated[int, Option(min=0, help="Seeds the simulation.")]
DepthBand = Annotated[
    tuple[float, float] | None,
    Option("--depth", metavar="TOP BOTTOM", help="Accept samples between these depths, in metres."),
]
Engine = Annotated[Literal["sweep", "cholesky"] | None, Option(help="Default: sweep.")]
SensorSd = Annotated[
    float | None, Option(help="Standard deviation of samples within a cell and step. Default: 0.")
]
Calibrate = Annotated[
    bool | None, Option("--calibrate/--no-calibrate", help="Learn variance_scale. Default: on.")
]
Despike = Annotated[
    bool | None, Option("--despike/--no-despike", help="Withdraw spikes. Default: on.")
]
Start = Annotated[
    str | None,
    Option(metavar="TIME", help="When step 0 starts: Unix or ISO 8601. Default: the first time."),
]
Steps = Annotated[int | None, Option(help="Steps that cholesky covers. Default: the window.")]
From = Annotated[str | None, Option("--from", metavar="DATE", help="The first time to use.")]
Until = Annotated[str | None, Option("--until", metavar="DATE", help="The last time to use.")]
Gap = Annotated[int, Option(min=0, help="Steps left out between segments.")]
VehicleSpeed = Annotated[float, Option(help="In metres a second.")]
MissionSource = Annotated[
    list[Path], Argument(help="Vehicle logs, folders of logs, or one daemon's state folder.")
]


def given(context: Context, names: Container[str]) -> dict[str, Any]:
    """The flags among `names` that the user gave, for a model of settings to check."""
    return {
        name: at for name, at in context.params.items() if name in names and at not in (None, ())
    }


def refuse(values: Mapping[str, Any], beside: str) -> None:
    """Fail if any of these flags was given. Each is spelled as its parameter, or as typed."""
    names = [name.replace("_", "-") for name, at in values.items() if at is not None]
    if names:
        raise InputError(f"--{', --'.join(names)} cannot be used with {beside}")


class FlagGroup(Generic[Result]):
    """Flags that are declared once, as a function's parameters, and added to several commands.

    A command that is registered with `cls=group.command` gets the result as `group(context)`.
    """

    def __init__(self, declaration: Callable[..., Result]) -> None:
        self._key = key = f"{declaration.__module__}.{declaration.__name__}"
        names: list[str] = []

        class Command(TyperCommand):
            def __init__(self, *arguments: Any, **settings: Any) -> None:
                super().__init__(*arguments, **settings)
                declared = Typer(add_completion=False)
                declared.command()(declaration)
                flags = get_command(declared).params
                names[:] = [flag.name for flag in flags if flag.name]
                self.params += flags

            def invoke(self, context: Any) -> Any:
                given = {name: context.params.pop(name) for name in names}
                context.meta[key] = declaration(**given)
                return super().invoke(context)

        self.command: Any = Command

    def __call__(self, context: Context) -> Result:
        return context.meta[self._key]
