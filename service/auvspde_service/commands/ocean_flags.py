"""The flags that say how an ocean model's files are read, for every command that reads them."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any, Protocol

from typer import Context

from auvspde.errors import InputError
from auvspde.formats.ocean.selection import Axes, Selection, Vertical
from auvspde_service.commands.flags import part
from auvspde_service.commands.help import Group
from auvspde_service.commands.terminal import remark

_misread = Group("If an ocean model's file is misread (by default, the file says)")

LayerDepth = Annotated[
    float | None, part("The depth of one layer. Default: the top level.", "METRES")
]
LevelDepths = Annotated[
    str | None,
    part(
        "Several depths in metres, as in 0,1,2,4. Default: one layer.",
        "DEPTHS",
        "--level-depths --levels",
    ),
]
Region = Annotated[
    tuple[float, float, float, float] | None,
    part(
        "In degrees, or in metres on a projected grid. Default: the whole grid.",
        "WEST EAST SOUTH NORTH",
    ),
]
Currents = Annotated[
    list[Path] | None,
    part("A file with the model's velocities; repeatable. Default: none.", "FILE"),
]
Grid = Annotated[
    str | None,
    _misread("A file with the positions, mask or sea floor that the data lacks.", "FILE"),
]
Epoch = Annotated[str | None, _misread("What bare times count from.", "DATE")]
Mask = Annotated[
    str | None, _misread("The land mask and its value at sea, as in lsm=0, or none.", "NAME[=SEA]")
]
VerticalKind = Annotated[
    Vertical | None,
    _misread("The order of levels that are only numbered, or a ROMS file's lost Vtransform."),
]
CurrentNames = Annotated[
    tuple[str, str] | None, _misread("The variables that hold the velocities.", "U V")
]
CurrentAxes = Annotated[
    Axes | None, _misread("Whether velocities point east and north, or along their grid.")
]


def selection(context: Context) -> Selection:
    """From those of the flags above, and of --from and --until, that the command has."""
    given = context.params.get
    return Selection(
        depth=given("layer_depth"),
        levels=_parse_levels(given("level_depths")),
        region=given("region") or None,
        first=given("first"),
        last=given("last"),
        grid=given("grid"),
        epoch=given("epoch"),
        mask=given("mask"),
        vertical=given("vertical"),
        current_names=given("current_names") or None,
        current_axes=given("current_axes"),
    )


def _parse_levels(text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"--level-depths takes depths such as 0,1,2,4, not {text!r}") from None


def as_fitted(given: Selection, fitted: Mapping[str, Any]) -> Selection:
    """`given`, with what it leaves open taken from a fit's stored selection, except the dates."""
    names = {field.name for field in fields(Selection)} - {"first", "last"}
    stored: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in fitted.items()
        if name in names
    }
    return Selection(
        **stored | {name: value for name, value in asdict(given).items() if value is not None}
    )


class _Read(Protocol):
    @property
    def taken(self) -> Mapping[str, str]: ...
    @property
    def warnings(self) -> list[str]: ...


def say_how_read(read: _Read) -> None:
    for role, text in read.taken.items():
        remark(f"{role}: {text}")
    for text in read.warnings:
        remark(f"warning: {text}")
