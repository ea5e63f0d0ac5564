"""A card that answers some reads with an error."""

import errno
import itertools
import os
import tracemalloc
from pathlib import Path

import pytest

from auvspde import load_emulator
from auvspde.formats.packing import pack
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.storage import blocks, journal
from tests.models import as_measurements
from tests.service.storage.test_store import SAMPLES, assert_holds, observe
from tests.stores import health, open_store

BLOCK = blocks.BLOCK_BYTES


def spoil(monkeypatch, block):
    real = os.pread

    def pread(file, length, at):
        if at // BLOCK == block:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        # As the kernel does, give what lies before the bad block.
        return real(file, min(length, block * BLOCK - at) if at < block * BLOCK else length, at)

    monkeypatch.setattr(os, "pread", pread)


def write(path, count, padding, end=0, serial=0):
    writer = journal.JournalWriter(path, "ab" * 32, end, serial)
    for _ in range(count):
        writer.append(pack({"padding": bytes(padding)}))
    writer.commit()
    writer.close()


@pytest.mark.parametrize("window", [1, 64])
@pytest.mark.parametrize("block", range(6))
def test_a_bad_block_costs_only_the_records_in_it(tmp_path, monkeypatch, block, window):
    write(path := tmp_path / "journal", 65, 300)
    size = path.stat().st_size // 65
    monkeypatch.setattr(blocks, "WINDOW_BYTES", window * BLOCK)
    spoil(monkeypatch, block)
    whole = [
        at + 1
        for at in range(65)
        # The padding's own zeros are as good as any.
        if not (at * size < (block + 1) * BLOCK and block * BLOCK < (at + 1) * size - 300)
    ]
    reader = journal.JournalReader(path)
    assert [record.serial for record in reader] == whole
    assert reader.unreadable_blocks == 1
    write(path, 1, 300, reader.end, 65)
    assert [record.serial for record in reader] == [*whole, 66]


def test_a_long_journal_is_read_in_little_memory(tmp_path):
    write(tmp_path / "journal", 400, 20_000)
    tracemalloc.start()
    count = sum(1 for _ in journal.JournalReader(tmp_path / "journal"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 400 and peak < 4 * blocks.WINDOW_BYTES


@pytest.fixture
def reopen(small_emu, tmp_path):
    def opened():
        return open_store(tmp_path, load_emulator(small_emu), MissionSettings())

    first = opened()
    observe(first, as_measurements(SAMPLES))
    first.close()
    return opened


def test_the_checkpoint_covers_a_bad_block_and_the_journal_goes_on(reopen, monkeypatch, caplog):
    spoil(monkeypatch, 0)
    opened = reopen()
    assert health(opened)["durable"] and "could not read 1 blocks" in health(opened)["warnings"][1]
    assert "could not read 1 blocks" in caplog.text
    assert_holds(opened, SAMPLES)


def test_the_journal_covers_an_unreadable_checkpoint(reopen, monkeypatch, caplog):
    real, reads = Path.open, itertools.count()

    def failing(path, *mode, **options):
        if path.name == "checkpoint" and next(reads) == 0:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(path, *mode, **options)

    monkeypatch.setattr(Path, "open", failing)
    opened = reopen()
    assert (
        "Input/output error" in caplog.text and "checkpoint.kept-1" in health(opened)["warnings"][0]
    )
    assert_holds(opened, SAMPLES)
