"""Ocean-model output in NetCDF, as one layer on a uniform grid. Needs the `netcdf` extra."""

from auvspde.formats.ocean.field import OceanField, Selection, read_ocean

__all__ = ["OceanField", "Selection", "read_ocean"]
