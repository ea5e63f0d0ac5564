"""A column's unit, from what the file says of it, checked against the numbers that it holds."""

import re
from itertools import islice
from typing import NamedTuple

from auvspde.errors import InputError
from auvspde.formats.logs.survey import SAMPLE_ROWS, Survey
from auvspde.units import (
    ATMOSPHERE_DECIBARS,
    DECIBARS,
    METRES,
    METRES_PER_DECIBAR,
    MILLISIEMENS_PER_CM,
    ZERO_CELSIUS,
    key_of,
    size_of,
)

# Neither waves nor a sensor's offset put a vehicle this far above the surface.
_CLEAR_METRES = 1.5


class Conversion(NamedTuple):
    """The number on the wire is `offset + scale * written`."""

    how: str = ""
    scale: float = 1.0
    offset: float = 0.0


def conversion(survey: Survey, role: str, index: int, quantity: str | None) -> Conversion:
    """To metres, metres below the surface, °C or mS/cm. `quantity` is what the column measures."""
    column = _Column(survey, role, index)
    if quantity in ("x", "y"):
        metres = column.factor(column.unit, METRES)
        return Conversion("metres" if metres == 1 else column.unit, metres)
    rules = {
        "depth": _depth,
        "pressure": _pressure,
        "temperature": _temperature,
        "conductivity": _conductivity,
    }
    return rules[quantity](column) if quantity in rules else Conversion()


class _Column:
    def __init__(self, survey: Survey, role: str, index: int) -> None:
        self.survey, self.role, self.index = survey, role, index
        self.unit = survey.unit(role, index)
        self.is_given = role in survey.options.units

    def median(self) -> float:
        numbers = self.survey.sample(self.index)
        return numbers[len(numbers) // 2] if numbers else 0.0

    def unit_and(self, *words: str) -> tuple[str, str]:
        """The unit, and which of `words` follows it."""
        parts = re.fullmatch(rf"(.*?)[\s,]*(?:\b({'|'.join(words)}))?", self.unit.strip(), re.S)
        assert parts is not None
        return parts[1], parts[2] or ""

    def factor(self, unit: str, known: dict[str, float]) -> float:
        """With no unit, the numbers are taken to be in the table's own."""
        factors = {"": 1.0} | {key_of(name): factor for name, factor in known.items()}
        if factor := size_of(key_of(unit), factors):
            return factor
        raise InputError(
            f"{self.survey.sheet.name}: the {self.role}'s unit {unit[:40]!r} is none of "
            f"{', '.join(known)}: give --column-unit {self.role}=UNIT"
        )

    def doubt(self, why: str, *units: str) -> InputError:
        label = self.survey.sheet.columns[self.index].label
        ways = " or ".join(f"--column-unit '{self.role}={unit}'" for unit in units)
        return InputError(f"{self.survey.sheet.name}: column {label!r} {why}: give {ways}")


def _depth(column: _Column) -> Conversion:
    unit, direction = column.unit_and("up", "down")
    metres, is_up = column.factor(unit, METRES), direction == "up"
    how = (unit or "metres") + ", positive up" * is_up
    if not (column.is_given and direction):
        depths = (metres * number for number in column.survey.numbers(column.index))
        first = list(islice(depths, SAMPLE_ROWS))
        clear = [depth for depth in first if abs(depth) > _CLEAR_METRES]
        # A log that starts at the surface shows its direction only when it dives.
        if len(clear) < 20 and (is_up or sum(first) < 0.25 * len(first)):
            clear += islice((depth for depth in depths if abs(depth) > _CLEAR_METRES), 100)
        negative = sum(depth < 0 for depth in clear)
        # One wild number among surface readings is a spike rather than a dive.
        is_telling = len(clear) >= min(20, max(2, len(first) // 10))
        if is_telling and (negative > 0.9 * len(clear) if not is_up else negative == 0):
            is_up = not is_up
            how = f"{unit or 'metres'}, positive {'up' if is_up else 'down'} by its numbers"
    return Conversion(how, -metres if is_up else metres)


def _pressure(column: _Column) -> Conversion:
    unit, reference = column.unit_and("absolute", "gauge")
    decibars = column.factor(unit, DECIBARS)
    if not unit and (950 < (median := column.median()) < 1060 or median > 12_000):
        raise column.doubt(f"has no unit and is near {median:g}", "dbar", "hPa", "Pa")
    if not (reference or column.survey.producer.pressure):
        least = 0.0
        for number in filter(None, column.survey.numbers(column.index)):
            if (least := min(least or float("inf"), number * decibars)) < 9:
                break
        # Pressure in dbar is the sea's alone as a rule, but an RBR's reads 10.1 on deck.
        if 9.5 < least < 10.8 if decibars == 1 else least > 13:
            raise column.doubt(
                f"is never under {least:.3g} dbar, so it may or may not include the air's pressure",
                f"{unit or 'dbar'} absolute",
                f"{unit or 'dbar'} gauge",
            )
        reference = "absolute" if least >= 9 and decibars != 1 else ""
    is_absolute = reference == "absolute"
    return Conversion(
        f"{unit or 'dbar'}{', absolute' * is_absolute}, as depth",
        decibars * METRES_PER_DECIBAR,
        -is_absolute * ATMOSPHERE_DECIBARS * METRES_PER_DECIBAR,
    )


def _temperature(column: _Column) -> Conversion:
    unit = re.sub("^deg(rees?)?", "", key_of(column.unit).removeprefix("its90"))
    if re.fullmatch("(i?p?ts68)?(deg)?(f|fahrenheit)", unit):
        return Conversion("Fahrenheit, as Celsius", 5 / 9, -160 / 9)
    kelvin = Conversion("kelvin, as Celsius", offset=-ZERO_CELSIUS)
    is_kelvin = unit in ("k", "kelvin", "kelvins")
    if column.is_given:
        return kelvin if is_kelvin else Conversion()
    if 265 < (median := column.median()) < 320:
        return kelvin
    if is_kelvin and median:
        raise column.doubt(f"is said to be in kelvin, but is near {median:g}", "degC", "K")
    if not unit and 45 < median < 110:
        raise column.doubt(f"is near {median:g}, which no sea is in Celsius", "degF", "degC")
    if "ts68" in unit:
        return Conversion("on the 1968 scale, as ITS-90", 1 / 1.00024)
    return Conversion()


def _conductivity(column: _Column) -> Conversion:
    median = column.median()
    # Seawater is under 9 S/m, and under 90 mS/cm.
    if not column.unit:
        if not 9 < median < 90:
            raise column.doubt(f"has no unit and is near {median:g}", "S/m", "mS/cm", "uS/cm")
        return Conversion("mS/cm by its numbers")
    factor = column.factor(column.unit, MILLISIEMENS_PER_CM)
    if factor * median > 90 and not column.is_given:
        raise column.doubt(f"is near {median:g}, too much for {column.unit}", "mS/cm", "uS/cm")
    return Conversion(column.unit, factor)
