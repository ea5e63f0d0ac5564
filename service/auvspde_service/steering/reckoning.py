"""How wrong the vehicle's position may be, and how fast it gets along in each direction."""

import logging
import math
from collections import deque

import numpy as np

from auvspde_service.planner.chart import Point

# In metres a second, until a jump has been seen: without bottom lock, and with it.
CAUTIOUS_DRIFT = {False: 0.5, True: 0.1}
# Afterwards, the worst of the last jumps' rates times this, plus a little.
_JUMPS, _DRIFT_FACTOR, _LEAST_DRIFT = 3, 1.5, 0.03
# A shorter dive shows only the fix's own noise, and a greater jump only that the fix is wild.
_LEAST_BLIND_SECONDS, _WILD_JUMP_METRES = 15.0, 5000.0
_LOCK_SECONDS = 3.0

# The speed made good is measured over stretches this long, after a turn has had its time.
_STRETCH_SECONDS, _TURN_SECONDS, _STRETCHES = 5.0, 8.0, 300
# Standard deviations in metres a second: of one stretch, and beforehand of the speed and current.
_STRETCH_SD, _SPEED_SD, _CURRENT_SD = 0.15, 0.1, 0.25
_SLOWEST_SHARE = 0.25

log = logging.getLogger(__name__)


class Reckoning:
    """`error` is how far the true position may be from the reported one, in metres."""

    def __init__(self, speed: float) -> None:
        self._speed, self.error = speed, 0.0
        self._point: Point | None = None
        self._heard_at = self._locked_at = -math.inf
        self._blind = {False: 0.0, True: 0.0}
        self._drifts: dict[bool, deque[complex]] = {at: deque(maxlen=_JUMPS) for at in self._blind}
        self._stretches: deque[tuple[complex, bool]] = deque(maxlen=_STRETCHES)
        self._goal: Point | None = None
        self._mark: tuple[float, Point | None] = math.inf, None

    def hear_lock(self, now: float) -> None:
        self._locked_at = now

    def hear_position(self, point: Point, now: float) -> None:
        if self._point is not None:
            self._blind[self._is_locked(now)] += now - self._heard_at
            self.error += self.drift(now) * (now - self._heard_at)
        self._point, self._heard_at = point, now

    def hear_fix(self, point: Point, is_settled: bool) -> None:
        """A valid one. Once they are settled, navigation has taken them in."""
        blind, self._blind = self._blind, {False: 0.0, True: 0.0}
        self.error = 0.0 if is_settled else self.error
        seconds = sum(blind.values())
        if self._point is None or seconds < _LEAST_BLIND_SECONDS:
            return
        self._mark = self._heard_at + _TURN_SECONDS, None
        if abs(jump := point - self._point) < _WILD_JUMP_METRES:
            was_locked = blind[False] < 0.1 * seconds
            self._drifts[was_locked].append(jump / blind[was_locked])
            log.info("the fix moved the position by %.0f m, after %.0f s", abs(jump), seconds)

    def drift(self, now: float) -> float:
        """How fast `error` grows."""
        is_locked = self._is_locked(now)
        if not (seen := self._drifts[is_locked]):
            return CAUTIOUS_DRIFT[is_locked]
        return _DRIFT_FACTOR * max(map(abs, seen)) + _LEAST_DRIFT

    def follow(self, point: Point, goal: Point | None, now: float) -> None:
        """Learn from the way made toward `goal`, which is None unless the vehicle is under way."""
        began, start = self._mark
        if goal is None or goal != self._goal:
            self._goal, self._mark = goal, (now + _TURN_SECONDS, None)
        elif start is None and now >= began:
            self._mark = now, point
        elif start is not None and now - began >= _STRETCH_SECONDS:
            is_blind = self._blind[False] > _STRETCH_SECONDS
            self._stretches.append(((point - start) / (now - began), is_blind))
            self._mark = now, point

    def speed_toward(self, way: complex | None = None) -> float:
        """A cautious speed over the ground: that way or, with none, the slowest.

        It is fitted as `speed + current · direction`, less one standard deviation.
        """
        unseen = np.mean(self._drifts[False] or 0j)
        ground = np.array([at + unseen * is_blind for at, is_blind in self._stretches], complex)
        rows, prior = _rows(np.angle(ground)), np.array([_SPEED_SD, _CURRENT_SD, _CURRENT_SD])
        covariance = np.linalg.inv(rows.T @ rows / _STRETCH_SD**2 + np.diag(prior**-2))
        fitted = covariance @ rows.T @ (abs(ground) - self._speed) / _STRETCH_SD**2
        asked = _rows(np.angle([way]) if way else np.linspace(0, 2 * np.pi, 16))
        speeds = self._speed + asked @ fitted - np.sqrt(((asked @ covariance) * asked).sum(axis=1))
        return float(np.clip(speeds.min(), _SLOWEST_SHARE * self._speed, self._speed))

    def _is_locked(self, now: float) -> bool:
        return now - self._locked_at <= _LOCK_SECONDS


def _rows(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
