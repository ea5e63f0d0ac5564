import os
import subprocess
import sys


def test_printing_survives_an_ascii_locale(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,lat,lon,Temp °C\n1,55,3,8\n", encoding="utf-8")
    code = "from auvspde_service.cli import main; main()"
    command = [sys.executable, "-c", code, "inspect", log, "--variable", "temperature"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert b"Temp degC" in done.stdout
