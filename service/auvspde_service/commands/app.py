"""Every command under one name. Wrong input ends in one line on standard error, not a traceback."""

import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from auvspde.errors import InputError
from auvspde_service.client import NoReply
from auvspde_service.commands import (
    bridge,
    demo,
    evaluate,
    export,
    fit,
    inspect,
    keygen,
    prepare,
    relay,
    replay,
    report,
    serve,
    simulate,
    status,
    steer,
    watch,
    withdraw,
)
from auvspde_service.commands.help import Command, Commands
from auvspde_service.commands.terminal import remark

app = typer.Typer(
    cls=Commands,
    help="Exact onboard ocean assimilation for autonomous underwater vehicles.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_LIVE = "With a live vehicle"
_PURPOSES: dict[str, list[Callable[..., None]]] = {
    "To start, or with only a log": [demo.demo, inspect.inspect, report.report, export.export],
    "Before a mission": [
        prepare.prepare,
        fit.fit,
        evaluate.evaluate,
        simulate.simulate,
        replay.replay,
        keygen.keygen,
    ],
    "During a mission": [serve.serve, status.status, watch.watch, withdraw.withdraw, relay.relay],
}
for purpose, commands in _PURPOSES.items():
    for command in commands:
        app.command(cls=Command, rich_help_panel=purpose)(command)
app.add_typer(bridge.app, name="bridge", rich_help_panel=_LIVE)
app.add_typer(steer.app, name="steer", rich_help_panel=_LIVE)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if show_version:
        print(version("auvspde"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def run() -> None:
    # numpy, scipy and CHOLMOD each bring a thread pool, and on a small computer they fight.
    threadpool_limits(1)
    try:
        sys.exit(app(prog_name="auvspde", standalone_mode=False))
    except typer.TyperException as error:
        _fail(getattr(error, "format_message", error.__str__)(), 2)
    except (InputError, NoReply) as error:
        _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        _fail(f"out of memory: {error}" if str(error) else "out of memory")


def _fail(message: str, code: int = 1) -> None:
    remark(f"auvspde: {' '.join(message.split())}")
    sys.exit(code)
