import subprocess
import sys

from tests.data import ROOT


def test_a_short_seeded_fuzz_finds_no_crash_or_hang():
    command = [sys.executable, "-m", "tests.fuzz", "150"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for target in ("request", "merge", "emulator_file"):
        assert f"{target} taken" in done.stdout and f"{target} refused" in done.stdout
    assert "journal taken" in done.stdout
