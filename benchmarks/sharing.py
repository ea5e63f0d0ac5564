"""What digests of 340 bytes a step are worth: python -m benchmarks.sharing [PART ...]"""

import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde import Refused, load_emulator, prepare_model, save_emulator
from auvspde.emulator.area import Area, prepare_area
from auvspde.formats.logs import LogOptions, open_log
from auvspde.scoring import rmse
from auvspde.simulation import random_path, river_plume, simulate_mission
from auvspde.variables import usual_units
from auvspde_service.mission.digests import make_digest
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.digest import MAX_RECORDS
from auvspde_service.protocol.messages import Tick
from benchmarks import any_site, common, yoyo
from tests.daemons import Daemon
from tests.data import DATA, NIDELVA
from tests.missions import feed, merge

BYTES, MISSIONS, STEPS = 340, 30, 6
# Every fifth tenth of a step is withheld.
STRETCHES, WITHHELD = 10, 5
# Which of each three digests a shore loses: none, the second, the first, the third.
LOST = None, 1, 0, 2


def is_taken(row, site):
    try:
        site.locate(lat=row.lat, lon=row.lon)
        site.check_sample(row.value, row.depth)
    except Refused:
        return False
    return True


def taken(log, site):
    rows = open_log(log, LogOptions(variable=site.variable))
    return [row.message() for row in rows if is_taken(row, site)]


def as_variable(emulator, name):
    return replace(emulator, site=replace(emulator.site, variable=name, units=usual_units(name)))


def real_missions(folder):
    """Nidelva's salinity on the published emulator, and the others' variables on their areas."""
    emulator = load_emulator(common.with_levels(folder, 7))
    for name in common.REAL_MISSIONS:
        yield NIDELVA / name, [emulator]
    for name, horizon, variables, _ in any_site.MISSIONS[:5]:
        rows = open_log(DATA / name, LogOptions(variable=variables[0]))
        lat, lon, depths = np.array([(row.lat, row.lon, row.depth) for row in rows]).T
        area, options = Area.around(lat, lon), {"step_seconds": 2 * horizon, "information": False}
        yield (
            DATA / name,
            [prepare_area(area, depths.max(), variable=each, **options) for each in variables],
        )


def shore(folder):
    """The errors of the prior, the vehicle, and shores that lose no digest or every third.

    All of a mission's variables share each digest. The last three shares of `maps` are what
    digests of any size would give, with the same losses.
    """
    for log, emulators in real_missions(folder):
        errors = shore_errors(log, emulators)
        for key, by_step in sorted(errors.items()):
            prior, vehicle, *shores = figures = [
                rmse(row) for row in np.hstack([*by_step.values()])
            ]
            if key[1] == "maps":
                shores += [perfect_link(by_step, errors[key[0], "before"], n) for n in LOST[1:]]
            shares = [f"{(prior - each) / (prior - vehicle):.0%}" for each in shores]
            if key[1] != "before":
                print(log.stem, *key, "RMSE", np.round(figures, 3), "shares", *shares, flush=True)


def perfect_link(after, before, lost):
    """The RMSE if each digest that arrives held every sample so far: the vehicle's own maps."""
    return rmse(np.hstack([(before if step % 3 == lost else after)[step][1] for step in after]))


