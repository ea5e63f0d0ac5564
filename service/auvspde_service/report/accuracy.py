"""How good a mission's predictions were at a horizon, in words."""

from dataclasses import dataclass
from functools import cached_property

from auvspde.types import Progress, no_progress
from auvspde_service.replay.horizon import Predictions, predict_at_horizon
from auvspde_service.report.history import History

DEFAULT_HORIZON_STEPS = 0.5
# Errors within this share of the rival's are a draw.
DRAW_SHARE = 0.05
RIVALS = {
    "same_depth_rmse": "the last value at the same depth",
    "same_depth_average_rmse": "the average so far at the same depth",
}


@dataclass(frozen=True, eq=False)
class Accuracy:
    horizon: float
    units: str
    predictions: Predictions

    @cached_property
    def scores(self) -> dict[str, float]:
        """Those of `replay --horizon` that are known. Empty if no sample could be scored."""
        scores = self.predictions.scores()
        known = {name: value for name, value in scores.items() if value is not None}
        return known if scores["samples"] else {}

    @property
    def ahead(self) -> str:
        return f"{self.horizon:,g} s ahead"

    @property
    def loses(self) -> bool:
        return bool(self.scores) and self._outcome == "worse than"

    @property
    def verdict(self) -> str:
        if not self.scores:
            return f"The mission is too short to score predictions made {self.ahead}."
        own, rival = self.scores["rmse"], self.scores[self._best_rival]
        return (
            f"Predicting {self.ahead}, the map did {self._outcome} taking "
            f"{RIVALS[self._best_rival]}: its typical error (RMSE) was "
            f"{f'{own:.3g} {self.units}'.strip()}, against {rival:.3g}."
        )

    @property
    def intervals(self) -> str:
        """Empty if the predictions had no scale."""
        if "coverage95" not in self.scores:
            return ""
        held = f"Its 95% intervals held {self.scores['coverage95']:.0%} of the samples"
        if (ratio := self.scores.get("sd_ratio")) is None:
            return f"{held}."
        return f"{held}, and its stated standard deviation was {ratio:,.1f} times its real error."

    @property
    def _best_rival(self) -> str:
        return min(RIVALS, key=lambda name: self.scores[name])

    @property
    def _outcome(self) -> str:
        own, rival = self.scores["rmse"], self.scores[self._best_rival]
        if abs(own - rival) <= DRAW_SHARE * rival:
            return "about as well as"
        return "better than" if own < rival else "worse than"


def score(history: History, horizon: float | None, progress: Progress = no_progress) -> Accuracy:
    if horizon is None:
        horizon = DEFAULT_HORIZON_STEPS * history.emulator.site.step_seconds
    predictions = predict_at_horizon(
        history.emulator,
        history.samples,
        horizon,
        start=history.start,
        sensor_sd=history.settings.sensor_sd,
        calibrate=history.settings.calibrate,
        progress=progress,
    )
    return Accuracy(horizon, history.emulator.site.units, predictions)
