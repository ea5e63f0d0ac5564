"""Flags that several commands share, so that they read the same everywhere."""

from collections.abc import Container, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context

from auvspde.errors import InputError
from auvspde_service.commands.help import Group, main

sensor = Group("Taking measurements in")
steps = Group("Steps and the engine")
with_emulator = Group("With an emulator or a state folder")
part = Group("Which part of the ocean model's output")

Output = Annotated[Path, main("The file to write.", "FILE", "-o --output")]
Json = Annotated[bool, main("Print one JSON object.", names="--json")]
Logs = Annotated[list[Path], Argument(metavar="LOG...", help="Vehicle logs, or folders of them.")]
MissionEmulator = Annotated[
    list[Path] | None,
    with_emulator(
        "Map with this emulator; repeat it for each variable. LOG may then be a daemon's state "
        "folder. Default: one made from the log.",
        "FILE",
    ),
]
DepthBand = Annotated[
    tuple[float, float] | None,
    sensor(
        "Accept only samples between these depths, in metres. Default: the emulator's band.",
        "TOP BOTTOM",
        "--depth",
    ),
]
SensorSd = Annotated[
    float | None,
    sensor(
        "The standard deviation of samples within one cell and step, in the variable's units. "
        "Default: 0.",
        "SD",
    ),
]
Calibrate = Annotated[
    bool | None, sensor("Learn variance_scale from the errors of predictions. Default: on.")
]
Despike = Annotated[bool | None, sensor("Withdraw spikes. Default: on.")]
Start = Annotated[
    str | None,
    steps(
        "When step 0 starts, in Unix seconds or ISO 8601. Default: the first time given.", "TIME"
    ),
]
Engine = Annotated[
    Literal["sweep", "cholesky"] | None,
    steps("sweep runs for ever; cholesky covers a fixed number of steps. Default: sweep."),
]
CholeskySteps = Annotated[
    int | None,
    steps(
        "The steps that the cholesky engine covers. Its setting is steps. Default: the "
        "emulator's window.",
        "N",
        "--cholesky-steps --steps",
    ),
]
From = Annotated[
    str | None, part("The first time to use, in ISO 8601. Default: the first.", "DATE", "--from")
]
Until = Annotated[
    str | None,
    part(
        "The last time to use; a date takes in its whole day. Default: the last.", "DATE", "--until"
    ),
]
Gap = Annotated[int, part("The steps left out between segments.", "STEPS", min=0)]


def given(context: Context, names: Container[str]) -> dict[str, Any]:
    """The flags among `names` that the user gave, for a model of settings to check."""
    return {
        name: value
        for name, value in context.params.items()
        if name in names and value not in (None, ())
    }


def refuse(values: Mapping[str, Any], beside: str) -> None:
    """Fail if any of these flags was given. Each is spelled as its parameter, or as typed."""
    names = [name.replace("_", "-") for name, value in values.items() if value is not None]
    if names:
        raise InputError(f"--{', --'.join(names)} cannot be used with {beside}")
