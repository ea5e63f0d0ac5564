"""Finds the logs among the paths that a user gives, and tells each one's format by its content."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from auvspde.errors import InputError
from auvspde.formats.logs.columns import ROLES
from auvspde.formats.logs.imc import SYNC, LsfLog
from auvspde.formats.logs.merged import MergedLog, Part
from auvspde.formats.logs.neptus import NeptusLog, find_file
from auvspde.formats.logs.netcdf_sheet import NetcdfSheet
from auvspde.formats.logs.reading import Log, LogOptions, NotALog, Reader
from auvspde.formats.logs.rosbag_sheet import RosbagSheet, bag_suffix
from auvspde.formats.logs.sensors import NoSensor
from auvspde.formats.logs.table import TableLog
from auvspde.formats.logs.text_sheets import open_text_sheet
from auvspde.formats.text import is_gzipped, open_bytes
from auvspde.variables import variable_kind

AnyPath = str | os.PathLike[str]

_NEPTUS_FILES = ("EstimatedState.csv", "Salinity.csv", "Temperature.csv")
# DUNE's logs lie in log/VEHICLE/DAY/PLAN.
_FOLDER_LEVELS = 3


def open_log(path: AnyPath | Iterable[AnyPath], options: LogOptions | None = None) -> Log:
    """Returns a log, a folder of logs, or a list of either, as one stream in time order.

    Raises `InputError` where a file cannot be read, or could be read in more than one way.
    """
    options = options or LogOptions()
    for flag, roles in (("--column", options.columns), ("--column-unit", options.units)):
        if unknown := roles.keys() - set(ROLES):
            raise InputError(f"{flag} knows the roles {', '.join(ROLES)}, not {min(unknown)!r}")
    if options.max_gap is not None and not options.max_gap >= 0:
        raise InputError("--max-gap must be a number of seconds, 0 or more")
    given = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(at) for at in path]
    if not given:
        raise InputError("no log is given")
    parts: dict[Path, Part] = {}
    left_out: list[InputError] = []
    for each in given:
        for part in _parts(each, options, left_out):
            parts.setdefault(part.paths[0].resolve(), part)
    if not parts:
        raise left_out[0]
    if options.entity is not None and options.entity.strip().isdigit():
        _check_one_entity(parts.values(), options.entity)
    return MergedLog(list(parts.values()), [str(error) for error in left_out], options.max_gap)


def _parts(path: Path, options: LogOptions, left_out: list[InputError]) -> list[Part]:
    is_collection = path.is_dir() and not _is_one_log(path)
    found = [path]
    if is_collection:
        # What lies beside DUNE's folders is notes and results rather than more logs.
        found = list(_log_folders(path, _FOLDER_LEVELS)) or [
            at for at in _children(path) if at.is_file()
        ]
    parts: list[Part] = []
    faults: list[InputError] = []
    for each in found:
        try:
            parts.append(_open_part(each, options))
        except (NoSensor, NotALog) as error:
            # DUNE starts a log between plans too, and the CTD may be off throughout.
            if not (is_collection or isinstance(error, NoSensor)):
                raise
            faults.append(error)
    if is_collection and not parts and not any(isinstance(at, NoSensor) for at in faults):
        if faults:
            raise InputError(f"no file in {path} can be read as a log: {faults[0]}")
        raise InputError(f"{path} holds no Data.lsf, no EstimatedState.csv and no other log")
    if len(formats := {part.reader.describe()["format"] for part in parts}) > 1:
        raise InputError(
            f"{path} holds logs of several formats ({'; '.join(sorted(formats))}), "
            "which may be copies of one another: name the ones to read"
        )
    left_out += faults
    return parts


def _children(folder: Path) -> list[Path]:
    return sorted(at for at in folder.iterdir() if not at.name.startswith("."))


def _is_one_log(folder: Path) -> bool:
    return find_file(folder, "Data.lsf", *_NEPTUS_FILES) is not None or _is_bag(folder)


def _is_bag(folder: Path) -> bool:
    return (folder / "metadata.yaml").is_file() and bool(_bag_files(folder))


def _bag_files(folder: Path) -> list[Path]:
    return [at for at in _children(folder) if {".db3", ".mcap"} & set(at.suffixes)]


def _log_folders(folder: Path, levels: int) -> Iterator[Path]:
    for child in filter(Path.is_dir, _children(folder)):
        if _is_one_log(child):
            yield child
        elif levels > 1:
            yield from _log_folders(child, levels - 1)


def _open_part(path: Path, options: LogOptions) -> Part:
    if path.is_dir() and _is_bag(path):
        files = [path / "metadata.yaml", *_bag_files(path)]
        return _table_part(TableLog(RosbagSheet(path), options), files)
    if path.is_dir():
        if not find_file(path, _NEPTUS_FILES[0]) and (lsf := find_file(path, "Data.lsf")):
            return _dune_part(LsfLog(lsf, options), [lsf], options)
        files = [found for name in _NEPTUS_FILES if (found := find_file(path, name))]
        return _dune_part(NeptusLog(path, options), files, options)
    with open_bytes(path) as file:
        start = file.read(16)
    if SYNC.match(start):
        return _dune_part(LsfLog(path, options), [path], options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise NotALog(f"{path} is a workbook or an archive: save or unpack it as CSV")
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        if is_gzipped(path):
            raise InputError(f"{path} is a gzipped NetCDF file: unpack it first")
        return _table_part(TableLog(NetcdfSheet(path, options), options), [path])
    if suffix := bag_suffix(start):
        if path.suffix != suffix == ".db3" and not _has_topics(path):
            raise NotALog(
                f"{path} is an SQLite database, and no ROS bag: export it as CSV with the program "
                "that wrote it"
            )
        if path.suffix != suffix:
            raise NotALog(f"{path} can be read as a ROS bag only if its name ends in {suffix}")
        return _table_part(TableLog(RosbagSheet(path), options), [path])
    sheet = open_text_sheet(path, options.columns)
    is_export = {"system", "entity"} <= {column.keys[0] for column in sheet.columns}
    if is_export and path.name.lower().removesuffix(".gz") in map(str.lower, _NEPTUS_FILES):
        return _open_part(path.parent, options)
    return _table_part(TableLog(sheet, options), [path])


def _has_topics(database: Path) -> bool:
    """SQLite keeps the definitions of its tables as text, in its first pages."""
    with open_bytes(database) as file:
        return b"serialization_format" in file.read(2**17)


def _dune_part(reader: Reader, paths: list[Path], options: LogOptions) -> Part:
    return Part(reader, paths, variable_kind(options.variable or "salinity"), True, [])


def _table_part(table: TableLog, paths: list[Path]) -> Part:
    plan = table.plan
    part = Part(table, paths, plan.kind, plan.has_depth, plan.likely_depths, plan.unit)
    with_fixes = table.with_fixes if plan.has_fixes else None
    return part._replace(with_fixes=with_fixes, repeats_fixes=plan.producer.repeats_fixes)


def _check_one_entity(parts: Iterable[Part], number: str) -> None:
    """DUNE numbers its entities anew at each start, so a number can be a mainboard's next time."""
    sources = (re.search(r"from (.*) on ", part.reader.describe()["value"]) for part in parts)
    labels = {source[1] for source in sources if source} - {number.strip()}
    if len(labels) > 1:
        raise InputError(
            f"--entity {number} is {' in one log and '.join(sorted(labels)[:2])} in another: "
            "give its label instead"
        )
