"""What there is to replay: a log in any format that is read, or a state folder."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from auvspde import Emulator
from auvspde.formats.logs import LogOptions, open_log
from auvspde_service.mission.records import StoredMission, is_state_folder
from auvspde_service.settings import MissionSettings


class LogSource:
    """Iterates over measurements as they go on the wire."""

    settings = MissionSettings()

    def __init__(self, path: Path, options: LogOptions) -> None:
        self._log = open_log(path, options)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (reading.message() for reading in self._log)

    @property
    def skipped(self) -> Counter[str]:
        """Rows that gave no measurement, by reason."""
        return Counter(self._log.skipped.counts)

    @property
    def remarks(self) -> list[str]:
        return list(self._log.skipped.examples)


class StateSource:
    """Iterates over what a daemon was sent: measurements, and ticks as `{"tick": fields}`."""

    def __init__(self, folder: Path, emulator: Emulator) -> None:
        self._stored = StoredMission(folder, emulator)
        self.settings = self._stored.settings
        self.skipped: Counter[str] = Counter()
        damaged = self._stored.damaged_bytes
        self.remarks = [f"{damaged} bytes of the journal are damaged"] if damaged else []

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for entry in self._stored.entries():
            if "tick" in entry:
                yield {"tick": entry["tick"]}
            elif "measurement" in entry:
                yield {**entry["measurement"], "id": entry.get("id")}
            else:
                self.skipped[entry["refused"][0]] += 1


Source = LogSource | StateSource


def open_source(path: Path, emulator: Emulator, options: LogOptions) -> Source:
    if is_state_folder(path):
        return StateSource(path, emulator)
    return LogSource(path, replace(options, variable=options.variable or emulator.site.variable))
