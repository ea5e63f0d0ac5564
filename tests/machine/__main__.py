"""By hand: python -m tests.machine [fleet] RUNS [FIRST_SEED]. One run prints its trace."""

import logging
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.machine import driver, fleet


def main(run, runs, first_seed=0):
    threadpool_limits(1)
    logging.disable()
    failures = defaultdict(list)
    began = time.monotonic()
    for seed in range(first_seed, first_seed + runs):
        with tempfile.TemporaryDirectory() as folder:
            try:
                run(seed, Path(folder), print if runs == 1 else lambda line: None)
            except Exception as error:
                if runs == 1:
                    raise
                failures[getattr(error, "kind", repr(error))].append(seed)
                print(f"seed {seed}: {' '.join(str(error).split()):.160}", flush=True)
    failed = sum(map(len, failures.values()))
    print(f"{failed} of {runs} runs failed, in {time.monotonic() - began:.0f} s")
    for kind, seeds in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(seeds):5}  {kind}: seeds {', '.join(map(str, seeds[:12]))}")
    return 1 if failed else 0


if __name__ == "__main__":
    is_fleet = sys.argv[1:2] == ["fleet"]
    sys.exit(main(fleet.run if is_fleet else driver.run, *map(int, sys.argv[1 + is_fleet :])))
