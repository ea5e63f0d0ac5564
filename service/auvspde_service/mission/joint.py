"""A mission of several variables: a `Mission` for each, which all follow the same entries."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from auvspde import Emulator, InputError, Refused
from auvspde.variables import variable_key
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.records import Entry
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.trail import Trail
from auvspde_service.protocol import digest
from auvspde_service.protocol.messages import Tick, Withdraw

TRACK_CELLS = 200


def check_together(emulators: Sequence[Emulator]) -> None:
    first, *others = sites = [emulator.site for emulator in emulators]
    if len(sites) > digest.MAX_VARIABLES:
        raise InputError(f"a daemon maps at most {digest.MAX_VARIABLES} variables")
    if not digest.are_distinct(sites):
        names = " and ".join(repr(site.variable) for site in sites)
        raise InputError(f"each emulator must map another variable, but these map {names}")
    for site in others:
        both = f"the emulators of {first.variable} and {site.variable}"
        if site.step_seconds != first.step_seconds:
            raise InputError(f"{both} share a clock, so their steps must be equally long")
        if site.shape != first.shape or not np.allclose([*site.x, *site.y], [*first.x, *first.y]):
            raise InputError(f"{both} must have the same grid")


class JointMission:
    """Each request is judged by its own variable's mission, and carried out by them all."""

    def __init__(
        self,
        emulators: Sequence[Emulator],
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        foreseen: Iterable[Entry] = (),
    ) -> None:
        check_together(emulators)
        share, foreseen = memory_bytes / len(emulators), list(foreseen)
        self.first = Mission(emulators[0], settings, share, foreseen)
        # One clock has one window.
        posterior = self.first.posterior
        window = {"behind": posterior.behind, "ahead": posterior.ahead}
        if settings.engine == "cholesky":
            window = {"steps": len(posterior.steps)}
        others = (
            Mission(emulator, settings.changed(window), share, foreseen, emulator.site.variable)
            for emulator in emulators[1:]
        )
        self.settings, self.variables = settings, [self.first, *others]
        self._by_key = {variable_key(at.site.variable): at for at in self.variables}
        self.trail, self.source_names = Trail(), list[str | None]([None])

    @property
    def clock(self) -> Clock:
        return self.first.clock

    @property
    def clock_resets(self) -> int:
        return self.first.timekeeper.resets.count

    @property
    def seq(self) -> int:
        return sum(mission.accepted for mission in self.variables)

    def of(self, variable: str | None) -> Mission:
        """By its name or a synonym; by default the first. Raises `Refused`."""
        if mission := self.first if variable is None else self._by_key.get(variable_key(variable)):
            return mission
        names = ", ".join(mission.site.variable for mission in self.variables)
        raise Refused("unknown_variable", f"the daemon maps {names}, not {variable!r:.80}")

    def admit(self, content: Any) -> Entry | None:
        named = content.get("variable") if isinstance(content, dict) else None
        try:
            owner = self.of(named if isinstance(named, str) else None)
        except Refused as refusal:
            return Entry(clock=self.clock, refused=(refusal.reason, str(refusal)))
        entry = owner.admit(content)
        return entry and self._with_others_recovered(entry, owner)

    def admit_tick(self, tick: Tick) -> Entry:
        return self._with_others_recovered(self.first.admit_tick(tick), self.first)

    def admit_withdrawal(self, request: Withdraw) -> Entry:
        return self.of(request.variable).admit_withdrawal(request)

    def apply(self, entry: Entry, predicts: bool = False) -> Outcome:
        """The outcome for the entry's own variable."""
        outcomes, seq = {}, self.seq
        for index, mission in enumerate(self.variables):
            serial = mission.accepted
            outcome = outcomes[mission.name] = mission.apply(entry, predicts)
            for accepted, cell_step in outcome.taken(entry):
                seq, serial, sent = seq + 1, serial + 1, accepted["measurement"]
                if sent.get("source") not in self.source_names:
                    self.source_names.append(sent["source"])
                ix, iy, step = accepted["at"]
                self.trail.add(
                    seq=seq,
                    serial=serial,
                    variable=index,
                    source=self.source_names.index(sent.get("source")),
                    cell=iy * len(mission.site.x) + ix,
                    step=step,
                    level=cell_step.level or 0,
                    **{name: sent.get(name) for name in ("time", "depth", "value")},
                )
            if outcome.withdrawn:
                self.trail.withdraw(index, outcome.withdrawn)
        return outcomes.get(entry.get("variable"), outcomes[None])

    def tracks(self) -> list[dict[str, Any]]:
        nx = len(self.first.site.x)
        return [
            {"source": name, "cells": [[cell % nx, cell // nx] for cell in cells]}
            for index, name in enumerate(self.source_names)
            if (cells := self.trail.cells(index, TRACK_CELLS))
        ]

    def digest(self, name: str, since: int, size: int) -> dict[str, Any]:
        if since > self.seq:
            raise Refused("invalid", f"since is past this mission's seq, {self.seq}: start from 0")
        sites = [mission.site for mission in self.variables]
        data, seq, is_full = self.trail.digest(sites, name, self.clock.origin, since, size)
        missed = max(self.trail.forgotten - since, 0)
        return {"data": data, "seq": seq or self.seq, "full": is_full, "missed": missed}

    def snapshot(self) -> dict[str, Any]:
        first, *others = (mission.snapshot() for mission in self.variables)
        shared = {"trail": self.trail.snapshot(), "source_names": list(self.source_names)}
        return first | shared | {"others": others}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for mission, state in zip(self.variables, [snapshot, *snapshot["others"]], strict=True):
            mission.restore(state)
        self.trail, self.source_names = Trail(*snapshot["trail"]), list(snapshot["source_names"])

    def _with_others_recovered(self, entry: Entry, owner: Mission) -> Entry:
        for mission in self.variables:
            if mission is not owner:
                mission.recover_into(entry)
        return entry
