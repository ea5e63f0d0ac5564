"""`auvspde simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from auvspde import load_emulator
from auvspde_service.commands import flags
from auvspde_service.commands.terminal import check_writable, print_facts


def simulate(
    emulator: Annotated[Path, Argument(help="The emulator that the truth is drawn from.")],
    output: flags.Output,
    seed: flags.Seed = 0,
    steps: Annotated[int | None, Option(min=1, help="Default: the emulator's window.")] = None,
    vehicle_speed: flags.VehicleSpeed = 0.5,
    sample_seconds: Annotated[
        float | None,
        Option(help="Time between samples. Default: one on each new cell, step or level."),
    ] = None,
    sensor_sd: flags.SensorSd = None,
    roughness: Annotated[float, Option(help="Scales the truth's anomalies.")] = 1.0,
    band: Annotated[
        tuple[float, float] | None,
        Option("--yoyo", metavar="TOP BOTTOM", help="Metres. Default, with levels: through all."),
    ] = None,
    degrees: Annotated[bool, Option("--degrees", help="Log lat and lon, not x and y.")] = False,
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
        sensor_sd=sensor_sd or 0.0,
        roughness=roughness,
        band=band,
    )
    write_mission(mission, loaded.site, output, truth, degrees)
    print_facts({"log": output, "truth": truth, "samples": len(mission.values)})
