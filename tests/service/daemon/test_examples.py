"""What a planner's author starts from: docs/protocol.md and examples/planner.cpp."""

import itertools
import json
import re
import shutil
import subprocess

import msgpack
import numpy as np
import pytest
import zmq

from auvspde import Refused, prepare_model, save_emulator
from auvspde.simulation import river_plume
from auvspde_service.protocol import messages
from tests.daemons import Daemon
from tests.data import ROOT

# The tests share one daemon, in order: the page's examples need it new.
pytestmark = pytest.mark.xdist_group("examples")

BLOCKS = re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "protocol.md").read_text(), re.S)
# Each is `>`, `<` or a topic, and a message whose further lines are indented.
EXAMPLES = re.findall(r"^(\S+) (.*(?:\n .*)*)", "".join(BLOCKS), re.M)
REQUESTS = [text for mark, text in EXAMPLES if mark == ">"]
REPLIES = [text for mark, text in EXAMPLES if mark == "<"]
PUBLICATIONS = {mark: text for mark, text in EXAMPLES if mark not in "<>"}


def parse(text, binary=b""):
    """A map that ends in `…` gets that as a key."""
    text = re.sub(r"array(\[.*?\])", r'{"dtype": "<f8", "shape": \1, "data": bytes}', text)
    text = text.replace(", …]", "]").replace(", …}", ', "…": null}').replace(": bytes", ": NaN")
    return json.loads(text, parse_constant=lambda _: binary)


def assert_alike(shown, real, path):
    """In keys, kinds and arrays' shapes, and in the words that programs act on."""
    assert type(shown) is type(real), path
    if isinstance(shown, dict):
        keys = shown.keys() - {"…"}
        assert keys <= real.keys() if "…" in shown else keys == real.keys(), path
        for key in keys:
            assert_alike(shown[key], real[key], f"{path}.{key}")
            if key in ("ok", "dtype", "shape", "status", "code", "message", "seq", "step"):
                assert shown[key] == real[key], f"{path}.{key}"
    elif isinstance(shown, list):
        assert bool(shown) <= bool(real), path
        for shown_item, real_item in zip(shown, real, strict=False):
            assert_alike(shown_item, real_item, path)


@pytest.fixture(scope="module")
def plume():
    return prepare_model(*river_plume(12, 10, 64.0))


@pytest.fixture(scope="module")
def layered():
    return prepare_model(*river_plume(12, 10, 64.0, depths=[0, 2, 5]))


@pytest.fixture(scope="module")
def daemon(plume, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    save_emulator(plume, folder / "plume.emu")
    with Daemon(folder / "plume.emu", folder / "state") as started:
        yield started


def test_every_request_has_an_example():
    assert {parse(text)["op"] for text in REQUESTS} == messages._OPERATIONS.keys()


def test_the_examples_are_what_a_daemon_says(daemon, plume, local):
    other = local("other", plume)
    other.observe([{"cell": [3, 6], "time": 1800000000.0, "value": 26.0}])
    digest = other.digest()["data"]
    for text, shown in zip(REQUESTS, REPLIES, strict=True):
        request = parse(text, digest)
        assert_alike(parse(shown), daemon.ask(request), request["op"])

    published, statuses = {}, 0
    with daemon.socket(zmq.SUB) as socket:
        socket.subscribe("")
        # By the second status, a topic that has no example has had time to come too.
        while statuses < 2 or (PUBLICATIONS.keys() - published.keys() and statuses < 30):
            topic, content = socket.recv_multipart()
            published[topic.decode()] = msgpack.unpackb(content)
            statuses += topic == b"status"
    assert published.keys() == PUBLICATIONS.keys()
    for topic, shown in PUBLICATIONS.items():
        assert_alike(parse(shown), published[topic], topic)


def test_the_cpp_planner_goes_where_the_best_path_ends(daemon, tmp_path):
    source, program = ROOT / "examples" / "planner.cpp", tmp_path / "planner"
    assert len(source.read_text().splitlines()) < 150
    list_headers = ["c++", "-std=c++17", "-M", source]
    if not shutil.which("c++") or subprocess.run(list_headers, capture_output=True).returncode:
        pytest.skip("needs a C++ compiler, cppzmq-dev and libmsgpack-cxx-dev")
    subprocess.run(["c++", "-std=c++17", source, "-lzmq", "-o", program], check=True)

    with daemon.client() as client:
        now, water = client.status()["step"], np.pad(client.site()["water"], 1)
        client.observe([{"cell": [4, 5], "step": now, "value": 25.0}])
        paths = []
        for dx, dy in set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}:
            path = [(4 + moves * dx, 5 + moves * dy, now + moves // 3) for moves in range(1, 7)]
            paths.append(list(itertools.takewhile(lambda p: water[p[1] + 1, p[0] + 1], path)))
        scores = client.score(paths, target_step=now + 2)
    said = subprocess.check_output([program, daemon.requests], text=True)
    ix, iy, _ = paths[scores.argmax()][-1]
    assert said.startswith(f"go to cell [{ix}, {iy}], x {64 * ix} m, y {64 * iy} m, lat ")
    assert float(said.split()[-1]) == pytest.approx(scores.max())


@pytest.mark.parametrize(
    ("place", "reason"),
    [
        ((99, 3, 0, 1.0), "off_grid"),
        ((3, 3, 99, 1.0), "outside_window"),
        ((3, 3, 0), "no_depth"),
        ((3, 3), "invalid"),
        ({"cell": [3, 3], "depth": 1.0}, "invalid"),
        ({"cell": [3, 3], "time": 1e9, "depth": 1.0}, "no_clock"),
    ],
)
def test_a_refusal_says_which_place(local, layered, place, reason):
    client, good = local(None, layered), (3, 3, 0, 1.0)
    with pytest.raises(Refused, match=r"^places\.1: ") as in_predict:
        client.predict([good, place, good])
    with pytest.raises(Refused, match=r"^candidates\.1\.2: ") as in_score:
        client.score([[good], [good, good, place]], target_step=0)
    assert in_predict.value.reason == in_score.value.reason == reason


def test_below_the_deepest_wet_level_a_prediction_is_that_levels(local, layered):
    client = local(None, layered)
    maps, wet_levels = client.field(), client.site()["water"].sum(axis=0)
    iy, ix = wet_levels.nonzero()
    deep = client.predict([(*cell, 0, 500.0) for cell in zip(ix, iy, strict=True)])
    for name in ("mean", "variance"):
        np.testing.assert_allclose(deep[name], maps[name][wet_levels[iy, ix] - 1, iy, ix])
