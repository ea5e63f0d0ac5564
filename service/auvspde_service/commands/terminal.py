"""Results go to standard output; progress and remarks go to standard error."""

import json
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from auvspde.errors import InputError
from auvspde.formats.files import write_atomically
from auvspde.formats.overwriting import check_writable as check_writable
from auvspde.types import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ITEMS = 8


def plain(text: object) -> str:
    """Users' text on one line, with control characters spelled out rather than obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def remark(text: str) -> None:
    print(plain(text), file=sys.stderr)


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(levelname)s: %(message)s")


def stop_on_signal() -> threading.Event:
    """It is set by SIGTERM or Ctrl-C."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop


def print_facts(facts: Mapping[str, object]) -> None:
    """Print names and values in two aligned columns."""
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        print(f"{plain(name):<{width}}  {plain(value)}")


def print_result(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a command's result for a program, or for a person."""
    if as_json:
        print(json.dumps(result, default=str))
    else:
        print_facts({name: _readable(value) for name, value in result.items()})


def _readable(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping) and value:
        text = ", ".join(f"{name} {_readable(item, True)}" for name, item in value.items())
        return f"({text})" if nested else text
    if isinstance(value, list | tuple) and value:
        shown = [_readable(item, True) for item in value[:_MAX_ITEMS]]
        return f"[{', '.join(shown)}{', …' if len(value) > _MAX_ITEMS else ''}]"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
    return "none" if value is None or isinstance(value, Mapping | list | tuple) else str(value)


def save_figure(figure: "Figure", path: Path) -> None:
    kind = path.suffix.removeprefix(".").lower() or "png"
    if kind not in ("png", "jpg", "jpeg", "pdf", "svg"):
        raise InputError(f"{path}: a picture must be .png, .jpg, .pdf or .svg")
    with write_atomically(path) as scratch:
        figure.savefig(scratch, format=kind, bbox_inches="tight")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar per task. Off a terminal, each is printed once, at the end."""
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    tasks: dict[str, progress.TaskID] = {}

    def report(task: str, done: int, total: int) -> None:
        if task not in tasks:
            bars.start()
            tasks[task] = bars.add_task(plain(task))
        bars.update(tasks[task], completed=done, total=total)

    try:
        yield report
    except BaseException:
        # The bars give way, so that the error is the only line on standard error.
        bars.live.transient = True
        bars.live.stop()
        raise
    if tasks:
        bars.stop()
