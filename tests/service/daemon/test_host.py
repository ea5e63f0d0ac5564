"""What the computer may deny the daemon: an interface, descriptors, systemd's ear, memory."""

import ctypes
import resource
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import pytest
import zmq

from tests.daemons import ANY_PORT, run, wait_for

CLONE_NEWNET = 0x40000000
BRING_UP_AND_LISTEN = """
import fcntl, socket, struct, sys, zmq
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
listener = zmq.Context().socket(zmq.SUB)
listener.subscribe("status")
listener.connect("tcp://127.0.0.1:5556")
print(listener.recv_multipart()[0].decode())
"""


@pytest.fixture
def short_path():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def warns(client, words):
    return any(words in warning for warning in client.status()["health"]["warnings"])


@pytest.fixture
def without_a_network():
    """Options for a daemon in a network of its own, where even loopback is not up yet."""
    if subprocess.run("unshare --net true", shell=True, capture_output=True).returncode:
        pytest.skip("no network namespace can be made")
    unshare = ctypes.CDLL(None).unshare

    def leave():
        assert unshare(CLONE_NEWNET) == 0

    return {"preexec_fn": leave}


def test_an_absent_interface_is_a_warning_until_it_appears(serve, short_path, without_a_network):
    endpoints = {"requests": f"ipc://{short_path}/requests", "publish": "tcp://lo:5556"}
    daemon = serve(**endpoints, **without_a_network)
    with daemon.client() as client:
        assert warns(client, "cannot listen on tcp://lo:5556: no interface")
        enter = ["nsenter", "--net", "--target", str(daemon.process.pid)]
        heard = subprocess.check_output(
            [*enter, sys.executable, "-c", BRING_UP_AND_LISTEN], timeout=60
        )
        assert heard == b"status\n"
        assert not warns(client, "cannot listen")
    log = daemon.log.read_text()
    assert log.count("cannot listen") == log.count("now listening on") == 1


def test_an_absent_address_for_requests_leaves_publications(serve, short_path, without_a_network):
    endpoints = {"requests": "tcp://[::1]:5555", "publish": f"ipc://{short_path}/publish"}
    daemon = serve(**endpoints, **without_a_network)
    with daemon.socket(zmq.SUB) as listener:
        listener.subscribe("status")
        warnings = msgpack.unpackb(listener.recv_multipart()[1])["health"]["warnings"]
    assert any("cannot listen on tcp://[::1]:5555" in warning for warning in warnings)


@pytest.mark.parametrize("host", ["127.0.0.256", "vehicle.invalid"])
def test_an_address_that_no_interface_could_have_is_an_error(small_emu, tmp_path, host):
    flags = "--insecure", "--requests", ANY_PORT, "--publish", f"tcp://{host}:5556"
    refused = run("serve", small_emu, "--state", tmp_path, *flags, ok=False, timeout=60)
    assert f"cannot listen on tcp://{host}:5556" in refused.stderr


@pytest.mark.parametrize("transport", ["ipc", "tcp"])
def test_a_client_that_leaks_sockets_is_warned_of_and_stops_no_other(serve, short_path, transport):
    daemon = serve(
        requests=f"ipc://{short_path}/requests" if transport == "ipc" else ANY_PORT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (48, 128)),
    )
    assert resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE) == (128, 128)
    with daemon.client() as client:
        with ExitStack() as leaked:
            for _ in range(160):
                client.status()
                leaked.enter_context(daemon.socket(reconnect_ivl=-1))
                time.sleep(0.002)
            assert warns(client, "new clients are turned away")
            # A long query needs descriptors too.
            assert len(client.sample(2)) == 2
        wait_for(lambda: not warns(client, "turned away"))
        assert client.status()["health"]["denied_connections"] == 0
    assert daemon.ask({"op": "status"})["ok"]
    assert "new clients are turned away" in daemon.log.read_text()


@pytest.fixture
def supervisor(short_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(str(short_path / "notify"))
        channel.settimeout(30)
        yield channel


def until_ready(supervisor):
    return list(iter(lambda: supervisor.recv(99), b"READY=1"))


def test_readiness_waits_for_room_in_a_full_queue(serve, supervisor):
    address, queued, before = supervisor.getsockname(), 0, -1
    # One sender's own buffer may fill before the queue does.
    while queued > before:
        before = queued
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other, suppress(BlockingIOError):
            while True:
                queued += other.sendto(b".", socket.MSG_DONTWAIT, address)
    daemon = serve(env={"NOTIFY_SOCKET": address})
    assert daemon.ask({"op": "status"})["ok"]
    assert until_ready(supervisor).count(b".") == queued > 0


def test_a_rebuild_from_the_journal_asks_for_more_time(serve, supervisor):
    daemon = serve()
    with daemon.client() as client:
        client.observe([{"cell": [3, 3], "step": 0, "value": 21.0}])
    daemon.kill()
    serve(env={"NOTIFY_SOCKET": supervisor.getsockname()})
    assert b"EXTEND_TIMEOUT_USEC=300000000" in until_ready(supervisor)
