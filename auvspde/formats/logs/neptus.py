"""A folder exported by Neptus: one CSV file for each kind of IMC message."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from auvspde.errors import InputError
from auvspde.formats.logs.columns import SheetRow
from auvspde.formats.logs.fields import Fields
from auvspde.formats.logs.join import Fix, Join, Sample, displace
from auvspde.formats.logs.reading import LogOptions, Reading, Skipped
from auvspde.formats.logs.sensors import Sensor, choose_sensor, message_name
from auvspde.formats.logs.text_sheets import open_text_sheet


def find_file(folder: Path, *names: str) -> Path | None:
    """The first of `names` in `folder`, in any case, gzipped or not."""
    present = {
        path.name.lower().removesuffix(".gz"): path for path in sorted(folder.iterdir())[::-1]
    }
    return next((present[name.lower()] for name in names if name.lower() in present), None)


class NeptusLog:
    def __init__(self, folder: Path, options: LogOptions) -> None:
        self.skipped, self._message = Skipped(), message_name(options)
        roles = ("time", "lat", "lon", "x", "y", "depth")
        self._states = _Export(
            folder, "EstimatedState", roles, replace(options, angles=options.angles or "radians")
        )
        self._values = _Export(folder, self._message, ("time", "value"), options)
        self._salinities = None
        if self._message == "Temperature" and find_file(folder, "Salinity.csv"):
            self._salinities = _Export(folder, "Salinity", ("time", "value"), options)
        candidates = self._values.sensors()
        salinometers = self._salinities.sensors() if self._salinities else set()
        salinometers = candidates if self._message == "Salinity" else salinometers
        self._sensor = choose_sensor(str(folder), candidates, salinometers, options)

    def describe(self) -> dict[str, str]:
        taken = {role: f"EstimatedState, {how}" for role, how in self._states.fields.taken.items()}
        value = f"{self._message}, {self._values.fields.taken['value']}, from {self._sensor}"
        return {"format": "Neptus export", **taken, "value": value}

    def __iter__(self) -> Iterator[Reading]:
        self.skipped = Skipped()
        join = Join(self.skipped, self._message == "Salinity")
        streams: list[Iterator[tuple[float, int, Fix | Sample]]] = [
            ((sample.time, 1, sample) for sample in self._samples(self._values, self.skipped)),
            ((fix.time, 2, fix) for fix in self._fixes()),
        ]
        if self._salinities:
            streams.append((at.time, 0, at) for at in self._samples(self._salinities, Skipped()))
        for _, stream, item in heapq.merge(*streams):
            if isinstance(item, Fix):
                yield from join.add_fix(item)
            elif stream == 0:
                join.add_salinity(item)
            else:
                yield from join.add_sample(item)
        yield from join.finish()

    def _samples(self, export: "_Export", skipped: Skipped) -> Iterator[Sample]:
        for row, record in export.fields.records(skipped, export.prefix):
            if export.sensor_of(row) == self._sensor:
                yield Sample(record["time"], record["value"], export.prefix + row.where)

    def _fixes(self) -> Iterator[Fix]:
        for row, at in self._states.fields.records(self.skipped, self._states.prefix):
            if self._states.sensor_of(row).system == self._sensor.system:
                yield Fix(
                    at["time"], *displace(at["lat"], at["lon"], at["x"], at["y"]), at["depth"]
                )


class _Export:
    def __init__(
        self, folder: Path, message: str, roles: tuple[str, ...], options: LogOptions
    ) -> None:
        if (path := find_file(folder, f"{message}.csv")) is None:
            raise InputError(f"{folder} lacks {message}.csv: export it from Neptus as well")
        self.prefix = f"{path.name}, "
        self.fields = Fields(open_text_sheet(path, options.columns), options)
        self.fields.take(*roles)
        self._origin = self.fields.index("system"), self.fields.index("entity")

    def sensor_of(self, row: SheetRow) -> Sensor:
        system, entity = (
            str(row.cells[at]) if at is not None and at < len(row.cells) else ""
            for at in self._origin
        )
        return Sensor((system,), (entity,))

    def sensors(self) -> set[Sensor]:
        return {self.sensor_of(row) for row, _ in self.fields.records(Skipped())}
