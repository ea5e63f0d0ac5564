"""The bridge in this process, between a vehicle on a real socket and a client that records."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from auvspde import InputError
from auvspde.formats.logs import LogOptions, open_log
from auvspde.formats.text import open_bytes
from auvspde_service.bridge import imc as link_module
from auvspde_service.bridge import outbox
from auvspde_service.client import NoReply
from tests import imc
from tests.data import DATA, needs_data

HERE = 63.44, 10.35


class Recorder:
    timeout, retries = 0.0, 0

    def __init__(self):
        self.values, self.ticks, self.is_away, self.variable = [], [], False, "salinity"
        self.result = {"status": "accepted"}

    def status(self):
        if self.is_away:
            raise NoReply("away")
        return {"variable": self.variable}

    def observe(self, measurements):
        self.status()
        values = [at["value"] for at in measurements]
        self.values += values
        return {"results": [self.result] * len(values)}

    def tick(self, time):
        self.ticks.append(time)


@pytest.fixture
def daemon():
    return Recorder()


@pytest.fixture
def start(daemon, monkeypatch):
    """Starts the bridge, and returns a function that takes its next connection, and its future."""
    monkeypatch.setattr(outbox, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(link_module, "RECONNECT_SECONDS", 0.01)
    stop = threading.Event()
    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(20)

        def accept():
            link = stack.enter_context(server.accept()[0])
            link.recv(100)
            return link

        def begin(variable=None, **options):
            box = outbox.Outbox(daemon)
            stack.callback(box.close)
            options = LogOptions(variable, **options)
            bridge = link_module.ImcBridge(server.getsockname(), options, box)
            running = stack.enter_context(ThreadPoolExecutor(1)).submit(bridge.run, stop)
            stack.callback(stop.set)
            return accept, running

        yield begin


def until(condition):
    for _ in range(1000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it never happened")


def dive(start, ctd, value, board=imc.MAINBOARD, other=None):
    """Eight seconds, in which the CTD gives `value` for both variables."""
    return b"".join(
        imc.temperature(t, 45, board)
        + imc.temperature(t, value, ctd)
        + imc.salinity(t, value, ctd)
        + (imc.salinity(t, 5, other) if other else b"")
        + imc.state(t + 0.1, HERE, 0, 0, 1)
        for t in range(start, start + 8)
    )


@pytest.mark.parametrize("variable", ["salinity", "temperature"])
def test_the_ctd_is_found_again_after_dune_restarts_with_other_numbers(variable, start, daemon):
    daemon.variable = variable
    accept, _ = start(variable) if variable == "temperature" else start()
    with accept() as link:
        link.sendall(dive(1000, 40, 20, board=41))
    accept().sendall(dive(1020, 41, 21, board=40))
    until(lambda: len(daemon.values) >= 16)
    assert daemon.values == [20] * 8 + [21] * 8


def test_all_that_the_daemon_maps_is_sent(start, daemon):
    names = []
    daemon.status = lambda: {"variable": "salinity", "variables": ["salinity", "temp", "oxygen"]}

    def observe(measurements):
        batch = [(at.get("variable"), at["value"]) for at in measurements]
        names.extend(batch)
        return {"results": [daemon.result] * len(batch)}

    daemon.observe = observe
    start()[0]().sendall(dive(1000, 40, 20, board=41))
    until(lambda: len(names) >= 16)
    assert names.count((None, 20)) == names.count(("temp", 20)) == 8


def test_the_log_names_the_ctd_after_each_reconnection(start, daemon, caplog):
    caplog.set_level("INFO")
    accept, _ = start()
    for stamp in (1000, 1020):
        with accept() as link:
            link.sendall(dive(stamp, 40, 20))
    until(lambda: len(daemon.values) >= 16)
    assert caplog.text.count("reading Salinity from 40") == 2


def test_a_source_that_goes_quiet_gives_way_without_a_loss(start, daemon):
    accept, _ = start()
    accept().sendall(dive(1000, 40, 20) + dive(1008, 41, 21))
    until(lambda: daemon.values == [20] * 8 + [21] * 8)


def test_a_second_ctd_is_named_but_displaces_none_that_still_sends(start, daemon, caplog):
    accept, _ = start()
    with accept() as link:
        link.sendall(dive(1000, 40, 20) + dive(1008, 40, 20, other=41))
    accept().sendall(dive(1016, 40, 20, other=41))
    until(lambda: daemon.values == [20] * 24)
    assert "41 on 30 sends Salinity too" in caplog.text


def test_a_number_that_has_passed_to_the_mainboard_is_not_read(start, daemon, caplog):
    daemon.variable = "temperature"
    accept, _ = start("temperature", entity="40")
    with accept() as link:
        link.sendall(dive(1000, 40, 20, board=41))
    accept().sendall(dive(1020, 41, 21, board=40))
    until(lambda: "sends no Salinity, as the CTD did" in caplog.text and len(daemon.values) == 8)
    assert daemon.values == [20] * 8


def test_without_labels_the_only_ctd_is_taken_and_the_cure_is_named(start, daemon, caplog):
    accept, _ = start(entity="CTD")
    accept().sendall(dive(1000, 40, 20))
    until(lambda: daemon.values == [20] * 8)
    assert "Transports+ = EntityList" in caplog.text


def test_without_labels_one_of_two_ctds_is_not_guessed(start, daemon):
    accept, running = start(entity="CTD")
    accept().sendall(dive(1000, 40, 20, other=41))
    with pytest.raises(InputError, match=r"Transports\+ = EntityList"):
        running.result(10)
    assert not daemon.values


@pytest.mark.parametrize("own", [dive(1000, 40, 20), imc.state(1007, HERE, 0, 0, 1)], ids=len)
def test_only_the_vehicles_own_clock_ticks(own, start, daemon):
    accept, _ = start()
    echoed_query = imc.packet(5, 9000, 0, "BH", 1, 0)
    accept().sendall(own + echoed_query + imc.announce(4600, system=0x8001))
    until(lambda: len(daemon.ticks) > 2)
    assert 1007 <= min(daemon.ticks) <= max(daemon.ticks) < 1030


def test_ticks_pause_while_samples_are_held_for_the_survey(start, daemon):
    accept, _ = start()
    link = accept()
    link.sendall(imc.state(1000, HERE, 0, 0, 1))
    until(lambda: daemon.ticks)
    link.sendall(imc.salinity(1000.1, 20, 40) + imc.state(1000.2, HERE, 0, 0, 1))

    def has_paused():
        before = len(daemon.ticks)
        time.sleep(0.2)
        return daemon.values or len(daemon.ticks) == before

    until(has_paused)
    assert not daemon.values
    until(lambda: daemon.values)


def test_samples_are_kept_until_a_late_daemon_names_its_variable(start, daemon):
    daemon.is_away, daemon.variable = True, "temperature"
    accept, _ = start()
    with accept() as link:
        link.sendall(dive(1000, 40, 20).replace(imc.salinity(1000, 20, 40), b""))
    accept()
    daemon.is_away = False
    until(lambda: daemon.values == [20] * 8)


def test_it_says_so_if_it_is_stopped_before_any_daemon_has_answered(daemon, caplog):
    daemon.is_away, stop, data = True, threading.Event(), dive(1000, 40, 20)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        closing(outbox.Outbox(daemon)) as box,
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(link_module.ImcBridge(server.getsockname(), LogOptions(), box).run, stop)
        with server.accept()[0] as link:
            link.sendall(data)
            link.shutdown(socket.SHUT_WR)
            while link.recv(100):
                pass
        stop.set()
    assert f"{len(data)} bytes from the vehicle were not read" in caplog.text


def test_what_is_lost_is_logged_but_not_line_after_line(start, daemon, caplog):
    daemon.result = {"status": "rejected", "reason": "off_grid", "message": "far away"}
    accept, _ = start()
    link = accept()
    link.sendall(dive(1000, 40, 20) + dive(1008, 40, -1))
    until(lambda: "rejected as off_grid" in caplog.text and "skipped as in_air" in caplog.text)
    link.sendall(imc.state(1030, HERE, 0, 0, 1))
    until(lambda: "no Salinity is coming" in caplog.text)
    assert caplog.text.count("off_grid") == caplog.text.count("in_air") == 1


@needs_data
@pytest.mark.parametrize("name", ["killed/Data.lsf.gz", "follow_reference.lsf"])
@pytest.mark.parametrize("variable", ["salinity", "temperature"])
def test_what_dunes_simulator_sent_gives_what_its_log_gives(name, variable, start, daemon):
    daemon.variable, path = variable, DATA / "dune" / name
    logged = [at.value for at in open_log(path, LogOptions(variable))]
    accept, _ = start()
    with accept() as link, open_bytes(path) as stream:
        link.sendall(stream.read())
    until(lambda: len(daemon.values) >= len(logged))
    assert daemon.values == logged and len(logged) > 70


def test_an_outbox_whose_client_hangs_is_not_alive(daemon, monkeypatch):
    monkeypatch.setattr(outbox, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(outbox, "STUCK_SECONDS", 0.3, raising=False)
    release = threading.Event()
    daemon.tick = lambda time: release.wait()
    box = outbox.Outbox(daemon)
    box.set_clock(1000)
    assert box.is_alive
    until(lambda: not box.is_alive)
    box.close()
    release.set()
