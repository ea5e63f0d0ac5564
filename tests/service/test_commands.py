import os
import subprocess
import sys
from dataclasses import replace

import pytest

from auvspde import InputError, save_emulator
from auvspde_service.client import Client, NoReply
from auvspde_service.daemon.local import local_daemon
from auvspde_service.demo.vehicle import SimulatedVehicle
from tests.daemons import run, run_json
from tests.models import make_emulator

HEAVY = ("xarray", "netCDF4", "pandas", "matplotlib", "cmocean", "imcpy", "pyproj")


def without(*modules):
    """The command, on a machine where `modules` are not installed."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules!r}))"
    return after(hide)


def test_the_adaptive_demo_beats_the_prior_and_draws_its_picture(tmp_path):
    result = run_json("demo", "--adaptive", cwd=tmp_path)
    assert result["truth_scores"]["rmse"] < result["truth_scores"]["prior_rmse"]
    assert result["accepted"] >= 66  # 3 km in cells of 32 to 45 m, and the levels passed
    assert result["publications_heard"].keys() == {"posterior", "forecast", "status"}
    assert (tmp_path / result["picture"]).read_bytes().startswith(b"\x89PNG")


def test_without_extras_the_demo_runs_and_says_how_to_get_the_picture(tmp_path):
    done = subprocess.run([*without(*HEAVY), "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "prior_rmse" in done.stdout, done.stderr
    assert "pip install '.[plot]'" in done.stderr


def test_the_daemon_loads_no_extra_and_the_library_no_service():
    def loaded(*modules):
        code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

    assert not loaded("auvspde_service.commands.app", "auvspde_service.daemon.loop") & {
        *HEAVY,
        "scipy.ndimage",
        "scipy.spatial",
    }
    assert not loaded("auvspde", "auvspde.simulation") & {"zmq", "auvspde_service"}


def after(code):
    """The command, in a Python that has first run `code`."""
    return [sys.executable, "-c", f"{code}\nfrom auvspde_service.cli import main; main()"]


@pytest.mark.parametrize("module", ["numpy", "auvspde.formats.simulated"])
def test_ctrl_c_during_an_import_prints_nothing(module):
    interrupt = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def on_event(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("as compiled modules do")
sys.addaudithook(on_event)"""
    done = subprocess.run([*after(interrupt), "simulate", "a", "-o", "b"], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


def test_cholmod_keeps_to_one_thread_and_runs_out_of_memory_in_one_line():
    factorize = """
import os, resource, sys
def factorize():
    import scipy.sparse as sp
    from auvspde.linalg.cholmod import Cholesky
    small, large = (sp.diags([-1, 2.1, -1], [-1, 0, 1], (n, n)) for n in (16, 36))
    Cholesky(sp.kronsum(sp.kronsum(small, small), small))
    print(len(os.listdir("/proc/self/task")))
    matrix = sp.kronsum(sp.kronsum(large, large), large)
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 30 * 2**20,) * 2)
    Cholesky(matrix)
def on_event(event, arguments):
    if event == "open" and str(arguments[0]) == sys.argv[2]:
        factorize()
sys.addaudithook(on_event)"""
    environment = {name: at for name, at in os.environ.items() if name != "OMP_THREAD_LIMIT"}
    command = [*after(factorize), "simulate", __file__, "-o", "unwritten.csv"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.stderr == "auvspde: out of memory: a sparse Cholesky factor does not fit\n"
    assert (done.returncode, done.stdout) == (1, "1\n")


@pytest.mark.parametrize("command", ["report", "export"])
def test_a_log_is_not_written_over(command, small_emu, tmp_path):
    (log := tmp_path / "log.csv").write_text("step,ix,iy,value\n0,3,3,20\n")
    done = run(command, log, "--emulator", small_emu, "-o", "log.csv", cwd=tmp_path, ok=False)
    assert "would destroy the input" in done.stderr and log.read_text().endswith(",20\n")


def test_inspect_describes_an_emulator_and_keeps_its_text_as_text(tmp_path):
    emulator = make_emulator()
    site = replace(emulator.site, variable="[red]salt\x1b[2J")
    save_emulator(replace(emulator, site=site), tmp_path / "site")
    facts = run_json("inspect", tmp_path / "site")
    assert (facts["cells"], facts["water_cells"], facts["nugget"]) == ([8, 6], 46, 0.02)
    assert "[red]salt\\x1b[2J" in run("inspect", tmp_path / "site").stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("serve", "emulator"),
        ("serve missing.emu", "missing.emu: No such file"),
        ("serve a.emu --engine kalman", "kalman"),
        ("inspect junk.emu", "not an auvspde emulator"),
        ("prepare --precision Q.npz -o a.emu", "--site"),
        ("prepare junk.emu -o nowhere/a.emu", "folder is missing"),
        ("replay log.csv", "log.csv: No such file"),
        ("status --requests nonsense", "tcp://HOST:PORT"),
        ("report log.csv --emulator a.emu -o a.html --threshold nan", "finite"),
        ("fly", "No such command"),
    ],
)
def test_wrong_input_gives_one_line_that_names_the_cause(arguments, cause, tmp_path):
    (tmp_path / "junk.emu").write_text("junk")
    assert cause in run(*arguments.split(), ok=False, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["junk.emu"]


def test_the_simulated_vehicle_neither_jumps_nor_crosses_land(serve):
    site = make_emulator().site
    with serve().client() as client:
        vehicle = SimulatedVehicle(client, make_emulator(), site.mean, (1, 1))
        for cell in ((2, 1), (2, 2), (1, 3)):
            with pytest.raises(InputError, match="not one move"):
                vehicle.move_to(cell)
        vehicle.move_to((0, 2))
        assert vehicle.seconds == pytest.approx(200**0.5 / 0.5)
        assert client.status()["accepted"] == 2


def test_a_commands_own_daemon_that_dies_is_named_as_the_cause(small_emu):
    with (
        pytest.raises(NoReply, match="the daemon ended with status -9"),
        local_daemon(small_emu) as daemon,
        Client(daemon.requests, 0.05, 0) as client,
    ):
        daemon.process.kill()
        daemon.process.wait()
        client.status()