def shore_errors(log, emulators):
    """By variable, kind and step.

    The withheld stretches are predicted `before` their step, at its end (`maps`), and a step
    `later`. `ahead` is for all of a step's samples, before it begins.
    """
    sites, errors, since = [emulator.site for emulator in emulators], defaultdict(dict), 0
    rows = [row | {"variable": site.variable} for site in sites for row in taken(log, site)]
    rows.sort(key=itemgetter("time"))
    start, seconds = rows[0]["time"], sites[0].step_seconds
    ends = [Mission(emulators, MissionSettings(start=start)) for _ in range(2 + len(LOST))]
    (prior, vehicle, *shores), withheld = ends, {}

    def score(kind, samples, step):
        for variable in {row["variable"] for row in samples}:
            # With no mean of its own, an emulator is stood in for by the mission's average.
            average = np.mean([row["value"] for row in rows if row["variable"] == variable])
            own = [row for row in samples if row["variable"] == variable]
            places = [{key: row[key] for key in ("lat", "lon", "depth")} for row in own]
            places = [place | {"step": step} for place in places]
            means = [end.of(variable).posterior.predict(places).mean for end in ends]
            values = [row["value"] for row in own]
            errors[variable, kind][step] = values - np.nan_to_num(means, nan=average)

    for step, group in groupby(rows, lambda row: int((row["time"] - start) // seconds)):
        samples, parts = list(group), ([], [])
        for end in (prior, vehicle):
            end.apply(end.admit_tick(Tick(step=step, force=True)))
        score("ahead", samples if step else [], step)
        for row in samples:
            parts[(row["time"] - start) * STRETCHES // seconds % WITHHELD == 2].append(row)
        withheld[step] = parts[1]
        score("before", withheld[step], step)
        feed(vehicle, parts[0])
        made = make_digest(vehicle, "auv", since, BYTES)
        since = made["seq"]
        for end, lost in zip(shores, LOST, strict=True):
            if step % 3 != lost:
                merge(end, made["data"])
        score("maps", withheld[step], step)
        score("later", withheld.get(step - 1, []), step - 1)
    return errors


def pairs(_):
    """Two vehicles on random paths through a simulated plume; each step's map is scored."""
    emulator, gains = prepare_model(*river_plume(20, 18, 60.0)), []
    site = emulator.site
    for seed in range(MISSIONS):
        rng = np.random.default_rng([seed, 1])
        paths = [random_path(site, STEPS * site.step_seconds, rng) for _ in range(2)]
        flown = [simulate_mission(emulator, seed, steps=STEPS, track=path) for path in paths]
        alone, sharing = ([Mission([emulator], MissionSettings()) for _ in flown] for _ in "ab")
        errors = []
        for step in range(STEPS):
            made = []
            for flight, *ends in zip(flown, alone, sharing, strict=True):
                since, now = ends[1].samples.seq, flight.steps == step
                rows = zip(flight.cells[now].tolist(), flight.values[now].tolist(), strict=True)
                samples = [{"cell": cell, "step": step, "value": value} for cell, value in rows]
                for end in ends:
                    feed(end, samples)
                made.append(make_digest(ends[1], "auv", since, BYTES)["data"])
            for end, data in zip(sharing, made[::-1], strict=True):
                merge(end, data)
            maps = [end.first.posterior.field(step).mean for end in (*alone, *sharing)]
            errors.append([rmse((mean - flown[0].truth[step])[site.wet]) for mean in maps])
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
    save_emulator(as_variable(emulator, "temperature"), folder / "heat.emu")
    sent = taken(NIDELVA / common.REAL_MISSIONS[0], emulator.site)
    for more in ([], [folder / "heat.emu"]):
        names = ["salinity", "temperature"][: 1 + len(more)]
        with Daemon(salt, folder / f"state{len(more)}", *more) as daemon, daemon.client() as client:
            began = daemon.processor_seconds()
            for first in range(0, len(sent), 50):
                batch = sent[first : first + 50]
                client.observe(row | {"variable": name} for row in batch for name in names)
                for name in names:
                    client.request("field", variable=name)
            seconds.append(daemon.processor_seconds() - began)
    print("processor seconds", np.round(seconds, 1), f"ratio {seconds[1] / seconds[0]:.2f}")


def backlog(folder):
    """A full digest of another real flight arrives, while the vehicle samples at 5 Hz."""
    nidelva = [NIDELVA / name for name in common.REAL_MISSIONS]
    for path, logs in (
        (common.with_levels(folder, 7), nidelva),
        (yoyo.prepared(folder, "mixing"), [yoyo.LOG] * 2),
    ):
        site = load_emulator(path).site
        own, other = (taken(log, site) for log in logs)
        flown, live = own[: 2 * len(own) // 3], iter(own[2 * len(own) // 3 :])
        shift = flown[-1]["time"] - other[-1]["time"]
        other = [row | {"time": row["time"] + shift} for row in other[-MAX_RECORDS:]]
        with (
            Daemon(path, folder / f"other{site.levels}", "--name", "other") as sender,
            Daemon(path, folder / f"own{site.levels}") as daemon,
            sender.client() as theirs,
            daemon.client() as client,
            daemon.client() as modem,
            ThreadPoolExecutor(1) as pool,
        ):
            timely = common.timed(theirs.observe, other, field=True)
            data = theirs.digest(bytes=2**20)["data"]
            client.observe(flown, field=True)
            print(f"  alone: {waits(client, live, pool.submit(time.sleep, 20))}")
            began = time.perf_counter()
            merging = pool.submit(lambda end=modem, data=data: (end.merge(data), end.field()))
            print(f"  until the backlog is in the maps: {waits(client, live, merging)}")
            outcomes = Counter(each["status"] for each in merging.result()[0]["results"])
            print(f"  {outcomes} in {time.perf_counter() - began:.1f} s; in order {timely:.1f} s")


def waits(client, samples, until):
    found = []
    while not until.done():
        found.append(common.timed(client.observe, [next(samples)]))
        time.sleep(0.2)
    return f"{len(found)} own samples, median and most {1000 * np.quantile(found, [0.5, 1])} ms"


if __name__ == "__main__":
    threadpool_limits(1)
    for part in sys.argv[1:] or ("shore", "pairs", "cost", "backlog"):
        with common.scratch() as scratch:
            globals()[part](scratch)
