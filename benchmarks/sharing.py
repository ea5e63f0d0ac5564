"""What digests of 340 bytes a step are worth: python -m benchmarks.sharing [shore|pairs|cost]"""

import sys
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import load_emulator, prepare_model, save_emulator
from auvspde.emulator.area import Area, prepare_area
from auvspde.formats.logs import LogOptions, open_log
from auvspde.scoring import rmse
from auvspde.simulation import random_path, river_plume, simulate_mission
from auvspde_service.mission.joint import JointMission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.digest import decode
from auvspde_service.protocol.messages import Tick
from benchmarks import any_site, common
from tests.daemons import Daemon
from tests.data import DATA, NIDELVA

BYTES, MISSIONS, STEPS = 340, 30, 6


def feed(mission, measurements):
    for sent in measurements:
        if entry := mission.admit(sent):
            mission.apply(entry)


def real_steps(name, site):
    """The samples that the site takes, step by step, and the first time."""
    rows = [row for row in open_log(NIDELVA / name, LogOptions()) if 0.25 <= row.depth <= 6]
    return by_step(rows, site)


def by_step(rows, site):
    steps = {}
    for row in rows:
        step = int((row.time - rows[0].time) // site.step_seconds)
        steps.setdefault(step, []).append(row.message())
    return steps, rows[0].time


def real_missions(folder):
    """Nidelva on the published emulator, and the first variable of the others on their areas."""
    emulator = load_emulator(common.with_levels(folder, 7))
    for name in common.REAL_MISSIONS:
        yield name, emulator, *real_steps(name, emulator.site)
    for name, horizon, variables, _ in any_site.MISSIONS[:5]:
        rows = list(open_log(DATA / name, LogOptions(variable=variables[0])))
        lat, lon, depths = np.array([(row.lat, row.lon, row.depth) for row in rows]).T
        area = Area.around(lat, lon)
        emulator = prepare_area(area, depths.max(), step_seconds=2 * horizon, information=False)
        yield name, emulator, *by_step(rows, emulator.site)


def shore(folder):
    """Each step's samples, as predicted before that step by each of four daemons."""
    for name, emulator, steps, start in real_missions(folder):
        # With no mean of its own, an emulator is stood in for by the mission's average.
        average = np.mean([at["value"] for samples in steps.values() for at in samples])
        # The prior, the vehicle, the shore, and a shore that misses every third digest.
        ends = [JointMission([emulator], MissionSettings(start=start)) for _ in range(4)]
        errors, since = [[] for _ in ends], 0
        for step, samples in steps.items():
            samples = [at for at in samples if "at" in ends[0].admit(at | {"time": start})]
            places = [{key: at[key] for key in ("lat", "lon", "depth")} for at in samples]
            values = np.array([at["value"] for at in samples])
            for end, found in zip(ends, errors, strict=True) if step and samples else ():
                predicted = end.first.posterior.predict([at | {"step": step} for at in places])
                found += list(values - np.nan_to_num(predicted.mean, nan=average))
            for end in ends[1:]:
                end.apply(end.admit_tick(Tick(step=step, force=True)))
            ends[0].first.posterior.advance(step)
            feed(ends[1], samples)
            made = ends[1].digest("auv", since, BYTES)
            since = made["seq"]
            for end in ends[2:3] if step % 3 == 1 else ends[2:]:
                feed(end, decode(made["data"], [emulator.site])[1])
        prior, vehicle, *shores = (rmse(np.array(found)) for found in errors)
        shares = [f"{(prior - at) / (prior - vehicle):.0%}" for at in shores]
        print(
            f"{name}: RMSE", np.round([prior, vehicle, *shores], 3), "shares", *shares, flush=True
        )


def pairs(_):
    """Two vehicles on random paths through a simulated plume; each step's map is scored."""
    emulator, gains = prepare_model(*river_plume(20, 18, 60.0)), []
    site = emulator.site
    for seed in range(MISSIONS):
        rng = np.random.default_rng([seed, 1])
        paths = [random_path(site, STEPS * site.step_seconds, rng) for _ in range(2)]
        flown = [simulate_mission(emulator, seed, steps=STEPS, track=path) for path in paths]
        alone, sharing = (
            [JointMission([emulator], MissionSettings()) for _ in flown] for _ in "ab"
        )
        errors = []
        for step in range(STEPS):
            made = []
            for flight, *ends in zip(flown, alone, sharing, strict=True):
                since, now = ends[1].seq, flight.steps == step
                rows = zip(flight.cells[now].tolist(), flight.values[now].tolist(), strict=True)
                samples = [{"cell": cell, "step": step, "value": value} for cell, value in rows]
                for end in ends:
                    feed(end, samples)
                made.append(ends[1].digest("auv", since, BYTES)["data"])
            for end, data in zip(sharing, made[::-1], strict=True):
                feed(end, decode(data, [site])[1])
            maps = [end.first.posterior.field(step).mean for end in (*alone, *sharing)]
            errors.append([rmse((at - flown[0].truth[step])[site.wet]) for at in maps])
        gains.append(np.mean(errors, axis=0).reshape(2, 2).mean(axis=1))
    gain = -np.diff(gains).ravel()
    print("RMSE alone and sharing", np.mean(gains, axis=0).round(3), end="; ")
    print(
        f"gain {gain.mean():.3f} ± {gain.std(ddof=1) / MISSIONS**0.5:.3f}, least {gain.min():.3f}"
    )


def cost(folder):
    """A daemon's processor time for a real mission, with the same values as a second variable."""
    salt = common.with_levels(folder, 7)
    emulator, seconds = load_emulator(salt), []
    heat = replace(emulator, site=replace(emulator.site, variable="temperature", units="degC"))
    save_emulator(heat, folder / "heat.emu")
    sent = [
        at for step in real_steps(common.REAL_MISSIONS[0], heat.site)[0].values() for at in step
    ]
    for more in ([], [folder / "heat.emu"]):
        names = ["salinity", "temperature"][: 1 + len(more)]
        with Daemon(salt, folder / f"state{len(more)}", *more) as daemon, daemon.client() as client:
            began = daemon.processor_seconds()
            for first in range(0, len(sent), 50):
                batch = sent[first : first + 50]
                client.observe(at | {"variable": name} for at in batch for name in names)
                for name in names:
                    client.request("field", variable=name)
            seconds.append(daemon.processor_seconds() - began)
    print("processor seconds", np.round(seconds, 1), f"ratio {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    threadpool_limits(1)
    for part in sys.argv[1:] or ("shore", "pairs", "cost"):
        with common.scratch() as scratch:
            globals()[part](scratch)
