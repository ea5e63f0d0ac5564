"""How good a mission's predictions were at a horizon, in words."""

from dataclasses import dataclass

from auvspde.types import Progress, no_progress
from auvspde_service.replay.horizon import predict_at_horizon
from auvspde_service.report.history import History

DEFAULT_HORIZON_STEPS = 0.5


@dataclass(frozen=True)
class Accuracy:
    """`scores` are those of `replay --horizon`, or empty if no sample could be scored."""

    horizon: float
    units: str
    scores: dict[str, float]

    @property
    def ahead(self) -> str:
        return f"{self.horizon:,g} s ahead"

    @property
    def best_rival(self) -> float:
        return min(self.scores["same_depth_rmse"], self.scores["same_depth_average_rmse"])

    @property
    def loses(self) -> bool:
        return bool(self.scores) and self.scores["rmse"] > self.best_rival

    @property
    def verdict(self) -> str:
        if not self.scores:
            return f"The mission is too short to score predictions made {self.ahead}."
        own, rival = self.scores["rmse"], self.best_rival
        how = "worse than" if self.loses else "better than" if own < rival else "as well as"
        return (
            f"{self.ahead}, the map predicted {how} the better same-depth predictor: "
            f"RMSE {own:.3g} against {f'{rival:.3g} {self.units}'.strip()}."
        )


def score(history: History, horizon: float | None, progress: Progress = no_progress) -> Accuracy:
    if horizon is None:
        horizon = DEFAULT_HORIZON_STEPS * history.emulator.site.step_seconds
    scores = predict_at_horizon(
        history.emulator,
        history.samples,
        horizon,
        start=history.start,
        sensor_sd=history.settings.sensor_sd,
        calibrate=history.settings.calibrate,
        progress=progress,
    ).scores()
    known = {name: value for name, value in scores.items() if value is not None}
    return Accuracy(horizon, history.emulator.site.units, known if scores["samples"] else {})
