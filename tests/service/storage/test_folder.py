"""A state folder that cannot be made at the start."""

import errno
import os

import pytest

from auvspde import InputError, load_emulator
from auvspde.formats.packing import pack
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from auvspde_service.storage import journal, store
from tests.daemons import handle
from tests.models import as_measurements
from tests.service.storage.test_store import SAMPLES, assert_holds, contents, observe
from tests.stores import health, open_store

SENT = as_measurements(SAMPLES)


@pytest.fixture
def start(small_emu, tmp_path, monkeypatch):
    """Opens `state`. With a `code`, no folder can be made while it does."""
    emulator = load_emulator(small_emu)
    monkeypatch.setattr(store, "RETRY_SECONDS", 0)

    def opened(code=None):
        def refuse(*_):
            raise OSError(code, os.strerror(code))

        with monkeypatch.context() as patch:
            if code:
                patch.setattr(os, "mkdir", refuse)
            return open_store(tmp_path / "state", emulator, MissionSettings())

    return opened


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
def test_it_starts_without_its_folder_and_moves_in_later(start, tmp_path, code, caplog):
    opened = start(code)
    observe(opened, SENT)
    assert not health(opened)["durable"] and not (tmp_path / "state").exists()
    assert os.strerror(code) in health(opened)["warnings"][0] and "not durable" in caplog.text
    opened.maintain()
    assert health(opened)["durable"] and health(opened)["warnings"] == []
    with pytest.raises(InputError, match="in use"):
        start()
    opened.close()
    (tmp_path / "state" / "checkpoint").unlink(missing_ok=True)
    assert_holds(start(), SAMPLES)


def test_a_folder_that_turns_up_is_waited_for_and_added_to(start, tmp_path):
    late, other = start(errno.EROFS), start()
    observe(other, SENT[:6])
    observe(late, SENT[5:])
    handle(Handlers(late), messages.Tick(step=5))
    handle(Handlers(late), messages.Withdraw(ids=[SENT[0]["id"]]))
    before = contents(tmp_path / "state")
    late.maintain()
    assert "in use" in health(late)["warnings"][0] and contents(tmp_path / "state") == before
    other.close()
    late.maintain()
    assert health(late)["durable"] and health(late)["warnings"] == []
    late.close()
    (tmp_path / "state" / "checkpoint").unlink()
    again = start()
    assert (again.mission.first.accepted, again.mission.first.withdrawn) == (len(SAMPLES), 1)
    again.close()


def test_another_emulators_folder_that_turns_up_is_left_alone(start, tmp_path):
    opened = start(errno.EROFS)
    observe(opened, SENT)
    (tmp_path / "state").mkdir()
    writer = journal.JournalWriter(tmp_path / "state" / "journal", "ab" * 32, 0, 0)
    writer.append(pack({}))
    writer.commit()
    writer.close()
    before = contents(tmp_path / "state")
    opened.maintain()
    assert "another emulator" in health(opened)["warnings"][0]
    assert_holds(opened, SAMPLES)
    assert contents(tmp_path / "state") == before


def test_a_mistake_in_the_folder_is_still_an_error(start, tmp_path):
    with pytest.raises(PermissionError):
        start(errno.EACCES)
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="is a file"):
        start()
