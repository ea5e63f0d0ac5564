"""Real processes for tests: the command line, and a daemon on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
import weakref
from pathlib import Path
from tempfile import TemporaryFile

import msgpack
import zmq

from auvspde.work import finish
from auvspde_service.client import Client
from auvspde_service.daemon.handlers import is_change
from tests.data import NIDELVA
from tests.forking import Forked

COMMAND = [sys.executable, "-m", "auvspde_service"]
ANY_PORT = "tcp://127.0.0.1:*"
# The tests set this. Benchmarks measure a process as users start it.
may_fork = False


def launch(arguments, stdout, stderr, cwd=None, command=COMMAND, **options):
    """Start `auvspde`. Another `command`, or any option of `Popen`, gets a new Python."""
    arguments = list(map(str, arguments))
    if may_fork and command == COMMAND and not options:
        return Forked(arguments, stdout, stderr, cwd)
    options["env"] = os.environ | options.get("env", {})
    return subprocess.Popen(
        [*command, *arguments], stdout=stdout, stderr=stderr, cwd=cwd, **options
    )


def outcome(*arguments, timeout=240, **options):
    """Run `auvspde`, and return what `subprocess.run` would."""
    with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        process = launch(arguments, stdout, stderr, **options)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, code, stdout.read(), stderr.read())


def run(*arguments, ok=True, **options):
    """It must succeed or, with ok=False, fail with one line on standard error."""
    done = outcome(*arguments, **options)
    if ok:
        assert done.returncode == 0, done.stderr
    else:
        assert done.returncode != 0, done.stdout
        assert len(done.stderr.splitlines()) == 1, done.stderr
    return done


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def handle(handlers, request):
    """The reply that a daemon would send, in this process."""
    reply = finish(handlers.answer(request))
    if is_change(request):
        handlers.store.commit()
        reply["durable"] = handlers.store.storage_error is None
    return reply


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def prepare_published(name, folder, site=None):
    """The paper's emulator `ad` or `sep`, as a file in `folder`. `site` is a file with levels."""
    nugget = {"ad": 0.008953, "sep": 0.009304}[name]
    inputs = "--precision", NIDELVA / f"precision_nstat_{name}.npz", "--buffer", 5
    place = "--site", site or NIDELVA / "site.npz", "--depth", 0.25, 6 if site else 1
    path = folder / f"{site.stem if site else name}.emu"
    run("prepare", *inputs, *place, "--step-seconds", 600, "--nugget", nugget, "-o", path)
    return path


class Daemon:
    """`auvspde serve`, ready when made. After `kill` or `stop`, `start` reuses its ports."""

    def __init__(self, emulator, state, *flags, requests=ANY_PORT, publish=ANY_PORT, **options):
        self.emulator, self.state, self.flags = emulator, Path(state), flags
        self.requests, self.publish = self._reserved(requests), self._reserved(publish)
        self.log = self.state.with_suffix(".log")
        self._options = options
        self.start()

    def _reserved(self, endpoint):
        """A port that no other test is given, even while this daemon is down.

        Linux hands out no port that is bound, yet lets the daemon share one that nobody listens on.
        """
        if endpoint != ANY_PORT:
            return endpoint
        holder = socket.socket()
        weakref.finalize(self, holder.close)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{holder.getsockname()[1]}"

    def start(self):
        arguments = ["serve", self.emulator, "--state", self.state, *self.flags]
        arguments += ["--requests", self.requests, "--publish", self.publish]
        reading, writing = os.pipe()
        with open(reading) as output:
            with open(writing, "w") as stdout, self.log.open("a") as log:
                self.process = launch(arguments, stdout, log, **self._options)
            ready = output.readline()
        assert ready, self.log.read_text()
        self.requests, self.publish = json.loads(ready).values()

    def client(self, **options):
        return Client(self.requests, **{"timeout": 30, "retries": 0, **options})

    def socket(self, kind=zmq.DEALER, **options):
        """A bare socket to the daemon, for what the client would never send."""
        socket = zmq.Context.instance().socket(kind)
        for name, value in {"linger": 0, "rcvtimeo": 30_000, **options}.items():
            setattr(socket, name, value)
        socket.connect(self.publish if kind == zmq.SUB else self.requests)
        return socket

    def ask(self, request):
        """Send a map, or raw bytes, over REQ and return the reply as it came."""
        with self.socket(zmq.REQ) as socket:
            socket.send(request if isinstance(request, bytes) else msgpack.packb(request))
            return msgpack.unpackb(socket.recv())

    def memory_mb(self, key="VmRSS"):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{key}:")[1].split()[0]) * 1024 / 1e6

    def processor_seconds(self):
        """Of all its threads, in finer steps than the clock ticks of `stat`."""
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((each / "schedstat").read_text().split()[0]) for each in threads) / 1e9

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
