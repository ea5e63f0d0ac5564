"""`auvspde demo`."""

from pathlib import Path
from typing import Annotated

from auvspde_service.commands import flags
from auvspde_service.commands.help import main
from auvspde_service.commands.terminal import (
    check_writable,
    print_result,
    progress_bars,
    remark,
    save_figure,
)


def demo(
    adaptive: Annotated[
        bool, main("Let the reference planner steer. Default: a random path.", names="--adaptive")
    ] = False,
    output: flags.Output = Path("auvspde-demo.png"),
    seed: Annotated[int, main("Seeds the simulation.", "N", min=0)] = 1,
    as_json: flags.Json = False,
) -> None:
    """Fly a simulated river plume through a real daemon, and draw the result."""
    from auvspde.errors import MissingExtra, require_extra
    from auvspde_service.demo.flight import fly_demo

    check_writable(output)
    with progress_bars() as progress:
        result, picture = fly_demo(adaptive, seed, progress)
    try:
        require_extra("plot", "the picture")
    except MissingExtra as missing:
        remark(str(missing))
    else:
        from auvspde.plots import mission_figure

        save_figure(mission_figure(**picture), output)
        result["picture"] = str(output)
    print_result(result, as_json)
