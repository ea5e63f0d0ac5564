import errno
import os
from dataclasses import replace

import numpy as np
import pytest

from auvspde import InputError, load_emulator
from auvspde.formats.packing import pack
from auvspde.posterior import averages
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission import ledger
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from auvspde_service.storage import checkpoints, journal, store
from tests.daemons import handle
from tests.models import Dense, as_measurements, make_emulator, random_samples
from tests.stores import health, open_store

SAMPLES = random_samples(make_emulator(), np.repeat(range(6), 2), np.random.default_rng(0))


@pytest.fixture
def reopen(small_emu, tmp_path):
    emulator = load_emulator(small_emu)
    return lambda **settings: open_store(tmp_path, emulator, MissionSettings(**settings))


def observe(opened, measurements):
    handle(Handlers(opened), messages.Observe(measurements=measurements))


def assert_holds(opened, samples, sensor_sd=0.0):
    posterior = opened.mission.first.posterior
    assert opened.mission.first.accepted == len(samples)
    dense = Dense(make_emulator(), samples, posterior.steps, sensor_sd)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))
    opened.close()


@pytest.fixture
def ends(reopen, tmp_path):
    """Stores one record for each sample, and gives the journal's size before and after each."""
    opened = reopen()
    sizes = [(tmp_path / "journal").stat().st_size]
    for measurement in as_measurements(SAMPLES):
        observe(opened, [measurement])
        sizes.append((tmp_path / "journal").stat().st_size)
    opened.close()
    return sizes


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0x40
    path.write_bytes(data)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def zero_from(path, at):
    path.write_bytes(path.read_bytes()[:at].ljust(path.stat().st_size, b"\0"))


@pytest.mark.parametrize("padding", [b"", bytes(4096)], ids=["cut", "zeros"])
def test_a_journal_cut_at_every_byte_of_its_last_record_recovers(reopen, ends, tmp_path, padding):
    whole = (tmp_path / "journal").read_bytes()
    for cut in range(ends[-2], len(whole.rstrip(b"\0"))):
        (tmp_path / "checkpoint").unlink(missing_ok=True)
        (tmp_path / "journal").write_bytes(whole[:cut] + padding)
        opened = reopen()
        assert opened.mission.first.accepted == len(SAMPLES) - 1
        damaged = cut + len(padding) - ends[-2] if padding else 0
        assert health(opened)["journal_damaged_bytes"] == damaged
        observe(opened, as_measurements(SAMPLES)[-2:])
        opened.close()
    (tmp_path / "checkpoint").unlink()
    assert_holds(reopen(), SAMPLES)


@pytest.mark.parametrize("offset", [0, 3, 8, 21, 60])
def test_damage_in_the_middle_is_reported_and_the_rest_is_kept(reopen, ends, tmp_path, offset):
    flip(tmp_path / "journal", ends[4] + offset)
    damaged = (tmp_path / "journal").read_bytes()
    opened = reopen()
    assert health(opened)["journal_damaged_bytes"] == ends[5] - ends[4]
    assert_holds(opened, SAMPLES)
    (tmp_path / "checkpoint").unlink()
    opened = reopen()
    assert health(opened)["journal_missing_records"] == 1
    assert_holds(opened, SAMPLES[:4] + SAMPLES[5:])
    assert (tmp_path / "journal").read_bytes().startswith(damaged)


@pytest.mark.parametrize("at", [0, 13, 30, 500])
def test_a_bad_checkpoint_is_kept_and_rebuilt_from_the_journal(reopen, ends, tmp_path, at, caplog):
    flip(tmp_path / "checkpoint", at)
    damaged = (tmp_path / "checkpoint").read_bytes()
    assert_holds(reopen(), SAMPLES)
    assert "checkpoint is unusable" in caplog.text
    assert (tmp_path / "checkpoint.kept-1").read_bytes() == damaged
    assert "checkpoint.kept-1" in health(reopen())["warnings"][0]


