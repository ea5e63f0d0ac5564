"""Users' arrays and sparse matrices in numpy's formats, never unpickled."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError

import numpy as np
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.types import Floats, Sparse

MAX_BYTES = 4 * 2**30


def read_arrays(path: Path) -> dict[str, Floats]:
    """The numeric arrays of an .npz file by name, or an .npy file's under the name ""."""
    with _reading(path, "a numpy file"), path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        return {name: at.astype(float) for name, at in arrays.items() if at.dtype.kind in "biuf"}


def read_sparse(path: Path) -> Sparse:
    """A matrix that `scipy.sparse.save_npz` wrote."""
    with _reading(path, "a sparse matrix from scipy.sparse.save_npz"):
        stored = sp.load_npz(path)
        if hasattr(stored, "check_format"):
            stored.check_format(full_check=True)
        matrix = sp.csr_matrix(stored, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{path} holds values that are not finite")
    return matrix


@contextmanager
def _reading(path: Path, expected: str) -> Iterator[None]:
    path.stat()  # so that a missing file is reported as missing
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise InputError(f"{path} unpacks to more than 4 GB")
        yield
    except InputError:
        raise
    except (
        *(ValueError, TypeError, KeyError, AttributeError, EOFError, MemoryError, TokenError),
        *(NotImplementedError, zipfile.BadZipFile, zlib.error),
    ):
        raise InputError(f"{path} is damaged, holds Python objects, or is not {expected}") from None
