"""Type aliases shared by the whole library."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = scipy.sparse.csr_matrix

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a task's name, the units done and the units in all."""


def no_progress(task: str, done: int, total: int) -> None:
    """The default `Progress`: the library never prints."""
