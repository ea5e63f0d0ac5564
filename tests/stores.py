"""A mission and its state folder in this process, with no sockets."""

from auvspde.formats.packing import pack, unpack
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.mission import Mission
from auvspde_service.storage.encoding import decode_record, encode_record, with_waiting
from auvspde_service.storage.recovery import Setup
from auvspde_service.storage.store import Store


def open_store(folder, emulator, settings):
    return Store(folder, Setup([emulator], settings))


def kill(store):
    """All that a kill does: the files close, and no checkpoint is written."""
    store.checkpoints.wait()
    store.checkpoints.close()
    store.journal.close()
    store.folder.unlock()


def health(store):
    return Handlers(store).status.of(store.mission.first)["health"]


def restored(mission):
    """A new mission, from the bytes that a checkpoint would hold."""
    stored = unpack(pack(with_waiting(encode_record, mission.snapshot())))
    new = Mission([variable.emulator for variable in mission.variables], mission.settings)
    new.restore(with_waiting(decode_record, stored))
    return new
