"""Results go to standard output; progress and remarks go to standard error."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from auvspde.types import Progress


def plain(text: object) -> str:
    """Users' text on one line, with control characters spelled out rather than obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def remark(text: str) -> None:
    print(plain(text), file=sys.stderr)


def print_facts(facts: Mapping[str, object]) -> None:
    """Print names and values in two aligned columns."""
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        print(f"{plain(name):<{width}}  {plain(value)}")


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
            # Started late, so that an early error is the only line on standard error.
            bars.start()
            tasks[task] = bars.add_task(plain(task))
        bars.update(tasks[task], completed=done, total=total)

    try:
        yield report
    finally:
        if tasks:
            bars.stop()
