"""The recipe for ROS in docs/bridge.md, against a daemon on a slow card."""

import re
from pathlib import Path

from auvspde.formats.logs import Reading
from auvspde_service.bridge.outbox import Outbox
from auvspde_service.protocol.endpoints import REQUESTS
from tests.cards import Card, until

PAGE = Path(__file__).parents[3] / "docs" / "bridge.md"


def test_the_recipe_never_waits_and_clears_its_backlog(serve, tmp_path, caplog):
    card = Card(tmp_path / "card", seconds=0.25)
    daemon, node = serve(env=card.env), {}
    [recipe] = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    exec(recipe.replace(REQUESTS, daemon.requests), node)
    with daemon.client() as client:
        site = client.site()
    place = float(site["lat"][3, 3]), float(site["lon"][3, 3]), sum(site["depth_band"]) / 2
    with card.hold():
        for index in range(600):
            node["on_sample"](1.7e9 + index / 10, *place, 20 + index % 7 / 100)
    node["on_shutdown"]()
    assert (node["outbox"].unsent, node["outbox"].accepted) == (0, 600)
    with daemon.client() as client:
        status = client.status()
    assert (status["seq"], status["health"]["duplicates"]) == (600, 0)
    assert "WARNING" not in caplog.text and "duplicate" not in daemon.log.read_text()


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
