"""A real daemon whose syncs are slow, or never return."""

from pathlib import Path

import msgpack
import zmq

from tests.cards import Card, until
from tests.models import as_measurements, assert_serves, make_emulator
from tests.service.storage.test_store import SAMPLES

SENT = as_measurements(SAMPLES)


def send(socket, op, **fields):
    socket.send(msgpack.packb({"op": op, **fields}))


def receive(socket):
    return msgpack.unpackb(socket.recv())


def test_only_changes_wait_for_a_sync_and_they_share_the_next(serve, tmp_path):
    card = Card(tmp_path / "card")
    daemon = serve(env=card.env)
    with daemon.client() as client, daemon.socket() as first, daemon.socket() as second:
        before = card.syncs()
        with card.hold():
            send(first, "observe", measurements=SENT[:1])
            until(lambda: card.syncs() > before)
            # The same again is a duplicate, but no safer than the original.
            send(second, "observe", measurements=SENT[:1])
            for measurement in SENT[1:]:
                send(first, "observe", measurements=[measurement])
            send(first, "tick", step="never")
            send(first, "status")
            until(lambda: client.status()["seq"] == len(SENT))
            assert_serves(client, make_emulator(), SAMPLES)
            assert len(client.sample(2)) == 2
            with daemon.socket(zmq.SUB, subscribe=b"posterior") as subscriber:
                assert subscriber.recv_multipart()[0] == b"posterior"
            # It sleeps meanwhile.
            state = Path(f"/proc/{daemon.process.pid}/stat")
            until(lambda: state.read_text().rpartition(") ")[2][0] == "S")
            assert not first.poll(0) and not second.poll(0)
        replies = [receive(first) for _ in SENT]
        assert [(at["seq"], at["durable"]) for at in replies] == [(n + 1, True) for n in range(12)]
        assert not receive(first)["ok"] and "health" in receive(first)
        assert receive(second)["durable"] and card.syncs() == before + 2
    daemon.kill()
    daemon.start()
    with daemon.client() as client:
        assert_serves(client, make_emulator(), SAMPLES)


def test_a_sync_that_never_returns_is_a_warning_and_holds_up_no_stop(serve, tmp_path):
    card = Card(tmp_path / "card", stall=0.2)
    daemon = serve(env=card.env)
    with daemon.client() as client:
        with card.hold():
            assert not client.observe(SENT[:4])["durable"]
            assert not client.observe(SENT[4:])["durable"]
            assert "has not finished a sync" in client.status()["health"]["warnings"][0]
            assert "has not finished a sync" in daemon.log.read_text()
        until(lambda: client.observe(SENT)["durable"])
        with card.hold():
            assert not client.request("tick", step=5)["durable"]
            assert daemon.stop() == 0
    daemon.start()
    with daemon.client() as client:
        assert_serves(client, make_emulator(), SAMPLES)


def test_a_stuck_checkpoint_holds_up_nothing(serve, tmp_path):
    card = Card(tmp_path / "card", stall=0.2, redo=0)
    daemon = serve(env=card.env)
    with daemon.client() as client, card.hold("checkpoint"):
        client.observe(SENT[:4])
        until(lambda: client.status()["health"]["checkpoint_error"])
        until(lambda: client.observe(SENT[4:])["durable"])
        assert daemon.stop() == 0


def test_a_rebuild_takes_in_what_the_disk_has_yet_to(serve, tmp_path):
    card = Card(tmp_path / "card")
    daemon = serve(env=card.env)
    with daemon.client() as client, daemon.socket() as socket:
        client.observe(SENT[:6])
        with card.hold():
            send(socket, "observe", measurements=SENT[6:])
            send(socket, "withdraw", ids=["m0"], rebuild=True)
            until(lambda: client.status()["withdrawn"] == 1)
            assert_serves(client, make_emulator(), SAMPLES[1:], withdrawn=1)
            assert not socket.poll(0)
        assert receive(socket)["durable"] and receive(socket)["durable"]
