import os
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import auvspde  # noqa: F401  (loads every BLAS, so that the limit below reaches them all)
from auvspde_service.storage.mounts import why_volatile
from tests import daemons

threadpool_limits(1)
daemons.may_fork = True
# Many tests expect `durable: true`, which a state folder on tmpfs does not give.
if why_volatile(Path(tempfile.gettempdir())) and os.access("/var/tmp", os.W_OK):
    tempfile.tempdir = os.environ["TMPDIR"] = "/var/tmp"
# Spares each of the many child processes the start of thread pools that it will not use.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
