import os

from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import auvspde  # noqa: F401  (loads every BLAS, so that the limit below reaches them all)

threadpool_limits(1)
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
