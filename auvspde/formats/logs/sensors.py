"""Which of a DUNE vehicle's many entities measures the sea."""

import re
from collections.abc import Collection
from typing import NamedTuple

from auvspde.errors import InputError
from auvspde.formats.logs.reading import LogOptions
from auvspde.variables import variable_kind


class NoSensor(InputError):
    """No entity fits. On a live link, one may yet appear."""


class Sensor(NamedTuple):
    """A system and an entity, each by every name it is known under: label first, then number."""

    system: tuple[str, ...]
    entity: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.entity[0]} on {self.system[0]}"


def message_name(options: LogOptions) -> str:
    """`Salinity` or `Temperature`."""
    kind = variable_kind(options.variable or "salinity")
    if kind is None:
        raise InputError(
            f"a DUNE log gives salinity or temperature, not {options.variable!r}: give --variable"
        )
    return kind.capitalize()


def choose_sensor(
    name: str, candidates: Collection[Sensor], salinometers: Collection[Sensor], options: LogOptions
) -> Sensor:
    """Among `candidates`, which report the variable. Only a CTD also reports salinity."""
    message = message_name(options)
    fitting = [
        sensor
        for sensor in candidates
        if _answers_to(sensor.system, options.system) and _answers_to(sensor.entity, options.entity)
    ]
    if options.entity is None:
        labelled = [sensor for sensor in fitting if re.search(r"\bctd\b", sensor.entity[0], re.I)]
        fitting = [sensor for sensor in fitting if sensor in salinometers] or labelled
    if len(fitting) == 1:
        return fitting[0]
    choices = ", ".join(sorted(map(str, fitting or candidates))[:20])
    if fitting:
        flag = "--entity" if len({sensor.system for sensor in fitting}) == 1 else "--system"
        raise InputError(f"{name}: the sea's {message} could be from {choices}: choose with {flag}")
    if not candidates:
        raise NoSensor(f"{name} holds no {message} messages")
    raise NoSensor(
        f"{name}: {message} comes from {choices}: choose the CTD with --entity or --system"
    )


def _answers_to(names: tuple[str, ...], wanted: str | None) -> bool:
    return wanted is None or wanted.strip().casefold() in (name.casefold() for name in names)
