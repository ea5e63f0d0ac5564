"""Joins the link, the helm and the adviser: read everything, decide, send."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from queue import SimpleQueue

from auvspde.formats.geojson import read_area
from auvspde_service.client import Client
from auvspde_service.planner.area import place_area
from auvspde_service.planner.chart import Chart
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits, SafeWater
from auvspde_service.steering.adviser import ThreadedAdviser
from auvspde_service.steering.authority import Authority
from auvspde_service.steering.helm import Helm
from auvspde_service.steering.link import Link
from auvspde_service.steering.pilot import RETURN_METRES, Pilot
from auvspde_service.steering.timing import Timing

_POLL_SECONDS = 0.05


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
        self.orders, self.connect = orders, connect
        area = None if orders.area is None else read_area(orders.area)
        with connect() as client:
            self._emulator, self.chart = client.status()["emulator"], Chart(client.site())
        self.chart.check_georeference()
        limits = replace(orders.limits, area=None if area is None else place_area(area, self.chart))
        self.lattice = Lattice(SafeWater(self.chart, limits))
        home = None if orders.home is None else self.chart.locate(*orders.home)
        self.pilot = Pilot(self.lattice, home, orders.return_within)

    def run(self, signals: SimpleQueue[str], recalls: SimpleQueue[str] | None = None) -> Helm:
        """Steer until it is over. The queues have the reasons to stop, and to come home."""
        with self.session() as (link, helm, _):
            while not helm.is_over:
                listen(link, helm)
                while not signals.empty():
                    helm.interrupt(signals.get(), time.monotonic())
                while recalls is not None and not recalls.empty():
                    helm.recall(recalls.get(), time.monotonic())
                if command := helm.command(time.monotonic()):
                    # Deciding took time, in which the operator may have acted.
                    listen(link, helm, timeout=0)
                    if helm.authority.permits(command, time.monotonic()):
                        assert helm.authority.vehicle is not None
                        for each in (*helm.take_notes(), command):
                            link.send(each, helm.authority.vehicle)
        return helm

    @contextmanager
    def session(self) -> Iterator[tuple[Link, Helm, ThreadedAdviser]]:
        orders = self.orders
        # A name of its own, so that no other run's plan is ever taken for this one's.
        plan = f"auvspde-{secrets.token_hex(3)}"
        authority = Authority(orders.own_id, plan, orders.timing, orders.system)
        with (
            closing(Link(orders.address, orders.own_id)) as link,
            closing(
                ThreadedAdviser(self.connect, self._emulator, self.lattice, orders.threshold)
            ) as adviser,
        ):
            now = time.monotonic()
            helm = Helm(authority, self.lattice, self.pilot, adviser, orders.timing, now)
            yield link, helm, adviser


def listen(link: Link, helm: Helm, timeout: float = _POLL_SECONDS) -> None:
    for report in link.receive(timeout):
        helm.hear(report, time.monotonic())
    if link.fault:
        helm.authority.lose(link.fault)
