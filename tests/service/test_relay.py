import shutil
import subprocess

import pytest

from auvspde import Refused
from auvspde_service.protocol.keys import Keys, generate
from tests.daemons import COMMAND, run, run_json, wait_for
from tests.missions import T, assert_same, track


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
