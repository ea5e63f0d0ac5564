import os
import signal
import threading
import time
from pathlib import Path

import msgpack
import pytest
import zmq

from auvspde import Refused, save_emulator
from auvspde.formats.packing import unpack
from auvspde_service.client import Client, NoReply
from auvspde_service.daemon import queries
from auvspde_service.daemon.router import Backlog, Envelope
from tests.models import make_emulator

GOOD = {"cell": [3, 3], "step": 0, "value": 21.0}
LONG_QUERY = {"op": "sample", "count": 100_000, "request_id": "long"}


def send(socket, request):
    socket.send(msgpack.packb(request))


def frozen_worker(daemon):
    """Stop the process that runs a long query, so that the test decides how long it takes."""
    children = Path(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children")
    for _ in range(10_000):
        if pids := children.read_text().split():
            time.sleep(0.05)
            os.kill(int(pids[0]), signal.SIGSTOP)
            return int(pids[0])
        time.sleep(0.001)
    pytest.fail("no worker started")


def test_a_long_query_does_not_hold_up_measurements_and_sees_none_of_them(serve):
    daemon = serve()
    with daemon.socket() as socket:
        send(socket, LONG_QUERY)
        worker = frozen_worker(daemon)
        send(socket, {"op": "observe", "measurements": [GOOD]})
        assert msgpack.unpackb(socket.recv())["seq"] == 1
        os.kill(worker, signal.SIGCONT)
        reply = msgpack.unpackb(socket.recv())
        assert (reply["request_id"], reply["seq"]) == ("long", 0)


def test_a_query_is_the_kernels_first_choice_when_memory_runs_out(serve):
    daemon = serve()
    with daemon.socket() as socket:
        send(socket, LONG_QUERY)
        worker = frozen_worker(daemon)
        try:
            own, parents = (
                int(Path(f"/proc/{pid}/oom_score_adj").read_text())
                for pid in (worker, daemon.process.pid)
            )
        finally:
            os.kill(worker, signal.SIGKILL)
    assert own == 1000
    assert parents == int(Path("/proc/self/oom_score_adj").read_text())


def test_a_killed_query_gets_an_error_and_an_orphaned_one_blocks_no_restart(serve):
    daemon = serve()
    with daemon.socket() as socket:
        send(socket, LONG_QUERY)
        os.kill(frozen_worker(daemon), signal.SIGKILL)
        assert msgpack.unpackb(socket.recv())["error"]["code"] == "internal"
        assert "was killed" in daemon.ask({"op": "status"})["health"]["warnings"][0]
        send(socket, LONG_QUERY)
        orphan = frozen_worker(daemon)
    try:
        daemon.kill()
        daemon.start()
        assert daemon.ask({"op": "status"})["ok"]
    finally:
        os.kill(orphan, signal.SIGKILL)


def test_another_client_is_served_in_the_middle_of_a_long_batch(serve):
    daemon = serve()
    with daemon.socket() as socket, daemon.client() as other:
        send(socket, {"op": "observe", "measurements": [GOOD] * 10_000})
        send(socket, {"op": "field"})
        seen = set()
        while 10_000 not in seen:
            seen.add(other.status()["seq"])
        assert seen - {0, 10_000}
        assert len(msgpack.unpackb(socket.recv())["results"]) == 10_000
        assert msgpack.unpackb(socket.recv())["seq"] == 10_000


def test_peers_that_never_read_do_not_grow_the_daemon(serve, tmp_path):
    path = tmp_path / "wide.emu"
    save_emulator(make_emulator("separable", nx=70, ny=60), path)
    daemon = serve("--publish-hz", 100, emulator=path)
    stalled = {"rcvhwm": 1, "rcvbuf": 4096}
    with (
        daemon.socket(zmq.SUB, **stalled) as subscriber,
        daemon.socket(**stalled) as flooder,
        daemon.client() as client,
    ):
        subscriber.subscribe("")
        client.observe([GOOD])
        before = daemon.memory_mb()
        for _ in range(300):
            for _ in range(10):
                send(flooder, {"op": "field"})
            assert client.observe([GOOD])["results"][0]["status"] == "accepted"
        send(flooder, {"op": "observe", "measurements": [GOOD]})
        while client.status()["seq"] < 302:
            pass
        # The replies alone come to 200 MB.
        assert daemon.memory_mb() - before < 40


def test_the_backlog_is_bounded_for_each_client_and_takes_turns():
    backlog = Backlog()
    with pytest.raises(Refused, match="waiting"):
        for _ in range(10):
            backlog.add(Envelope([b"flood"], bytes(2**20)))
    backlog.add(Envelope([b"quiet"], b""))
    assert [backlog.take().client for _ in range(3)] == [b"flood", b"quiet", b"flood"]


def test_the_client_survives_a_lost_reply_without_counting_twice(serve):
    daemon = serve()
    with zmq.Context.instance().socket(zmq.ROUTER) as relay:
        relay.linger, relay.rcvtimeo = 0, 30_000
        port = relay.bind_to_random_port("tcp://127.0.0.1")

        def lose_the_first_reply():
            daemon.ask(relay.recv_multipart()[-1])
            identity, payload = relay.recv_multipart()
            relay.send_multipart([identity, msgpack.packb(daemon.ask(payload))])

        thread = threading.Thread(target=lose_the_first_reply)
        thread.start()
        with Client(f"tcp://127.0.0.1:{port}", timeout=1.0, retries=10) as client:
            reply = client.observe([GOOD])
        thread.join()
    assert (reply["seq"], reply["results"]) == (1, [{"status": "duplicate"}])


def test_the_client_gives_up_on_a_dead_daemon_and_finds_it_again(serve):
    daemon = serve()
    with daemon.client(timeout=0.1, retries=1) as client:
        daemon.kill()
        for call in (client.status, lambda: client.sample(1)):
            with pytest.raises(NoReply, match="is the daemon running"):
                call()
        daemon.start()
        client.timeout = 30
        assert client.status()["seq"] == 0


def test_a_large_prediction_is_answered_in_order(serve):
    daemon = serve()
    places = [{"cell": [3, 3], "step": step % 2} for step in range(queries.MANY_PLACES + 1)]
    with daemon.socket() as socket, daemon.client() as client:
        for number, request in enumerate([{"op": "predict", "places": places}, {"op": "status"}]):
            socket.send(msgpack.packb(request | {"request_id": number}))
        expected = client.predict(places[:2])
        first, second = (unpack(socket.recv()) for _ in range(2))
    assert (first["request_id"], second["request_id"]) == (0, 1)
    assert first["variance"][:2] == pytest.approx(expected["variance"])
