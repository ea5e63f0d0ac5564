"""Where `auvspde` starts: what must be settled before the heavy imports."""

import codecs
import io
import os
import signal
import sys

_INTERRUPTED = 128 + signal.SIGINT
_IN_ASCII = {"×": "x", "…": "...", "°": "deg", "±": "+/-", "−": "-", "–": "-", "µ": "u", "²": "2"}


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(each, ascii(each)[1:-1]) for each in characters), error.end


def main() -> None:
    # A vehicle's computer may have no locale but ASCII.
    codecs.register_error("auvspde-ascii", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="auvspde-ascii")
    # CHOLMOD asks OpenMP for four threads by number; only this limit, read on import, stops it.
    os.environ.setdefault("OMP_THREAD_LIMIT", "1")
    was_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        raise KeyboardInterrupt

    # A shell starts background jobs with Ctrl-C ignored, and then it stays so.
    listens = signal.getsignal(signal.SIGINT) is not signal.SIG_IGN
    if listens:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    from auvspde_service.commands.app import run

    try:
        if listens:
            signal.signal(signal.SIGINT, interrupt)
        run()
    except (KeyboardInterrupt, Exception):
        # A late import of compiled code reports the interruption as a fault of its own.
        if not was_interrupted:
            raise
        sys.exit(_INTERRUPTED)
