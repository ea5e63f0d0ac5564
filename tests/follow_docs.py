"""Runs the manual's commands in order, in one empty folder: python -m tests.follow_docs"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.data import ROOT


def script():
    """The pages come in the order of the README's table."""
    table = (ROOT / "README.md").read_text().partition("## Manual")[2]
    pages = re.findall(r"\((docs/[\w-]+\.md)\)", table)
    assert {ROOT / page for page in pages} == set((ROOT / "docs").glob("*.md"))
    yield "set -e; trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"
    for page in pages:
        yield f"echo '== {page}'"
        for kind, block in re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text(), re.S):
            yield block if kind == "sh" else f"python - <<'END'\n{block}END"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for shipped in ("examples", "replay_logs"):
            shutil.copytree(ROOT / shipped, Path(folder, shipped))
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        subprocess.run(["bash", "-c", "\n".join(script())], cwd=folder, env=environment, check=True)
