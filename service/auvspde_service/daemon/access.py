"""Who may reach the daemon: loopback, a private ipc path, or CURVE with listed keys."""

import errno
import fcntl
import ipaddress
import os
import re
import socket as sockets
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from auvspde import InputError
from auvspde_service.daemon.descriptors import Descriptors
from auvspde_service.daemon.health import Health
from auvspde_service.daemon.settings import Settings
from auvspde_service.daemon.warnings import Notice
from auvspde_service.protocol.keys import read_key_pair, read_public_key

# Handshakes that fail before any key is shown to `_authenticate`.
_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_EVENTS_AT_ONCE = 1024
_REBIND_SECONDS = 1.0
# Such as eth0, eth0.7 or eth0:1. ZeroMQ looks up no host name when it binds.
_INTERFACE = re.compile(r"(?=.{1,15}$)[A-Za-z][\w-]*(\.\d+)?(:\w+)?")


class Access:
    """Checks the settings when made, and binds sockets under them. `cleanup` undoes it all."""

    def __init__(
        self, context: zmq.Context, settings: Settings, cleanup: ExitStack, health: Health
    ) -> None:
        self._cleanup, self._health = cleanup, health
        self._pair: tuple[bytes, bytes] | None = None
        self._allowed: set[bytes] = set()
        self._descriptors = Descriptors(health.warnings)
        self._unbound: dict[zmq.Socket, str] = {}
        self._tried_at = time.monotonic()
        self.readers: dict[zmq.Socket, Callable[[], None]] = {}
        """Sockets, and what to call when each is readable. `bind` adds to them."""
        if settings.server_key and settings.client_keys:
            self._pair = read_key_pair(settings.server_key)
            self._allowed = _read_allowed(settings.client_keys)
            # Without something answering here, CURVE would admit every client.
            authenticator = context.socket(zmq.REP)
            authenticator.bind("inproc://zeromq.zap.01")
            self.readers[authenticator] = partial(self._authenticate, authenticator)
        elif settings.server_key or settings.client_keys:
            raise InputError("CURVE needs both --key and --client-keys")
        for endpoint in (settings.requests, settings.publish):
            if not (_is_local(endpoint) or self._pair or settings.insecure):
                raise InputError(
                    f"{endpoint} is open to others: give --key and --client-keys "
                    "(see auvspde keygen), or --insecure"
                )

    def bind(self, socket: zmq.Socket, endpoint: str) -> str:
        """Bind, and return the endpoint with any wildcard port filled in.

        One whose interface is absent is returned as it is, and left to `maintain`.
        """
        if self._pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self._pair
            socket.curve_server, socket.zap_domain = True, b"auvspde"
        self._monitor(socket)
        socket.ipv6 = "[" in endpoint
        if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
            self._claim(Path(endpoint.removeprefix("ipc://")))
        try:
            _listen(socket, endpoint)
        except zmq.ZMQError as error:
            if not _may_appear(endpoint, error):
                raise InputError(_describe(endpoint, error)) from None
            self._unbound[socket] = endpoint
            self._note_unbound(socket, error)
            return endpoint
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def maintain(self) -> None:
        """Bind to interfaces that have appeared, and end warnings that no longer hold."""
        if time.monotonic() - self._tried_at < _REBIND_SECONDS:
            return
        self._tried_at = time.monotonic()
        self._descriptors.review()
        for socket, endpoint in list(self._unbound.items()):
            try:
                _listen(socket, endpoint)
            except zmq.ZMQError as error:
                self._note_unbound(socket, error)
            else:
                del self._unbound[socket]
                self._health.warnings.end(f"unbound {id(socket)}")

    def _note_unbound(self, socket: zmq.Socket, error: zmq.ZMQError) -> None:
        endpoint = self._unbound[socket]
        text = f"{_describe(endpoint, error)}; it is tried again every second"
        notice = Notice(text, ended=f"now listening on {endpoint}")
        self._health.warnings.begin(f"unbound {id(socket)}", notice)

    def _authenticate(self, authenticator: zmq.Socket) -> None:
        """Answer one request of ZeroMQ's authentication protocol (RFC 27)."""
        version, sequence, _, address, _, mechanism, *credentials = authenticator.recv_multipart()
        is_allowed = mechanism == b"CURVE" and credentials[0] in self._allowed
        if not is_allowed:
            key, peer = z85.encode(b"".join(credentials)).decode(), address.decode(errors="replace")
            self._health.note_denied("key", f"key {key} from {peer} is not among --client-keys")
        verdict = [b"200", b"OK"] if is_allowed else [b"400", b"unlisted key"]
        authenticator.send_multipart([version, sequence, *verdict, b"", b""])

    def _monitor(self, socket: zmq.Socket) -> None:
        address = f"inproc://monitor-{len(self.readers)}"
        socket.monitor(address, _FAILURES | zmq.EVENT_ACCEPTED)
        events = socket.context.socket(zmq.PAIR)
        # ZeroMQ's own thread would block on a queue that is full, or has lost its reader.
        events.rcvhwm = 0
        events.connect(address)
        self._cleanup.callback(socket.disable_monitor)
        self.readers[events] = partial(self._read_events, events)

    def _read_events(self, events: zmq.Socket) -> None:
        for _ in range(_EVENTS_AT_ONCE):
            try:
                event = recv_monitor_message(events, zmq.NOBLOCK)
            except zmq.Again:
                return
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._descriptors.admit(int(event["value"]))
            # Hanging up on a client also fails its handshake, through no fault of its keys.
            elif not self._descriptors.are_short:
                self._note_failure(event["endpoint"].decode(errors="replace"))

    def _note_failure(self, endpoint: str) -> None:
        cause = "no key, or the wrong --server-key" if self._pair else "a key, where none is used"
        self._health.note_denied(
            "handshake", f"a handshake on {endpoint} failed: the client may have {cause}"
        )

    def _claim(self, path: Path) -> None:
        """ZeroMQ deletes whatever is at an ipc path, so see first that it is nobody's."""
        if path.exists() and not path.is_socket():
            raise InputError(f"{path} exists and is not a socket")
        lock = os.open(f"{path}.lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        self._cleanup.callback(os.close, lock)
        with sockets.socket(sockets.AF_UNIX) as probe:
            probe.setblocking(False)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_taken = path.exists() and probe.connect_ex(str(path)) == 0
            except BlockingIOError:
                is_taken = True
        if is_taken:
            raise InputError(f"ipc://{path} is in use by another process")
        self._cleanup.callback(path.unlink, missing_ok=True)


def _listen(socket: zmq.Socket, endpoint: str) -> None:
    if not endpoint.startswith("ipc://"):
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        return
    previous = os.umask(0o177)
    try:
        socket.bind(endpoint)
    finally:
        os.umask(previous)


def _may_appear(endpoint: str, error: zmq.ZMQError) -> bool:
    """Whether all that is wrong is that no interface has this name or address at present."""
    if not endpoint.startswith("tcp://") or error.errno not in (errno.ENODEV, errno.EADDRNOTAVAIL):
        return False
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    try:
        return not ipaddress.ip_address(host.strip("[]")).is_multicast
    except ValueError:
        return bool(_INTERFACE.fullmatch(host))


def _describe(endpoint: str, error: zmq.ZMQError) -> str:
    is_absent = error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL)
    why = "no interface has that name or address" if is_absent else zmq.strerror(error.errno or 0)
    return f"cannot listen on {endpoint}: {why}"


def _read_allowed(path: Path) -> set[bytes]:
    files = sorted(path.glob("*.key")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no .key file, so no client could connect")
    return {z85.decode(read_public_key(file)) for file in files}


def _is_local(endpoint: str) -> bool:
    transport, _, address = endpoint.partition("://")
    if transport == "ipc" and address:
        # An abstract socket has no file, and so no permissions.
        return not address.startswith("@")
    host, _, port = address.rpartition(":")
    if transport != "tcp" or not (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        raise InputError(f"{endpoint!r} is not tcp://HOST:PORT or ipc://PATH")
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")
