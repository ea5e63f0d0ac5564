"""Other people's data, which lives beside the checkout and may be absent."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
NIDELVA = DATA / "nidelva"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
