"""The posterior of a mission: samples in, exact maps out."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.errors import InputError, Refused
from auvspde.linalg.low_rank import spans
from auvspde.posterior.calibration import Calibration
from auvspde.posterior.cholesky import CholeskyEngine
from auvspde.posterior.engine import Engine, Evidence, Spot, by_step
from auvspde.posterior.prior import Prior
from auvspde.posterior.sweep import SweepEngine
from auvspde.types import Floats

EngineName = Literal["sweep", "cholesky"]

# The sweep engine keeps a dense matrix over the window's measured cell-steps.
MAX_CELL_STEPS = 4000
_COLUMNS = 64


class Place(NamedTuple):
    """A cell at a step."""

    ix: int
    iy: int
    step: int


@dataclass(frozen=True, eq=False)
class Field:
    """`[ny, nx]` maps without the nugget, NaN on land. `variance` includes `variance_scale`."""

    step: int
    mean: Floats
    variance: Floats
    variance_scale: float


@dataclass(frozen=True, eq=False)
class Prediction:
    """One entry for each place, on the same terms as `Field`."""

    mean: Floats
    variance: Floats
    covariance: Floats | None


@dataclass(frozen=True)
class CellStep:
    """The samples in one cell during one step, and the prediction made before the first.

    `predicted_variance` is the model's own, without noise; `variance_scale` was the scale then.
    """

    prior_mean: float
    predicted_mean: float
    predicted_variance: float
    variance_scale: float
    count: int = 0
    average: float = 0.0


class Posterior:
    """What an emulator and the samples so far say about the field.

    The samples of one cell-step are one observation: their average, with variance
    `nugget + sensor_sd² / n`. `sweep` keeps `behind` steps before now and forecasts `ahead`
    (default: the emulator's window less one). `cholesky` covers steps 0 to `steps − 1`.
    `calibrate` learns `variance_scale`.
    """

    def __init__(
        self,
        emulator: Emulator,
        *,
        engine: EngineName = "sweep",
        sensor_sd: float = 0.0,
        calibrate: bool = True,
        behind: int | None = None,
        ahead: int | None = None,
        steps: int | None = None,
    ) -> None:
        if not 0 <= sensor_sd < 1e15:
            raise InputError("sensor_sd must be 0 or more")
        self.emulator, self.sensor_sd = emulator, sensor_sd
        self._engine, self.behind, self.ahead = _make_engine(emulator, engine, behind, ahead, steps)
        self._fixed_window = engine == "cholesky"
        self._now = 0
        self._observed: dict[Spot, CellStep] = {}
        self._calibrate = calibrate
        self._retired = Calibration()
        self._scale: float | None = 1.0

    @property
    def now(self) -> int:
        """The latest step measured or advanced to."""
        return self._now

    @property
    def steps(self) -> range:
        """The steps that can be asked about."""
        return self._engine.steps

    @property
    def variance_scale(self) -> float:
        if not self._calibrate:
            return 1.0
        if self._scale is None:
            # Cell-steps in the window can still be revised, so they are counted afresh.
            self._scale = self._retired.after(self._surprises(self.steps)).scale
        return self._scale

    def observe(
        self,
        value: float,
        *,
        step: int,
        cell: Sequence[int] | None = None,
        x: float | None = None,
        y: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
        depth: float | None = None,
    ) -> CellStep:
        """Take in one sample, advancing to `step` if that is later than now.

        Raises `Refused`, and changes nothing, if the sample cannot be used.
        """
        site, step = self.emulator.site, int(step)
        ix, iy = site.locate(cell=cell, x=x, y=y, lat=lat, lon=lon)
        site.check_sample(value, depth)
        spot = Spot(step, int(site.water_index[iy, ix]))
        if step < self.steps.start:
            reason = "too_late" if step >= 0 else "before_start"
            raise Refused(reason, f"step {step} is before the window, {self._span}")
        is_full = len(self._observed) >= MAX_CELL_STEPS and not self._fixed_window
        if is_full and step <= self._now and spot not in self._observed:
            raise Refused("window_full", f"the window holds {MAX_CELL_STEPS} cell-steps already")
        self.advance(step)

        before = self._observed.get(spot) or self._predict_cell_step(spot)
        count = before.count + 1
        average = before.average + (float(value) - before.average) / count
        old, new = self._precision(before.count), self._precision(count)
        information = new * (average - before.prior_mean) - old * (
            before.average - before.prior_mean
        )
        self._engine.assimilate(spot, Evidence(new - old, information))
        self._observed[spot] = replace(before, count=count, average=average)
        self._scale = None
        return self._observed[spot]

    def advance(self, step: int) -> None:
        """Make `step` the present, if it is later than now."""
        if step <= self._now:
            return
        if self._fixed_window and step not in self.steps:
            raise Refused("past_window", f"step {step} is past cholesky's window, {self._span}")
        if step > self.emulator.last_step:
            raise Refused(
                "past_window", f"this emulator cannot go past step {self.emulator.last_step}"
            )
        first = self.steps.start
        self._engine.advance(step)
        self._now = step
        self._retired = self._retired.after(self._surprises(range(first, self.steps.start)))
        self._observed = {at: seen for at, seen in self._observed.items() if at.step in self.steps}

    def field(self, step: int | None = None) -> Field:
        """The maps at `step` (default: now)."""
        step = self.check_step(step)
        site, scale = self.emulator.site, self.variance_scale
        mean = site.mean_at(step) + self._engine.mean(step)
        return Field(
            step, site.to_map(mean), site.to_map(scale * self._engine.variance(step)), scale
        )

    def predict(
        self, places: Sequence[tuple[int, int, int]], covariance: bool = False
    ) -> Prediction:
        """The field at `places`, each `(ix, iy, step)`."""
        spots = self._spots(places)
        mean, variance = np.empty((2, len(spots)))
        for step, (rows, cells) in by_step(spots).items():
            mean[rows] = (self.emulator.site.mean_at(step) + self._engine.mean(step))[cells]
            variance[rows] = self.variance_scale * self._engine.variance(step)[cells]
        return Prediction(mean, variance, self.covariances(places)[0] if covariance else None)

    def covariances(
        self, places: Sequence[tuple[int, int, int]], step: int | None = None
    ) -> tuple[Floats, Floats]:
        """The covariance among `places`, and `[water cells, places]` with the map at `step`.

        Without a `step`, the second has no rows.
        """
        spots = self._spots(places)
        groups = by_step(spots)
        steps = list(groups) if step is None else sorted({*groups, self.check_step(step)})
        among = np.empty((len(spots), len(spots)))
        with_map = np.empty((0 if step is None else len(self.emulator.water_nodes), len(spots)))
        for span in spans(len(spots), _COLUMNS):
            for at, block in zip(steps, self._engine.covariance(spots[span], steps), strict=True):
                if at in groups:
                    among[groups[at][0], span] = block[groups[at][1]]
                if at == step:
                    with_map[:, span] = block
        return self.variance_scale * (among + among.T) / 2, self.variance_scale * with_map

    def sample(self, count: int, step: int | None = None, seed: int | None = None) -> Floats:
        """`[count, ny, nx]` draws of the field at `step` (default: now)."""
        step, site, rng = self.check_step(step), self.emulator.site, np.random.default_rng(seed)
        if count < 1:
            raise Refused("invalid", "count must be at least 1")
        runs = spans(count, _COLUMNS)
        draws = np.hstack([self._engine.draw(step, span.stop - span.start, rng) for span in runs])
        mean = self._engine.mean(step)
        spread = math.sqrt(self.variance_scale) * (draws.T - mean)
        return site.to_map(site.mean_at(step) + mean + spread)

    def precision_gain(self, place: tuple[int, int, int], samples: int = 1) -> float:
        """What more samples would add to the precision of the observation at `place`."""
        seen = self._observed.get(self._spots([place])[0])
        count = seen.count if seen else 0
        return (self._precision(count + samples) - self._precision(count)) / self.variance_scale

    def check_step(self, step: int | None) -> int:
        """`step`, or now; refused if it is outside the window."""
        step = self._now if step is None else int(step)
        if step not in self.steps:
            raise Refused("outside_window", f"step {step} is outside the window, {self._span}")
        return step

    def snapshot(self) -> dict[str, Any]:
        """The state, as numbers and arrays, for `restore` on a new posterior of equal settings."""
        return {
            "now": self._now,
            "observed": [[*spot, *astuple(seen)] for spot, seen in self._observed.items()],
            "calibration": list(self._retired),
            "engine": self._engine.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._now = snapshot["now"]
        self._observed = {Spot(*row[:2]): CellStep(*row[2:]) for row in snapshot["observed"]}
        self._retired, self._scale = Calibration(*snapshot["calibration"]), None
        self._engine.restore(snapshot["engine"])

    @property
    def _span(self) -> str:
        return f"steps {self.steps.start} to {self.steps[-1]}"

    def _spots(self, places: Sequence[tuple[int, int, int]]) -> list[Spot]:
        site, spots = self.emulator.site, []
        for *cell, step in places:
            ix, iy = site.locate(cell=cell)
            spots.append(Spot(self.check_step(step), int(site.water_index[iy, ix])))
        return spots

    def _precision(self, samples: int) -> float:
        return 1 / (self.emulator.nugget + self.sensor_sd**2 / samples) if samples else 0.0

    def _predict_cell_step(self, spot: Spot) -> CellStep:
        prior = float(self.emulator.site.mean_at(spot.step)[spot.cell])
        mean = prior + float(self._engine.mean(spot.step)[spot.cell])
        variance = float(self._engine.variance(spot.step)[spot.cell])
        return CellStep(prior, mean, variance, self.variance_scale)

    def _surprises(self, steps: range) -> list[float]:
        """The squared standardized innovations of the cell-steps in `steps`, oldest first."""
        ordered = sorted(self._observed.items(), key=lambda item: item[0].step)
        return [
            (seen.average - seen.predicted_mean) ** 2
            / (seen.predicted_variance + 1 / self._precision(seen.count))
            for spot, seen in ordered
            if spot.step in steps
        ]


def _make_engine(
    emulator: Emulator, name: str, behind: int | None, ahead: int | None, steps: int | None
) -> tuple[Engine, int, int]:
    """The engine, and how many steps it can reach behind and ahead of now."""
    window = emulator.site.window
    behind = window - 1 if behind is None else behind
    ahead = window - 1 if ahead is None else ahead
    steps = window if steps is None else steps
    if not all(0 <= count <= MAX_WINDOW_STEPS for count in (behind, ahead, steps)) or steps < 1:
        raise InputError(f"behind and ahead must be 0 to {MAX_WINDOW_STEPS}, and steps at least 1")
    if name == "sweep":
        return SweepEngine(Prior(emulator, cached_steps=ahead + 2), behind, ahead), behind, ahead
    if name == "cholesky":
        return CholeskyEngine(Prior(emulator), steps), max(behind, steps - 1), max(ahead, steps - 1)
    raise InputError(f"the engine must be sweep or cholesky, not {name!r}")
