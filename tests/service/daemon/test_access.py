import queue
import signal
import socket
import stat
import tempfile
import threading
import time
from pathlib import Path

import pytest

from auvspde import InputError
from auvspde_service.client import Client, Keys, NoReply, Subscriber
from auvspde_service.daemon.access import _is_local
from auvspde_service.protocol.keys import generate, read_public_key
from tests.daemons import ANY_PORT, run


@pytest.fixture
def short_path():
    """A socket's path is limited to about a hundred bytes."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def test_only_listed_keys_get_anything_from_either_socket(serve, tmp_path):
    run("keygen", tmp_path / "vehicle")
    server, secret = tmp_path / "vehicle.key", tmp_path / "vehicle.key_secret"
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert "never overwritten" in run("keygen", tmp_path / "vehicle", ok=False).stderr
    listed = Keys(generate(tmp_path / "clients" / "planner")[1], server)
    unlisted = Keys(generate(tmp_path / "stranger")[1], server)
    daemon = serve("--server-key", secret, "--client-keys", tmp_path / "clients")

    with (
        Subscriber(daemon.publish) as keyless,
        Subscriber(daemon.publish, keys=unlisted) as stranger,
        Subscriber(daemon.publish, keys=listed) as friend,
    ):
        for keys in (None, unlisted):
            with daemon.client(timeout=0.7, keys=keys) as client, pytest.raises(NoReply):
                client.observe([{"cell": [3, 3], "step": 0, "value": 21.0}])
        for _ in range(3):
            assert friend.receive(30)[1]["seq"] == 0
        for subscriber in (keyless, stranger):
            with pytest.raises(NoReply):
                subscriber.receive(0.1)
    flags = "--key", listed.secret, "--server-key", server
    assert "sweep" in run("status", "--requests", daemon.requests, *flags).stdout


def test_a_client_without_a_peer_gives_up_in_time_and_the_daemon_says_why(serve, tmp_path):
    server, secret = generate(tmp_path / "vehicle")
    listed = Keys(generate(tmp_path / "clients" / "planner")[1], server)
    stranger, strangers_secret = generate(tmp_path / "stranger")
    daemon = serve("--key", secret, "--client-keys", tmp_path / "clients")
    ways = [
        (daemon.requests, Keys(strangers_secret, server)),
        (daemon.requests, None),
        (daemon.publish, listed),
    ]
    # Whether ZeroMQ gives up on a peer that turned it away is a race, so each way is tried often.
    clients = [Client(endpoint, 0.2, 1, keys) for endpoint, keys in ways * 8]
    time.sleep(1)
    outcomes = queue.Queue()

    def ask(client):
        with client, pytest.raises(NoReply) as failure:
            client.status()
        outcomes.put(failure.value)

    for client in clients:
        threading.Thread(target=ask, args=[client], daemon=True).start()
    assert all("no reply" in str(outcomes.get(timeout=10)) for _ in clients)
    with daemon.client(keys=listed) as client:
        health = client.status()["health"]
    assert health["denied_connections"] >= 4 and "denied" in health["warnings"][0]
    log = daemon.log.read_text()
    assert log.count(f"key {read_public_key(stranger).decode()} from 127.0.0.1 is not") == 1
    assert log.count("may have no key") == 1
    assert daemon.stop() == 0


def test_what_counts_as_local():
    for endpoint in ("tcp://127.0.0.1:1", "tcp://localhost:*", "tcp://[::1]:1", "ipc:///run/a"):
        assert _is_local(endpoint)
    for endpoint in ("tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://[::]:1", "ipc://@a"):
        assert not _is_local(endpoint)
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        _is_local("127.0.0.1:5555")


def test_an_open_endpoint_needs_keys_or_insecure(serve, small_emu, tmp_path):
    # An abstract socket is open to every user, yet never leaves this machine.
    endpoint = f"ipc://@auvspde-test-{tmp_path.name}-{id(tmp_path)}"
    refused = run("serve", small_emu, "--state", tmp_path / "new", "--publish", endpoint, ok=False)
    assert "--insecure" in refused.stderr and not (tmp_path / "new").exists()
    assert serve("--insecure", requests=endpoint).ask({"op": "status"})["ok"]


def test_an_ipc_socket_is_private_and_cannot_be_stolen(serve, small_emu, tmp_path, short_path):
    path = short_path / "requests"
    daemon = serve(requests=f"ipc://{path}")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    second = "serve", small_emu, "--state", tmp_path / "second", "--publish", ANY_PORT, "--requests"
    assert "in use" in run(*second, daemon.requests, ok=False).stderr
    assert daemon.ask({"op": "status"})["ok"]
    daemon.kill()
    daemon.start()
    assert daemon.ask({"op": "status"})["ok"]

    (short_path / "notes").write_text("keep")
    assert "not a socket" in run(*second, f"ipc://{short_path}/notes", ok=False).stderr
    assert (short_path / "notes").read_text() == "keep"
    assert "cannot listen" in run(*second, daemon.publish, ok=False).stderr


def test_readiness_and_the_watchdog_reach_a_real_notify_socket(serve, short_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(str(short_path / "notify"))
        supervisor.settimeout(30)
        daemon = serve(env={"NOTIFY_SOCKET": str(short_path / "notify"), "WATCHDOG_USEC": "400000"})
        while (message := supervisor.recv(99)).startswith(b"EXTEND_TIMEOUT_USEC="):
            pass
        assert message == b"READY=1"
        assert daemon.ask({"op": "status"})["ok"]
        assert [supervisor.recv(99) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.process.send_signal(signal.SIGTERM)
        while (message := supervisor.recv(99)) == b"WATCHDOG=1":
            pass
        assert (message, daemon.process.wait(30)) == (b"STOPPING=1", 0)
