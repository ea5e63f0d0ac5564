"""A trajectory in NetCDF, as a sheet: every variable along the trajectory is a column."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError, require_extra
from auvspde.formats.logs.columns import Column, Row
from auvspde.variables import key_of

_ROWS_AT_ONCE = 8192


class NetcdfSheet:
    kind = "NetCDF trajectory"

    def __init__(self, path: Path) -> None:
        require_extra("netcdf", "reading NetCDF")
        self._path, self.name = path, str(path)
        with self._open() as dataset:
            along = {name: _long_axes(at) for name, at in dataset.variables.items()}
            series = Counter(axes for axes in along.values() if len(axes) == 1)
            if not series or series.most_common(1)[0][1] < 3:
                raise InputError(f"{path} is not a trajectory; for a model's grid, see auvspde fit")
            (axes, _), *_ = series.most_common(1)
            self._length = len(dataset.dimensions[axes[0]])
            self.columns = [_column(dataset[name]) for name in along if along[name] == axes]

    def rows(self) -> Iterator[Row]:
        with self._open() as dataset:
            for first in range(0, self._length, _ROWS_AT_ONCE):
                span = slice(first, first + _ROWS_AT_ONCE)
                block: list[np.ndarray] = []
                for column in self.columns:
                    variable = dataset[column.label]
                    values = variable[tuple(span if size > 1 else 0 for size in variable.shape)]
                    block.append(np.ma.filled(np.ma.asarray(values, float), np.nan))
                for index, cells in enumerate(np.transpose(block).tolist(), first):
                    yield Row(f"record {index}", cells)

    def _open(self) -> Any:
        import netCDF4

        try:
            return netCDF4.Dataset(self._path.absolute())
        except OSError as error:
            raise InputError(f"{self._path} is a damaged NetCDF file: {error.strerror}") from None


def _long_axes(variable: Any) -> tuple[str, ...]:
    if getattr(variable.dtype, "kind", "") not in ("f", "i", "u"):
        return ()
    return tuple(
        at for at, size in zip(variable.dimensions, variable.shape, strict=True) if size > 1
    )


def _column(variable: Any) -> Column:
    keys = key_of(variable.name), key_of(str(getattr(variable, "standard_name", "")))
    return Column(variable.name, tuple(filter(None, keys)), str(getattr(variable, "units", "")))