@pytest.mark.parametrize(("record", "offset"), [(4, 0), (4, 2), (4, 20), (4, 50), (11, 50)])
def test_a_zeroed_tail_is_reported_and_left_in_place(
    reopen, ends, tmp_path, caplog, record, offset
):
    (tmp_path / "checkpoint").unlink()
    zero_from(tmp_path / "journal", ends[record] + offset)
    zeroed = (tmp_path / "journal").read_bytes()
    for _ in range(2):
        opened = reopen()
        assert health(opened)["journal_damaged_bytes"] == ends[-1] - ends[record]
        assert_holds(opened, SAMPLES[:record])
    assert caplog.text.count("the journal is damaged") == 2
    assert (tmp_path / "journal").read_bytes().startswith(zeroed)


@pytest.mark.parametrize("change", [{"sensor_sd": 0.3}, {"engine": "cholesky"}])
@pytest.mark.parametrize("harm", ["zeroed", "cut", "gone", "flipped"])
def test_new_settings_never_cost_what_only_the_checkpoint_has(reopen, ends, tmp_path, harm, change):
    path = tmp_path / "journal"
    {
        "zeroed": lambda: zero_from(path, 10),
        "cut": lambda: os.truncate(path, ends[3]),
        "gone": path.unlink,
        "flipped": lambda: flip(path, ends[4] + 60),
    }[harm]()
    for _ in range(2):
        opened = reopen(**change, depth_band=(5, 6))
        assert_holds(opened, SAMPLES)
        assert f"not in force ({next(iter(change))} stays" in health(opened)["warnings"][1]
        assert opened.mission.first.site.depth_band == (5, 6)
    assert_holds(reopen(), SAMPLES)


def test_a_loss_that_the_checkpoint_shares_does_not_hold_back_new_settings(reopen, ends, tmp_path):
    flip(tmp_path / "journal", ends[4] + 60)
    (tmp_path / "checkpoint").unlink()
    reopen().close()
    assert_holds(reopen(sensor_sd=0.3), SAMPLES[:4] + SAMPLES[5:], sensor_sd=0.3)


def test_a_newer_checkpoint_is_refused_untouched(reopen, ends, tmp_path):
    later = replace(checkpoints.CHECKPOINT_FILE, version=checkpoints.CHECKPOINT_FILE.version + 1)
    later.write(tmp_path / "checkpoint", {})
    before = contents(tmp_path)
    with pytest.raises(InputError, match="upgrade"):
        reopen()
    assert contents(tmp_path) == before


def test_a_journal_deleted_while_in_use_is_reported_and_made_good(reopen, tmp_path, monkeypatch):
    # One record for each batch, however slow the machine is.
    monkeypatch.setattr("auvspde_service.daemon.handlers.SLICE_SECONDS", 1e9)
    opened, measurements = reopen(), as_measurements(SAMPLES)
    observe(opened, measurements[:6])
    (tmp_path / "journal").unlink()
    observe(opened, measurements[6:])
    assert not health(opened)["durable"] and "deleted" in health(opened)["storage_error"]
    monkeypatch.setattr(store, "RETRY_SECONDS", 0)
    opened.maintain()
    opened.commit()
    opened.checkpoints.wait()
    assert health(opened)["durable"] and health(opened)["journal_missing_records"] == 2
    opened.close()
    assert_holds(reopen(), SAMPLES)


