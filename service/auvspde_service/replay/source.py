"""What there is to replay: a log in any format that is read, or a state folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from auvspde import Emulator, InputError, Site
from auvspde.formats.logs import LogOptions, open_log
from auvspde.variables import variable_kind
from auvspde_service.mission.joint import JointMission, check_together
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import StoredMission, as_requested, is_state_folder, rebuilding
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

    def blank_mission(self, emulator: Emulator) -> Mission:
        return Mission(emulator, self.settings)

    def ranked(self) -> Iterator[tuple[float, dict[str, Any]]]:
        return ((sent.get("time", sent.get("step", 0)), sent) for sent in self)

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

    def __init__(self, folder: Path, emulators: Sequence[Emulator], index: int = 0) -> None:
        self.folder, self.stored = folder, StoredMission(folder, *emulators)
        self._emulators, self._name = emulators, emulators[index].site.variable if index else None
        self.settings = self.stored.settings
        self.skipped: Counter[str] = Counter()
        damaged, missing = self.stored.damaged_bytes, self.stored.missing_records
        warning = (
            f"warning: {damaged} bytes of the journal are damaged and at least {missing} of its "
            "records are missing, so the daemon may have had measurements that are left out here"
        )
        self.remarks = [warning] if damaged or missing else []

    def explain(self, needs_depth: bool) -> list[str]:
        return [f"{self.folder} is read as a daemon's state folder"]

    def blank_mission(self, emulator: Emulator) -> Mission:
        """This variable's, to apply every entry to."""
        foreseen = rebuilding(self.stored.entries())
        if self._name is None:
            return Mission(emulator, self.settings, foreseen=foreseen)
        return JointMission(self._emulators, self.settings, foreseen=foreseen).of(self._name)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (message for _, message in self.ranked())

    def ranked(self) -> Iterator[tuple[float, dict[str, Any]]]:
        for rank, entry in enumerate(self.stored.entries()):
            if entry.get("variable") != self._name:
                continue
            if "tick" in entry:
                yield rank, {"tick": entry["tick"]}
            elif "withdraw" in entry:
                yield rank, {"withdraw": as_requested(entry["withdraw"])}
            elif "measurement" in entry:
                yield rank, {**entry["measurement"], "id": entry.get("id")}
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
    return StateSource(folders[0], [emulator])


def open_sources(
    paths: Sequence[Path], emulators: Sequence[Emulator], options: LogOptions
) -> list[Source]:
    """One for each variable."""
    if len(emulators) == 1:
        return [open_source(paths, emulators[0], options)]
    check_together(emulators)
    if len(paths) == 1 and is_state_folder(paths[0]):
        return [StateSource(paths[0], emulators, index) for index in range(len(emulators))]
    if options.variable or "value" in options.columns:
        raise InputError(
            "with several emulators, each variable is found in the log by its own name"
        )
    sources = [open_source(paths, emulator, options) for emulator in emulators]
    beginnings = [
        tuple(sent["value"] for sent in islice(open_source(paths, emulator, options), 20))
        for emulator in emulators
    ]
    if len(set(beginnings)) < len(sources) and any(beginnings):
        raise InputError("two variables would be read from one column: name a column after each")
    return sources


def in_step(sources: Sequence[Source]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Their messages, each with its source's index, in the order that one clock needs."""
    streams = [source.ranked() for source in sources]
    heads = [next(stream, None) for stream in streams]
    while any(heads):
        earliest = min(head[0] for head in heads if head)
        for index, head in enumerate(heads):
            if head and head[0] == earliest:
                yield index, head[1]
                heads[index] = next(streams[index], None)


def cares_about_depth(site: Site, settings: MissionSettings) -> bool:
    return site.depths is not None or (settings.depth_band or site.depth_band) is not None
