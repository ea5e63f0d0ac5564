"""Scores of a daemon's maps against a simulated truth."""

import math

import numpy as np

from auvspde.scoring import coverage, crps, rmse
from auvspde.types import Floats
from auvspde_service.client import Client
from auvspde_service.replay.tally import Tally


class TruthScore:
    """Compares a daemon's maps with `truth`, a map for each step, where nothing was measured."""

    def __init__(self, truth: Floats, client: Client, tally: Tally) -> None:
        self._truth, self._client, self._tally, emulator = truth, client, tally, tally.emulator
        self._site, self._has_mean = emulator.site, emulator.has_mean
        self._nuggets = emulator.level_nuggets[:, None, None]
        self._next_step = 0
        self._counts: list[int] = []
        self._means: list[list[float]] = []

    def score_until(self, stop: int) -> None:
        """Score each step before `stop` that the daemon holds and that is not scored yet."""
        if stop <= self._next_step:
            return
        status, samples = self._client.status(), self._tally.kept()
        stop = min(stop, status["last_step"] + 1, len(self._truth))
        for step in range(max(self._next_step, status["first_step"]), stop):
            field, truth = self._client.field(step), self._truth[step]
            unseen = self._site.wet & np.isfinite(truth)
            by_level = unseen.reshape(-1, *self._site.shape)
            seen = samples[samples["step"] == step]
            by_level[seen["level"], seen["iy"], seen["ix"]] = False
            if unseen.any() and field.get("informed", True):
                errors = (truth - field["mean"])[unseen]
                prior = self._site.to_map(self._site.mean_at(step, status["start"]))
                if not self._has_mean:
                    prior = prior + self._tally.scorecard().column("prior_mean")[:1].sum()
                prior_errors = (truth - prior)[unseen]
                shares = np.reshape(field.get("level_scales", 1.0), (-1, 1, 1))
                nuggets = field["variance_scale"] * shares * self._nuggets
                variance = (field["variance"] + nuggets)[by_level]
                self._counts.append(len(errors))
                self._means.append(
                    [
                        rmse(errors) ** 2,
                        rmse(prior_errors) ** 2,
                        crps(errors, variance),
                        coverage(errors, variance),
                    ]
                )
        self._next_step = max(stop, self._next_step)

    def finish(self) -> dict[str, float] | None:
        self.score_until(len(self._truth))
        if not self._counts:
            return None
        error, prior_error, score, inside = np.average(self._means, 0, self._counts).tolist()
        return {
            "rmse": math.sqrt(error),
            "crps": score,
            "coverage95": inside,
            "prior_rmse": math.sqrt(prior_error),
            "cell_steps": sum(self._counts),
        }