def test_a_checkpoint_that_cannot_be_written_shows_in_the_health(reopen, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    opened = reopen()
    monkeypatch.setattr(os, "fsync", full)
    opened.checkpoints.redo_seconds = 2 * checkpoints.REDO_SECONDS
    opened.maintain()
    opened.checkpoints.wait()
    assert health(opened)["warnings"] == ["no checkpoint was written: No space left on device"]


def test_a_journal_names_its_emulator(ends, small_emu, tmp_path):
    reader = journal.JournalReader(tmp_path / "journal")
    assert len(list(reader)) == len(ends)
    assert reader.tag == load_emulator(small_emu).checksum[:16]


def test_a_record_is_applied_with_the_types_that_it_was_checked_for(reopen, small_emu, tmp_path):
    writer = journal.JournalWriter(tmp_path / "journal", load_emulator(small_emu).checksum, 0, 0)
    measurement = {"cell": [3, 3], "step": 0, "value": "21"}
    entry = {"clock": list(Clock(None)), "id": b"a", "measurement": measurement, "at": ["3", 3, 0]}
    writer.append(pack({"entries": [entry]}))
    writer.commit()
    writer.close()
    opened = reopen()
    observe(opened, [measurement | {"value": 21.0, "id": "a"}])
    assert_holds(opened, [(3, 3, 0, 21.0)])


def test_a_checkpoint_outlives_a_lost_journal(reopen, ends, tmp_path):
    (tmp_path / "journal").unlink()
    opened = reopen()
    assert health(opened)["journal_missing_records"] == len(SAMPLES) + 1
    assert_holds(opened, SAMPLES)


def test_new_settings_apply_to_what_was_stored_but_take_nothing_back(reopen, ends):
    assert_holds(reopen(sensor_sd=0.3, depth_band=(5, 6)), SAMPLES, sensor_sd=0.3)


def test_a_foreign_file_named_journal_is_not_truncated(reopen, tmp_path):
    (tmp_path / "journal").write_text("Monday: launched")
    reopen().close()
    assert (tmp_path / "journal").read_bytes().startswith(b"Monday: launched")


def test_a_newer_journal_is_refused_untouched(reopen, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(journal, "VERSION", journal.VERSION + 1)
        reopen().close()
    before = (tmp_path / "journal").read_bytes()
    with pytest.raises(InputError, match="upgrade"):
        reopen()
    assert (tmp_path / "journal").read_bytes() == before


def test_a_batch_is_synced_once_and_before_its_reply(reopen, tmp_path, monkeypatch):
    opened, sizes = reopen(), []
    monkeypatch.setattr("auvspde_service.daemon.handlers.SLICE_SECONDS", 0)
    monkeypatch.setattr(os, "fdatasync", lambda file: sizes.append(os.fstat(file).st_size))
    observe(opened, as_measurements(SAMPLES))
    assert sizes == [(tmp_path / "journal").stat().st_size]


def test_checkpoints_are_written_as_work_piles_up(reopen, tmp_path):
    opened = reopen()
    opened.maintain()
    assert not (tmp_path / "checkpoint").exists()
    opened.checkpoints.redo_seconds = 2 * checkpoints.REDO_SECONDS
    opened.maintain()
    opened.checkpoints.wait()
    assert (tmp_path / "checkpoint").exists()


def test_what_overflowed_while_the_disk_was_full_is_saved_by_a_checkpoint(reopen, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    opened = reopen()
    monkeypatch.setattr(journal, "MAX_UNWRITTEN_BYTES", 500)
    monkeypatch.setattr(store, "RETRY_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", full)
        for measurement in as_measurements(SAMPLES):
            observe(opened, [measurement])
    opened.commit()
    assert not health(opened)["durable"]
    opened.maintain()
    opened.commit()
    opened.checkpoints.wait()
    assert health(opened)["durable"]
    opened.close()
    assert_holds(reopen(), SAMPLES)


def test_ids_are_remembered_across_blocks_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(ledger, "_BLOCK_IDS", 10)
    monkeypatch.setattr(ledger, "_BLOCKS", 3)
    ids = ledger.KnownIds()
    for index in range(45):
        ids.add(index)
    restored = ledger.KnownIds(*ids.snapshot())
    assert [index for index in range(60) if index in restored] == list(range(10, 45))


def test_what_a_full_window_refused_stays_refused_after_a_restart(reopen, tmp_path, monkeypatch):
    monkeypatch.setattr(averages, "MAX_CELL_STEPS", 3)
    samples = [(ix, 3, 0, 20.0 + ix / 10) for ix in range(6)]
    observe(opened := reopen(), as_measurements(samples))
    assert opened.mission.first.rejections == {"window_full": 3}
    opened.close()
    (tmp_path / "checkpoint").unlink()
    opened = reopen()
    assert opened.mission.first.rejections == {"window_full": 3}
    assert_holds(opened, samples[:3])
