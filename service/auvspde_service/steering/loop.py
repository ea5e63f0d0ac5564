"""Joins the link, the helm and the adviser: read everything, decide, send."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from queue import SimpleQueue

from auvspde import InputError
from auvspde.formats.geojson import read_area
from auvspde_service.client import Client
from auvspde_service.planner.chart import Chart
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.planner.planner import Planner
from auvspde_service.steering.adviser import ThreadedAdviser
from auvspde_service.steering.area import place_area
from auvspde_service.steering.authority import Authority
from auvspde_service.steering.helm import Helm
from auvspde_service.steering.link import Link
from auvspde_service.steering.pilot import RETURN_METRES, Pilot
from auvspde_service.steering.reports import Target
from auvspde_service.steering.timing import Timing

_POLL_SECONDS = 0.05
# A vehicle says its name this often.
_ANNOUNCE_SECONDS = 10.0


@dataclass(frozen=True)
class Orders:
    """All that the operator decides. `home` is a latitude and a longitude."""

    address: tuple[str, int]
    limits: Limits
    timing: Timing
    own_id: int
    system: str | None = None
    area: Path | None = None
    home: tuple[float, float] | None = None
    threshold: float | None = None
    return_within: float = RETURN_METRES


class Steering:
    """Making one checks the orders against the daemon's chart, before the vehicle is contacted."""

    def __init__(self, orders: Orders, connect: Callable[[], Client]) -> None:
        self._orders, self._connect = orders, connect
        area = None if orders.area is None else read_area(orders.area)
        with connect() as client:
            self._emulator, self.chart = client.status()["emulator"], Chart(client.site())
        self.chart.check_georeference()
        limits = replace(orders.limits, area=None if area is None else place_area(area, self.chart))
        self.lattice = Lattice(SafeWater(self.chart, limits))
        home = None if orders.home is None else self.chart.locate(*orders.home)
        self._pilot = Pilot(self.lattice, home, orders.return_within)

    def run(self, signals: SimpleQueue[str], recalls: SimpleQueue[str] | None = None) -> Helm:
        """Steer until it is over. The queues have the reasons to stop, and to come home."""
        with self._session() as (link, helm, _):
            while not helm.is_over:
                _listen(link, helm)
                while not signals.empty():
                    helm.interrupt(signals.get(), time.monotonic())
                while recalls is not None and not recalls.empty():
                    helm.recall(recalls.get(), time.monotonic())
                if command := helm.command(time.monotonic()):
                    # Deciding took time, in which the operator may have acted.
                    _listen(link, helm, timeout=0)
                    if helm.authority.permits(command, time.monotonic()):
                        assert helm.authority.vehicle is not None
                        for each in (*helm.take_notes(), command):
                            link.send(each, helm.authority.vehicle)
        return helm

    def rehearse(self) -> tuple[list[tuple[Target, str]], list[str]]:
        """The first plan and the way home, with their reasons, and what a real run would lack."""
        timing = self._orders.timing
        with self._session() as (link, helm, adviser):
            ends_at = time.monotonic() + timing.fix_length + timing.stale
            while (
                helm.obstacle(now := time.monotonic()) or not adviser.is_fed
            ) and not helm.is_over:
                if now > ends_at + (_ANNOUNCE_SECONDS if helm.authority.vehicle is None else 0):
                    break
                _listen(link, helm)
            at, obstacle = helm.place(now), helm.authority.loss or helm.obstacle(now)
            lacks = [f"wait: {obstacle}"] if obstacle else []
            if adviser.is_stuck or not adviser.is_fed:
                cause = (
                    "the sensor is stuck"
                    if adviser.is_fed
                    else "no measurement is reaching the daemon"
                )
                lacks.append(f"give up after {timing.patience:g} s: {cause}")
        if at is None:
            raise InputError(f"no position from the vehicle to plan from: {obstacle}")
        if misplaced := self._pilot.obstacle(at):
            raise InputError(misplaced)
        first = self._pilot.target(at)
        with self._connect() as client:
            planner = Planner(client, self.lattice, self._orders.threshold)
            plan = planner.plan([at, first], timing.mission, self._pilot.home)
        targets = [(first, "the nearest waypoint"), *((w, "surveying") for w in plan.waypoints)]
        way_home = self._pilot.way_home(targets[-1][0].point)
        targets += [(waypoint, "going home") for waypoint in way_home]
        speed, degrees = self._orders.limits.speed, self.chart.degrees
        return [(Target(*degrees(w.point), w.depth, speed), why) for w, why in targets], lacks

    @contextmanager
    def _session(self) -> Iterator[tuple[Link, Helm, ThreadedAdviser]]:
        orders = self._orders
        # A name of its own, so that no other run's plan is ever taken for this one's.
        plan = f"auvspde-{secrets.token_hex(3)}"
        authority = Authority(orders.own_id, plan, orders.timing, orders.system)
        with (
            closing(Link(orders.address, orders.own_id)) as link,
            closing(
                ThreadedAdviser(self._connect, self._emulator, self.lattice, orders.threshold)
            ) as adviser,
        ):
            now = time.monotonic()
            helm = Helm(authority, self.lattice, self._pilot, adviser, orders.timing, now)
            yield link, helm, adviser


def _listen(link: Link, helm: Helm, timeout: float = _POLL_SECONDS) -> None:
    for report in link.receive(timeout):
        helm.hear(report, time.monotonic())
    if link.fault:
        helm.authority.lose(link.fault)
