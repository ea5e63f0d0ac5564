import shutil
import subprocess
import threading

import pytest

from auvspde import InputError, Refused
from auvspde_service.client import link
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.protocol.keys import Keys, generate
from auvspde_service.relay import Relay
from tests.daemons import COMMAND, run, run_json, wait_for
from tests.links import SlowLink
from tests.missions import HEAT, SALT, T, assert_same, track


def test_the_relay_copies_in_full_and_goes_on_where_it_stopped(serve, tmp_path):
    vehicle, shore = serve("--name", "<b>one"), serve(state=tmp_path / "shore")
    sent = track(300, depth=1.0)
    with vehicle.client() as own, shore.client() as copy:
        for part in (sent[:200], sent[200:]):
            own.observe(part)
            assert (
                f" {len(part)}\n" in run("relay", vehicle.requests, shore.requests, "--once").stdout
            )
        assert_same(own.field(), copy.field())
        heard = copy.status()["sources"]["<b>one"]
        assert heard["accepted"] == 300 and heard["last_time"] == pytest.approx(
            sent[-1]["time"], abs=1e-3
        )
        with pytest.raises(Refused, match="own name"):
            own.merge(own.digest()["data"])
    flags = "--requests", shore.requests, "--until", T + 14, "--source", "<b>one", "--rebuild"
    assert run_json("withdraw", *flags)["withdrawn"] == 10


def test_the_relay_keeps_to_the_keys_and_outlasts_both_daemons(serve, tmp_path):
    (public, secret), (_, stranger) = generate(tmp_path / "own"), generate(tmp_path / "stranger")
    keys = Keys(generate(tmp_path / "clients" / "relay")[1], public)
    vehicle = serve("--server-key", secret, "--client-keys", tmp_path / "clients")
    shore, sent = serve(state=tmp_path / "shore"), track(90, depth=1.0)
    relay = "relay", vehicle.requests, shore.requests, "--from-key", public, "--key"

    def sent_and_copied(first, stop):
        with vehicle.client(keys=keys) as own, shore.client() as copy:
            own.observe(sent[first:stop])
            wait_for(lambda: copy.status()["accepted"] == stop)
            assert_same(own.field(), copy.field())

    with (
        subprocess.Popen([*COMMAND, *relay, stranger, "--once"], stderr=subprocess.PIPE) as denied,
        subprocess.Popen([*COMMAND, *relay, keys.secret, "--every", "0.1"]) as copying,
    ):
        try:
            sent_and_copied(0, 30)
            vehicle.kill()
            vehicle.start()
            sent_and_copied(30, 60)
            # A shore that has lost everything is sent everything.
            shore.kill()
            shutil.rmtree(shore.state)
            shore.start()
            sent_and_copied(60, 90)
        finally:
            copying.terminate()
        assert b"is the key listed" in denied.communicate()[1] and denied.returncode == 1
    assert copying.returncode == 0


def test_a_backlog_crosses_links_that_outlast_every_first_wait(serve, tmp_path, monkeypatch):
    vehicle, shore = serve("--name", "tern"), serve(state=tmp_path / "shore")
    monkeypatch.setattr(link, "_TRANSFER_SECONDS", 0.1)
    monkeypatch.setattr(link, "_POLL_MILLISECONDS", 10)
    with (
        vehicle.client() as own,
        shore.client() as copy,
        SlowLink(vehicle.requests, bits_per_second=2e5) as down,
        SlowLink(shore.requests, bits_per_second=1e6) as up,
        link.LinkClient(down.endpoint, None, threading.Event()) as sender,
        link.LinkClient(up.endpoint, None, threading.Event()) as receiver,
    ):
        own.observe(track(300, depth=1.0))
        Relay(sender, receiver, 2**20).catch_up()
        wait_for(lambda: not copy.status()["health"]["catching_up"])
        assert copy.status()["accepted"] == 300
        assert_same(own.field(), copy.field())


def test_a_backlog_goes_in_full_in_several_digests(local, monkeypatch):
    for module in ("protocol.digest", "relay"):
        monkeypatch.setattr(f"auvspde_service.{module}.MAX_RECORDS", 25)
    vehicle, shore = local("tern"), local()
    vehicle.observe(track(60))
    Relay(vehicle, shore, 2**20).catch_up()
    assert shore.asked.count("merge") == 3 and shore.status()["accepted"] == 60


def test_withdrawals_and_a_new_mission_travel_and_idling_merges_nothing(local):
    vehicle, shore = local("tern"), local()
    relay = Relay(vehicle, shore, 2**20)
    vehicle.observe(track(40))
    relay.catch_up()
    vehicle.withdraw(["38", "39"])
    relay.catch_up()
    assert shore.status()["withdrawn"] == 2
    shore.asked.clear()
    relay.catch_up()
    assert shore.asked == ["status"]
    # Both are wiped in turn.
    vehicle.handlers = local("tern").handlers
    vehicle.observe(track(60, start=T + 100))
    relay.catch_up()
    assert shore.status()["accepted"] == 100
    shore.handlers = local().handlers
    relay.catch_up()
    assert shore.status()["accepted"] == 60


def test_a_variable_that_the_receiver_lacks_is_passed_over(local, caplog):
    vehicle, shore = local("tern", SALT, HEAT), local()
    relay = Relay(vehicle, shore, 2**20)
    heat = track(20, variable="temperature")
    for part in (heat[:10], heat[10:], track(5, start=T + 30)):
        vehicle.observe(part)
        relay.catch_up()
    assert relay.accepted == 5 and caplog.text.count("passing over") == 1


def test_a_refusal_is_said_once_and_loses_nothing(local, caplog):
    vehicle, shore = local("tern"), local("tern")
    relay, stop = Relay(vehicle, shore, 2**20), threading.Event()
    vehicle.observe(track(20))
    with pytest.raises(InputError, match="own name"):
        relay.catch_up()
    stop.wait = lambda _: shore.asked.count("merge") > 3 and stop.set()
    relay.run(stop, 0)
    assert caplog.text.count("it will try again") == 1
    shore.handlers = Handlers(shore.handlers.store)
    relay.catch_up()
    assert relay.accepted == 20


def test_too_few_bytes_are_never_passed_over_in_silence(local, caplog):
    vehicle, shore = local("a-name-that-fills-a-digest-up"), local()
    vehicle.observe(track(200))
    with pytest.raises(InputError, match="needs at least"):
        Relay(vehicle, shore, 32).catch_up()
    Relay(vehicle, shore, 200).catch_up()
    assert "thinned" in caplog.text and "without --bytes" in caplog.text
