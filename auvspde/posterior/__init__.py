"""The exact posterior, on either of two engines."""

from auvspde.posterior.posterior import CellStep, Field, Place, Posterior, Prediction

__all__ = ["CellStep", "Field", "Place", "Posterior", "Prediction"]
