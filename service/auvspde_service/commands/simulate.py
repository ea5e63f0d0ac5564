"""`auvspde simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from auvspde import load_emulator
from auvspde_service.commands import flags
from auvspde_service.commands.help import Group, main
from auvspde_service.commands.terminal import check_writable, print_facts

_vehicle = Group("The vehicle and its sensor")


def simulate(
    emulator: Annotated[Path, Argument(metavar="EMULATOR", help="What the truth is drawn from.")],
    output: flags.Output,
    seed: Annotated[int, main("Seeds the simulation.", "N", min=0)] = 0,
    steps: Annotated[
        int | None, main("The mission's length. Default: the emulator's window.", "N", min=1)
    ] = None,
    roughness: Annotated[
        float, main("Multiplies the truth's differences from the mean.", "FACTOR")
    ] = 1.0,
    vehicle_speed: Annotated[float, _vehicle("The vehicle's speed.", "M/S")] = 0.5,
    band: Annotated[
        tuple[float, float] | None,
        _vehicle(
            "The depths to turn at, in metres. Default, with levels: the first and last.",
            "TOP BOTTOM",
            "--yoyo",
        ),
    ] = None,
    sample_seconds: Annotated[
        float | None,
        _vehicle(
            "The time between samples. Default: one sample on each new cell, step or level.",
            "SECONDS",
        ),
    ] = None,
    sensor_sd: Annotated[
        float,
        _vehicle("The standard deviation of the sensor's noise, in the variable's units.", "SD"),
    ] = 0.0,
    degrees: Annotated[bool, _vehicle("Log lat and lon, not x and y.", names="--degrees")] = False,
) -> None:
    """Simulate a mission: a CSV log, and beside it NAME.truth.npz."""
    from auvspde.formats.simulated import write_mission
    from auvspde.simulation import simulate_mission

    check_writable(output, emulator)
    truth = output.with_suffix(".truth.npz")
    check_writable(truth, emulator)
    loaded = load_emulator(emulator)
    mission = simulate_mission(
        loaded,
        seed,
        steps=steps,
        speed=vehicle_speed,
        sample_seconds=sample_seconds,
        sensor_sd=sensor_sd,
        roughness=roughness,
        band=band,
    )
    write_mission(mission, loaded.site, output, truth, degrees)
    print_facts({"log": output, "truth": truth, "samples": len(mission.values)})
