"""A real daemon process on free loopback ports, for as long as a `with` block lasts."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from auvspde.errors import InputError
from auvspde_service.client import NoReply
from auvspde_service.mission.settings import MissionSettings

_ANY_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class LocalDaemon:
    requests: str
    publish: str
    state: Path
    process: subprocess.Popen[str]


@contextmanager
def local_daemon(
    emulator: Path,
    settings: MissionSettings | None = None,
    state: Path | None = None,
    others: Sequence[Path] = (),
) -> Iterator[LocalDaemon]:
    """Without `state`, the mission is kept in a temporary folder."""
    environment = {name: at for name, at in os.environ.items() if not name.startswith("AUVSPDE_")}
    for name, value in (settings or MissionSettings()).model_dump(exclude_none=True).items():
        environment[f"AUVSPDE_{name.upper()}"] = (
            value if isinstance(value, str) else json.dumps(value)
        )
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as log:
        folder = state or Path(scratch, "state")
        arguments = ["serve", *(path.absolute() for path in (emulator, *others))]
        arguments += ["--state", folder.absolute(), "--follow-stdin"]
        arguments += ["--requests", _ANY_PORT, "--publish", _ANY_PORT]
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "auvspde_service", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            text=True,
        ) as process:
            try:
                assert process.stdout is not None
                if not (ready := process.stdout.readline()):
                    process.wait()
                    raise InputError(_last_line(log) or "the daemon stopped as it started")
                yield LocalDaemon(**json.loads(ready), state=folder, process=process)
            except NoReply:
                if (code := process.poll()) is None:
                    raise
                raise NoReply(f"the daemon ended with status {code}: {_last_line(log)}") from None
            finally:
                process.terminate()


def _last_line(log: IO[str]) -> str:
    log.seek(0)
    return "".join(log.read().splitlines()[-1:]).removeprefix("auvspde: ")
