"""A prior for one site, ready for the vehicle."""

from auvspde.emulator.emulator import Emulator
from auvspde.emulator.georeference import Georeference
from auvspde.emulator.prepare import prepare, prepare_model
from auvspde.emulator.site import Site

__all__ = ["Emulator", "Georeference", "Site", "prepare", "prepare_model"]
