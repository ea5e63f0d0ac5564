"""What `forking` has imported beforehand."""

import gc
import importlib
import os

# The command sets this before its imports, which is too late in a fork.
os.environ.setdefault("OMP_THREAD_LIMIT", "1")
for name in (
    "auvspde_service.commands.app",
    "auvspde_service.daemon.loop",
    "auvspde_service.report.page",
    "auvspde.fitting",
    "netCDF4",
    "xarray",
):
    importlib.import_module(name)
# Or each fork's collections would copy every page.
gc.freeze()
