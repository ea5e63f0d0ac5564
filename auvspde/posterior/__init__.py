"""The exact posterior, on either of two engines. docs/architecture.md is the guide."""

from auvspde.posterior.averages import CellStep
from auvspde.posterior.places import Place
from auvspde.posterior.posterior import Field, LearnedBias, Posterior, Prediction

__all__ = ["CellStep", "Field", "LearnedBias", "Place", "Posterior", "Prediction"]
