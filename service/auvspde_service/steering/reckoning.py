"""How wrong the vehicle's position may be, and how fast it gets along in each direction.

The bound: at a fix, the true position is within the fix's accuracy of it. From then on the
navigated position can go wrong only by the current, by misjudging the speed, and by jumping.
"""

import logging
import math
from collections import deque

import numpy as np

from auvspde_service.planner.chart import Point
from auvspde_service.planner.limits import Limits

# How much of the speed navigation may get wrong: without bottom lock, and with it.
SPEED_SHARE, LOCKED_SHARE = 0.25, 0.1
_LOCK_SECONDS = 3.0
# After a shorter dive a jump shows only the fix's own noise, and a greater one only a wild fix.
_LEAST_BLIND_SECONDS, _WILD_JUMP_METRES = 15.0, 5000.0
# On top of the way that the vehicle can make between two positions.
_JUMP_METRES = 0.5

# The speed made good is measured over stretches this long, after a turn has had its time.
_STRETCH_SECONDS, _TURN_SECONDS, _STRETCHES = 5.0, 8.0, 300
# Standard deviations in metres a second: of one stretch, and beforehand of the speed and current.
_STRETCH_SD, _SPEED_SD, _CURRENT_SD = 0.15, 0.1, 0.25
_SLOWEST_SHARE = 0.25

log = logging.getLogger(__name__)


class Reckoning:
    """`error` is how far the true position may be from the navigated one, in metres."""

    def __init__(self, limits: Limits) -> None:
        self._speed, self._max_current, self.error = limits.speed, limits.max_current, math.inf
        self._excess = 0.0
        """What jumps have shown the error's rate to be, beyond the operator's word."""
        self._point: Point | None = None
        self._heard_at = self._locked_at = -math.inf
        self._velocity = self._jump = self._unseen_current = 0j
        self._blind_seconds = self._allowed = 0.0
        self._stretches: deque[tuple[complex, bool]] = deque(maxlen=_STRETCHES)
        self._goal: Point | None = None
        self._mark: tuple[float, Point | None] = math.inf, None

    @property
    def fastest_drift(self) -> float:
        return self._max_current + SPEED_SHARE * self._speed + self._excess

    def drift(self, now: float) -> float:
        """How fast `error` grows at present."""
        is_locked = now - self._locked_at <= _LOCK_SECONDS
        return LOCKED_SHARE * self._speed + self._excess if is_locked else self.fastest_drift

    def hear_lock(self, now: float) -> None:
        self._locked_at = now

    def hear_position(self, point: Point, now: float) -> None:
        if self._point is not None:
            seconds, moved = now - self._heard_at, point - self._point
            growth = self.drift(now) * seconds
            self.error, self._allowed = self.error + growth, self._allowed + growth
            self._blind_seconds += seconds
            if abs(moved) > (self._speed + self.fastest_drift) * seconds + _JUMP_METRES:
                jump = moved - self._velocity * seconds
                self.error, self._jump = self.error + abs(jump), self._jump + jump
                self._mark = now + _TURN_SECONDS, None
            elif seconds:
                self._velocity = moved / seconds
        self._point, self._heard_at = point, now

    def hear_fix(self, point: Point, accuracy: float, is_settled: bool) -> None:
        """A valid one. Once they are settled, navigation has made any jump that it will."""
        if self._point is not None:
            self.error = abs(point - self._point) + accuracy
        if not is_settled:
            return
        jump, seconds = abs(self._jump), self._blind_seconds
        if seconds >= _LEAST_BLIND_SECONDS and jump < _WILD_JUMP_METRES:
            log.info("the fix moved the position by %.0f m, after %.0f s", jump, seconds)
            self._unseen_current = self._jump / seconds
            if (excess := (jump - accuracy - self._allowed) / seconds) > 0:
                self._excess += excess
                log.warning("that is more than --max-current allows, so dives will be shorter")
        self._jump, self._blind_seconds, self._allowed = 0j, 0.0, 0.0

    def follow(self, point: Point, goal: Point | None, now: float) -> None:
        """Learn from the way made toward `goal`, which is None unless the vehicle is under way."""
        began, start = self._mark
        if goal is None or goal != self._goal:
            self._goal, self._mark = goal, (now + _TURN_SECONDS, None)
        elif start is None and now >= began:
            self._mark = now, point
        elif start is not None and now - began >= _STRETCH_SECONDS:
            is_blind = self._blind_seconds > _STRETCH_SECONDS
            self._stretches.append(((point - start) / (now - began), is_blind))
            self._mark = now, point

    def speed_toward(self, way: complex | None = None) -> float:
        """A cautious speed over the ground, that way or the slowest. It only times the way home.

        It is fitted as `speed + current · direction`, less one standard deviation.
        """
        unseen = self._unseen_current
        ground = np.array([seen + unseen * is_blind for seen, is_blind in self._stretches], complex)
        rows, prior = _rows(np.angle(ground)), np.array([_SPEED_SD, _CURRENT_SD, _CURRENT_SD])
        covariance = np.linalg.inv(rows.T @ rows / _STRETCH_SD**2 + np.diag(prior**-2))
        fitted = covariance @ rows.T @ (abs(ground) - self._speed) / _STRETCH_SD**2
        asked = _rows(np.angle([way]) if way else np.linspace(0, 2 * np.pi, 16))
        speeds = self._speed + asked @ fitted - np.sqrt(((asked @ covariance) * asked).sum(axis=1))
        return float(np.clip(speeds.min(), _SLOWEST_SHARE * self._speed, self._speed))


def _rows(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
