"""A slow link on loopback, and a client whose daemon is in this process."""

import socket
import threading
import time
from contextlib import suppress

from auvspde_service.client import Client
from auvspde_service.protocol import messages
from tests.daemons import handle


class SlowLink:
    """Forwards `endpoint` to `target`. All connections and both directions share the rate."""

    def __init__(self, target, bits_per_second):
        self._target, self._rate = ("127.0.0.1", int(target.rpartition(":")[2])), bits_per_second
        self._server, self._air = socket.create_server(("127.0.0.1", 0)), threading.Lock()
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._server.accept()[0]:
                threading.Thread(target=self._join, args=[near], daemon=True).start()

    def _join(self, near):
        with near, socket.create_connection(self._target) as far:
            back = threading.Thread(target=self._carry, args=(far, near), daemon=True)
            back.start()
            self._carry(near, far)
            back.join()

    def _carry(self, origin, target):
        with suppress(OSError):
            while data := origin.recv(1024):
                with self._air:
                    time.sleep(8 * len(data) / self._rate)
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


class LocalClient(Client):
    def __init__(self, handlers):
        self.handlers, self.asked, self.variable = handlers, [], None

    def _exchange(self, op, fields, patience):
        self.asked.append(op)
        given = {name: value for name, value in fields.items() if value is not None}
        return handle(self.handlers, messages.parse({"op": op, **given}))
