"""Says what to run instead, when a command is given a log that it has no use for.

These are callbacks of arguments, so that they speak before a missing flag does.
"""

import shlex
from contextlib import suppress
from pathlib import Path

from auvspde.errors import InputError
from auvspde.formats.emulator_file import EMULATOR_FILE

_LOG_SUFFIXES = {".csv", ".tsv", ".lsf", ".cnv"}


def log_advice(path: Path) -> str:
    name = shlex.quote(str(path))
    return (
        f"map it with 'auvspde report {name} -o page.html', or make an emulator of its site with "
        f"'auvspde prepare --area {name} -o site.emu'"
    )


def not_ocean_logs(paths: list[Path]) -> list[Path]:
    for path in filter(_is_log, paths[:1]):
        raise InputError(f"{path} is a log, not an ocean model's output: {log_advice(path)}")
    return paths


def not_a_log(path: Path | None) -> Path | None:
    if path is None or path.suffix in (".emu", ".toml") or not (path.is_file() or path.is_dir()):
        return path
    if path.is_file() and EMULATOR_FILE.recognises(path):
        return path
    from auvspde.formats.geojson import is_geojson

    if is_geojson(path):
        raise InputError(
            f"{path} is an area: make an emulator of it with 'auvspde prepare --area "
            f"{shlex.quote(str(path))} --max-depth METRES -o site.emu'"
        )
    if _is_log(path):
        raise InputError(f"{path} is a log, not an emulator: {log_advice(path)}")
    return path


def _is_log(path: Path) -> bool:
    from auvspde.formats.logs import LogOptions, open_log
    from auvspde.formats.ocean.survey import is_ocean_file

    if path.is_file() and Path(path.name.lower().removesuffix(".gz")).suffix in _LOG_SUFFIXES:
        return True
    for variable in ("salinity", "temperature") if path.is_file() or path.is_dir() else ():
        # The command's own reader says what is wrong with anything else.
        with suppress(InputError, OSError):
            if any(map(is_ocean_file, sorted(path.iterdir()) if path.is_dir() else [path])):
                return False
            open_log(path, LogOptions(variable=variable))
            return True
    return False
