"""State folders that a power cut would empty."""

import os
from types import SimpleNamespace

import pytest

from auvspde import load_emulator
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from auvspde_service.storage import mounts, store
from tests.daemons import handle
from tests.models import Dense, as_measurements, make_emulator
from tests.service.storage.test_store import SAMPLES
from tests.stores import open_store


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """Lists each `(name, kind, options)` as mounted in `tmp_path`, over a root on ext4."""
    monkeypatch.setattr(mounts, "MOUNTS", tmp_path / "mountinfo")

    def listed(*rows):
        lines = ["1 0 8:1 / / rw - ext4 /dev/sda1 rw"]
        for name, kind, options in rows:
            (tmp_path / name).mkdir(exist_ok=True)
            point = str(tmp_path.resolve() / name).replace(" ", r"\040")
            lines.append(f"2 1 0:9 / {point} rw shared:1 - {kind} none {options}")
        mounts.MOUNTS.write_text("\n".join(lines).replace("HERE", str(tmp_path)))

    return listed


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        ([("a b", "tmpfs", "rw")], "on tmpfs, in memory"),
        ([("a b", "ramfs", "rw")], "on ramfs, in memory"),
        ([("a", "tmpfs", "rw")], None),
        ([("a b", "tmpfs", "rw"), ("a b", "ext4", "rw")], None),
        ([("a b", "tmpfs", "rw"), ("a b/state", "f2fs", "rw")], None),
        ([("up", "ext4", "rw"), ("a b", "overlay", "rw,upperdir=HERE/up")], None),
        (
            [("up", "tmpfs", "rw"), ("a b", "overlay", "rw,upperdir=HERE/up")],
            "on an overlay on tmpfs, in memory",
        ),
        ([("a b", "overlay", "rw,volatile")], "on a volatile overlay, which ignores syncs"),
    ],
)
def test_the_nearest_mount_decides(mount, tmp_path, rows, why):
    mount(*rows)
    (tmp_path / "link").symlink_to(tmp_path / "a b")
    assert mounts.why_volatile(tmp_path / "link" / "state") == why


@pytest.mark.parametrize(("inodes", "is_volatile"), [(1000, True), (250, False)])
def test_a_hidden_upper_layer_is_judged_by_its_sizes(
    mount, tmp_path, monkeypatch, inodes, is_volatile
):
    mount(("root", "overlay", "rw,upperdir=HERE/hidden"))
    sizes = SimpleNamespace(f_blocks=1000, f_files=inodes, f_bfree=9, f_bavail=9)
    monkeypatch.setattr(os, "statvfs", lambda _: sizes)
    assert bool(mounts.why_volatile(tmp_path / "root")) == is_volatile


def test_on_tmpfs_it_is_not_durable_but_rests_and_rebuilds(
    mount, small_emu, tmp_path, monkeypatch, caplog
):
    mount(("state", "tmpfs", "rw"))
    monkeypatch.setattr(store, "RETRY_SECONDS", 0)
    opened = open_store(tmp_path / "state", load_emulator(small_emu), MissionSettings())
    opened.maintain()
    opened.checkpoints.wait()
    assert not (tmp_path / "state" / "checkpoint").exists()
    handlers = Handlers(opened)
    assert not handle(handlers, messages.Observe(measurements=as_measurements(SAMPLES)))["durable"]
    reply = handle(handlers, messages.Withdraw(ids=["m0"], rebuild=True))
    assert (reply["withdrawn"], reply["durable"]) == (1, False)
    posterior = opened.mission.first.posterior
    Dense(make_emulator(), SAMPLES[1:], posterior.steps).assert_matches(posterior.field())
    assert "on tmpfs" in handlers.health.review(opened)[0] and caplog.text.count("on tmpfs") == 1
    opened.close()
