"""What there is to replay: a log in any format that is read, or a state folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from auvspde import Emulator, InputError, Site
from auvspde.formats.logs import LogOptions, open_log
from auvspde.variables import variable_kind
from auvspde_service.mission.records import Entry, StoredMission, is_state_folder, rebuilding
from auvspde_service.mission.settings import MissionSettings


class LogSource:
    """Iterates over measurements as they go on the wire."""

    settings = MissionSettings()

    def __init__(self, paths: Sequence[Path], site: Site, options: LogOptions) -> None:
        self._log = open_log(paths, replace(options, variable=options.variable or site.variable))
        mapped = variable_kind(site.variable)
        if mapped and self._log.kind not in (None, mapped):
            raise InputError(
                f"{self._log.kind} would be read from the log, but the emulator maps "
                f"{site.variable}: use an emulator of {self._log.kind}, or read {mapped}"
            )

    def explain(self, needs_depth: bool) -> list[str]:
        """What was taken for what, and what may be wrong with that."""
        if self._log.has_depth or not needs_depth:
            return self._log.explain()
        likely = " or ".join(self._log.likely_depths)
        warning = "warning: no depth was found in the log, and the emulator cares about depth. "
        warning += f"It may be in {likely}: name it" if likely else "If a column holds it, name it"
        return [*self._log.explain(), f"{warning} with --column depth=NAME"]

    def foreseen(self) -> list[Entry]:
        return []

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
    """Iterates over what a daemon was sent: measurements, `{"tick": …}` and `{"withdraw": …}`."""

    def __init__(self, folder: Path, emulator: Emulator) -> None:
        self.folder, self._stored = folder, StoredMission(folder, emulator)
        self.settings = self._stored.settings
        self.skipped: Counter[str] = Counter()
        damaged, missing = self._stored.damaged_bytes, self._stored.missing_records
        warning = (
            f"warning: {damaged} bytes of the journal are damaged and at least {missing} of its "
            "records are missing, so the daemon may have had measurements that are left out here"
        )
        self.remarks = [warning] if damaged or missing else []

    def explain(self, needs_depth: bool) -> list[str]:
        return [f"{self.folder} is read as a daemon's state folder"]

    def foreseen(self) -> list[Entry]:
        """The withdrawals that need a rebuild."""
        return rebuilding(self._stored.entries())

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for entry in self._stored.entries():
            if "tick" in entry:
                yield {"tick": entry["tick"]}
            elif "withdraw" in entry:
                fields = entry["withdraw"].items()
                yield {"withdraw": {name: at for name, at in fields if name != "rebuild_until"}}
            elif "measurement" in entry:
                yield {**entry["measurement"], "id": entry.get("id")}
            else:
                self.skipped[entry["refused"][0]] += 1


Source = LogSource | StateSource


def open_source(paths: Sequence[Path], emulator: Emulator, options: LogOptions) -> Source:
    if not (folders := [path for path in paths if is_state_folder(path)]):
        return LogSource(paths, emulator.site, options)
    if len(paths) > 1:
        raise InputError(
            f"{folders[0]} is a state folder, which holds a whole mission: give it alone"
        )
    return StateSource(folders[0], emulator)


def cares_about_depth(site: Site, settings: MissionSettings) -> bool:
    return site.depths is not None or (settings.depth_band or site.depth_band) is not None
