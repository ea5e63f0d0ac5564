"""What the examples for ROS and MOOS share, against a daemon on a slow card."""

import logging

from auvspde.formats.logs import Reading
from auvspde_service.bridge.outbox import Outbox
from examples.forwarder import Forwarder
from tests.cards import Card, until

START = 1.7e9


def place_in(daemon):
    with daemon.client() as client:
        site = client.site()
    lat, lon = float(site["lat"][3, 3]), float(site["lon"][3, 3])
    return {"lat": lat, "lon": lon, "depth": sum(site["depth_band"]) / 2}


def test_the_forwarder_never_waits_and_accounts_for_every_sample(serve, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    card = Card(tmp_path / "card", seconds=0.25)
    daemon = serve(env=card.env)
    place, forwarder = place_in(daemon), Forwarder(daemon.requests, "salinity")
    with card.hold():
        for index in range(600):
            forwarder.locate(START + index / 10, **place)
            forwarder.sample(START + index / 10, 20 + index % 7 / 100)
    forwarder.close()
    assert "600 accepted, 0 rejected, 0 skipped, 0 dropped, 0 unsent" in caplog.text
    assert "WARNING" not in caplog.text and "duplicate" not in daemon.log.read_text()

    restarted = Forwarder(daemon.requests, "salinity")
    restarted.sample(START + 60, 20.0)  # before any position
    restarted.locate(START + 60, **place)
    restarted.sample(START + 61, 20.0)
    restarted.locate(START + 63, depth=place["depth"])
    restarted.sample(START + 63, 20.0)  # the fix is too old by now
    restarted.close()
    assert "1 accepted, 0 rejected, 2 skipped, 0 dropped, 0 unsent" in caplog.text
    assert "skipped as no_position" in caplog.text
    status = daemon.ask({"op": "status"})
    assert (status["seq"], status["health"]["duplicates"]) == (601, 0)


def test_an_outbox_outgrows_a_timeout_that_is_shorter_than_a_sync(serve, tmp_path):
    daemon = serve(env=Card(tmp_path / "card", seconds=0.25).env)
    with daemon.client(timeout=0.05) as client:
        box = Outbox(client)
        for index in range(1000):
            box.put(Reading(20 + index % 7 / 100, str(index), step=0, cell=(3, 3)))
        until(lambda: not box.unsent)
        box.close()
        assert client.timeout > 0.05
    assert daemon.ask({"op": "status"})["seq"] == 1000
