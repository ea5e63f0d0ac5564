"""Fit, serve and evaluate real model output, by the commands: python -m benchmarks.ocean_files"""

import resource
import sys
import tempfile
from pathlib import Path

from auvspde import load_emulator
from tests.daemons import Daemon, run_json
from tests.data import DATA

# Each file's variable, window, last training date and first held-out one.
FILES = {
    "norfjords_roms": ("salt", 6, "2015-09-08", None),
    "medsea_hourly": ("so", 10, "2024-01-06", "2024-01-07"),
    "foam_salinity": ("so", 5, "2020-12-20", "2020-12-21"),
}


def processor_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


if not DATA.is_dir():
    print("skipped: ../shared/data is absent")
    sys.exit()

with tempfile.TemporaryDirectory() as folder:
    for name, (variable, window, until, held_out) in FILES.items():
        data, emulators = DATA / "ocean" / f"{name}.nc", []
        for model in ("nstat-ad", "nstat-sep") if held_out else ("nstat-ad",):
            path, began = Path(folder, f"{name}-{model}.emu"), processor_seconds()
            flags = "--variable", variable, "--model", model, "--window", window, "--until", until
            flags += () if held_out else ("--level-depths", "0,1,2,4,8,16")
            fit = run_json("fit", data, *flags, "-o", path, timeout=3600)
            seconds, emulator = processor_seconds() - began, load_emulator(path)
            with Daemon(path, path.with_suffix("")) as daemon, daemon.client() as client:
                client.tick(step=3 * window, force=True)
                shape = client.field()["mean"].shape
            print(
                f"{name}, {model}: {seconds:.0f} s, converged {fit['converged']}, "
                f"stride {fit['stride']}, lag {emulator.tail and emulator.tail.lag}, "
                f"drift {emulator.provenance['source']['drift']:.2f}, serves {shape}",
                flush=True,
            )
            emulators += ["--emulator", path]
        if held_out:
            flags = "--from", held_out, "--paths", 50
            result = run_json("evaluate", data, *emulators, *flags, timeout=3600)
            print(f"  {result['segments']} segments")
            for label, scores in result["scores"].items():
                print(f"  {Path(label).stem}: {scores}", flush=True)
