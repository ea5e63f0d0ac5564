"""The flags that say how an ocean model's files are read, for every command that reads them."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Annotated, Any, Protocol

from typer import Context, Option

from auvspde.errors import InputError
from auvspde.formats.ocean.selection import Axes, Selection, Vertical
from auvspde_service.commands.flags import FlagGroup
from auvspde_service.commands.terminal import remark

LayerDepth = Annotated[float | None, Option(help="Metres. Default: the top level.")]
Levels = Annotated[
    str | None,
    Option(metavar="0,1,2,4", help="Several depths in metres, for an emulator with levels."),
]
Region = Annotated[
    tuple[float, float, float, float] | None,
    Option(metavar="WEST EAST SOUTH NORTH", help="Degrees, or metres on a projected grid."),
]
Currents = Annotated[list[Path] | None, Option(help="A file of velocities; repeatable.")]


@FlagGroup
def reading(
    grid: Annotated[
        str | None,
        Option(metavar="FILE", help="Has the positions, mask or floor that the data lacks."),
    ] = None,
    epoch: Annotated[
        str | None, Option(metavar="DATE", help="What times count from, if the file does not say.")
    ] = None,
    mask: Annotated[
        str | None,
        Option(metavar="NAME[=SEA]", help="The land mask and its value at sea, or none."),
    ] = None,
    vertical: Annotated[
        Vertical | None, Option(help="How to take the levels, if the file does not say.")
    ] = None,
    current_names: Annotated[
        tuple[str, str] | None, Option(metavar="U V", help="The velocities' variables.")
    ] = None,
    current_axes: Annotated[
        Axes | None, Option(help="Whether they point east and north, or along their grid.")
    ] = None,
) -> Selection:
    return Selection(
        epoch=epoch,
        mask=mask,
        vertical=vertical,
        grid=grid,
        current_names=current_names or None,
        current_axes=current_axes,
    )


OceanCommand = reading.command


def selection(context: Context) -> Selection:
    """The flags above, with those of the command's own that choose a depth, region and dates."""
    given = context.params.get
    return replace(
        reading(context),
        depth=given("layer_depth"),
        levels=_parse_levels(given("levels")),
        region=given("region") or None,
        first=given("first"),
        last=given("last"),
    )


def _parse_levels(text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"--levels takes depths such as 0,1,2,4, not {text!r}") from None


def as_fitted(given: Selection, fitted: Mapping[str, Any]) -> Selection:
    """`given`, with what it leaves open taken from a fit's stored selection, except the dates."""
    names = {field.name for field in fields(Selection)} - {"first", "last"}
    stored: dict[str, Any] = {
        name: tuple(at) if isinstance(at, list) else at
        for name, at in fitted.items()
        if name in names
    }
    return Selection(**stored | {name: at for name, at in asdict(given).items() if at is not None})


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
