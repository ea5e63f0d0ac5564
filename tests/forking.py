"""The command in a real process that is forked from one with its imports done.

A new Python spends a second or more on those, and the tests start hundreds.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from multiprocessing.connection import Connection

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["tests.preloaded"])


class Forked:
    """As much of `subprocess.Popen` as the tests use. `stdout` and `stderr` are open files."""

    def __init__(self, arguments, stdout, stderr, cwd=None):
        # A connection is how multiprocessing hands a descriptor on.
        with Connection(os.dup(stdout.fileno())) as out, Connection(os.dup(stderr.fileno())) as err:
            setting = arguments, out, err, cwd or os.getcwd(), dict(os.environ)
            self._process = _SERVER.Process(target=_run_command, args=setting)
            self._process.start()
        self.args, self.pid = arguments, self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run_command(arguments, stdout, stderr, cwd, environment):
    from auvspde_service.cli import main

    for descriptor, connection in ((1, stdout), (2, stderr)):
        with connection:
            os.dup2(connection.fileno(), descriptor)
    # The server's own streams know what they were opened on.
    sys.stdout, sys.stderr = (open(each, "w", 1, closefd=False) for each in (1, 2))  # noqa: SIM115
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["auvspde", *arguments]
    main()
