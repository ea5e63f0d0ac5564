from dataclasses import replace

import pytest

from auvspde import save_emulator
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.storage.recovery import Setup
from auvspde_service.storage.store import Store
from tests.daemons import Daemon, prepare_published
from tests.links import LocalClient
from tests.missions import SALT
from tests.models import make_emulator
from tests.stores import kill


@pytest.fixture(scope="session")
def small_emu(tmp_path_factory):
    """`make_emulator()` as a file."""
    path = tmp_path_factory.mktemp("emulator") / "small.emu"
    save_emulator(make_emulator(), path)
    return path


@pytest.fixture
def serve(small_emu, tmp_path):
    """Starts daemons, by default on the small emulator, and kills them afterwards."""
    started = []

    def start(*flags, emulator=small_emu, state=tmp_path / "state", **options):
        started.append(Daemon(emulator, state, *flags, **options))
        return started[-1]

    yield start
    for daemon in started:
        daemon.kill()


@pytest.fixture
def local(tmp_path):
    """Makes daemons in this process, and returns a client of each."""
    stores = []

    def start(name=None, *emulators, **settings):
        saved = [replace(each, checksum="00" * 32) for each in emulators or [SALT]]
        stores.append(
            Store(tmp_path / f"local{len(stores)}", Setup(saved, MissionSettings(**settings)))
        )
        return LocalClient(Handlers(stores[-1], name=name))

    yield start
    for store in stores:
        kill(store)


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """Slow to make, so the tests that use it share one worker, by `xdist_group`."""
    folder = tmp_path_factory.mktemp("published")
    return {name: prepare_published(name, folder) for name in ("ad", "sep")}
