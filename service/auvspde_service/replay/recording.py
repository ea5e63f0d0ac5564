"""What there is to replay: logs in any format that is read, or a state folder.

A recording is one stream of messages for all variables. Its other methods take a variable's index.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from auvspde import Emulator, InputError, Site
from auvspde.formats.logs import Log, LogOptions, open_log
from auvspde.formats.packing import pack, unpack
from auvspde.variables import variable_kind
from auvspde_service.mission.mission import check_together
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    TickRecord,
    WithdrawalRecord,
)
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.storage.folder import is_state_folder
from auvspde_service.storage.recovery import StoredMission


class LogRecording:
    """Iterates over measurements as they go on the wire."""

    settings = MissionSettings()

    def __init__(self, paths: Sequence[Path], sites: Sequence[Site], options: LogOptions) -> None:
        if sites[1:] and (options.variable or "value" in options.columns):
            raise InputError(
                "with several emulators, each variable is found in the log by its own name"
            )
        self._sites, self._logs = sites, [_open(paths, site, options) for site in sites]
        if sites[1:]:
            logs = (_open(paths, site, options) for site in sites)
            beginnings = {tuple(reading.value for reading in islice(log, 20)) for log in logs}
            if len(beginnings) < len(sites) and any(beginnings):
                why = "two variables would be read from one column: name a column after each"
                raise InputError(why)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The variables go side by side, so that none runs ahead of the one clock."""
        # On the wire, a tuple becomes a list.
        streams = [(unpack(pack(reading.message())) for reading in log) for log in self._logs]
        heads = [next(stream, None) for stream in streams]
        while any(heads):
            earliest = min(_stamp(head) for head in heads if head)
            for index, head in enumerate(heads):
                if head and _stamp(head) == earliest:
                    yield head | {"variable": self._sites[index].variable} if index else head
                    heads[index] = next(streams[index], None)

    def explain(self, index: int, settings: MissionSettings) -> list[str]:
        """What was taken for what, and what may be wrong with that."""
        log, site = self._logs[index], self._sites[index]
        if log.has_depth or not (site.depths is not None or settings.depth_band or site.depth_band):
            return log.explain()
        likely = " or ".join(log.likely_depths)
        warning = "warning: no depth was found in the log, and the emulator cares about depth. "
        warning += f"It may be in {likely}: name it" if likely else "If a column holds it, name it"
        return [*log.explain(), f"{warning} with --column depth=NAME"]

    def skipped(self, index: int) -> Counter[str]:
        """Rows that gave no measurement, by reason."""
        return Counter(self._logs[index].skipped.counts)

    def remarks(self, index: int) -> list[str]:
        return list(self._logs[index].skipped.examples)


class StateRecording:
    """Iterates over what a daemon was sent: measurements, `{"tick": …}` and `{"withdraw": …}`."""

    def __init__(self, folder: Path, emulators: Sequence[Emulator]) -> None:
        self._folder, self.stored = folder, StoredMission(folder, *emulators)
        self.settings = self.stored.settings
        self._names = [None, *(emulator.site.variable for emulator in emulators[1:])]
        self._malformed = {name: Counter[str]() for name in self._names}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for record, _ in self.stored.in_mission_order():
            match record:
                case MeasurementRecord():
                    labels = {"id": record.id, "variable": record.variable}
                    yield record.measurement.model_dump(exclude_none=True) | labels
                case TickRecord():
                    yield {"tick": record.tick.model_dump(exclude_defaults=True)}
                case WithdrawalRecord():
                    yield {
                        "withdraw": record.withdrawal.as_request() | {"variable": record.variable}
                    }
                case MalformedRecord():
                    self._malformed[record.variable][record.refused[0]] += 1

    def explain(self, index: int, settings: MissionSettings) -> list[str]:
        return [f"{self._folder} is read as a daemon's state folder"]

    def skipped(self, index: int) -> Counter[str]:
        return self._malformed[self._names[index]]

    def remarks(self, index: int) -> list[str]:
        damaged, missing = self.stored.damaged_bytes, self.stored.missing_frames
        warning = (
            f"warning: {damaged} bytes of the journal are damaged and at least {missing} of its "
            "records are missing, so the daemon may have had measurements that are left out here"
        )
        return [warning] if damaged or missing else []


Recording = LogRecording | StateRecording


def open_recording(
    paths: Sequence[Path], emulators: Sequence[Emulator], options: LogOptions
) -> Recording:
    check_together(emulators)
    if not (folders := [path for path in paths if is_state_folder(path)]):
        return LogRecording(paths, [emulator.site for emulator in emulators], options)
    if len(paths) > 1:
        raise InputError(
            f"{folders[0]} is a state folder, which holds a whole mission: give it alone"
        )
    return StateRecording(folders[0], emulators)


def _open(paths: Sequence[Path], site: Site, options: LogOptions) -> Log:
    log = open_log(paths, replace(options, variable=options.variable or site.variable))
    mapped = variable_kind(site.variable)
    if mapped and log.kind not in (None, mapped):
        raise InputError(
            f"{log.kind} would be read from the log, but the emulator maps "
            f"{site.variable}: use an emulator of {log.kind}, or read {mapped}"
        )
    return log


def _stamp(message: dict[str, Any]) -> float:
    return float(message.get("time", message.get("step", 0)))
