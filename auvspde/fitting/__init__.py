"""From ocean-model output to an emulator, and how well that emulator predicts."""

from auvspde.fitting.emulate import fit_emulator
from auvspde.fitting.evaluation import HeldOutScores, evaluate
from auvspde.fitting.fit import Fit, fit_segments
from auvspde.fitting.settings import FitSettings
from auvspde.formats.ocean import OceanField, Selection, read_ocean

__all__ = [
    "Fit",
    "FitSettings",
    "HeldOutScores",
    "OceanField",
    "Selection",
    "evaluate",
    "fit_emulator",
    "fit_segments",
    "read_ocean",
]
