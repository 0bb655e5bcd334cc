"""A filter from a MAT-file to an .npz archive. It runs as a process because a damaged file can crash scipy's reader."""

import sys
from io import BytesIO
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.sparse import issparse


def convert(content: bytes) -> bytes:
    """Variables keep their name, and the fields of a struct become "struct.field"."""
    arrays: dict[str, Any] = {}
    for name, value in loadmat(BytesIO(content)).items():
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names:
            arrays |= {f"{name}.{field}": _plain(value[field].item()) for field in value.dtype.names}
        elif not name.startswith("__"):
            arrays[name] = _plain(value)
    archive = BytesIO()
    np.savez(archive, **{f"/{name}": array for name, array in arrays.items()})  # clear of savez's own keywords
    return archive.getvalue()


def _plain(value: Any) -> Any:
    """A matrix of floats, a list of names, or for anything else a flat array that only tells whether it was empty."""
    array = np.asarray(value.toarray() if issparse(value) and np.prod(value.shape) < 1e7 else value)
    if array.dtype == object and array.ndim == 2 and array.size:
        cells = [np.ravel(cell) for cell in (array[0] if len(array) == 1 else array[:, 0])]
        if all(cell.dtype.kind == "U" for cell in cells):
            return np.array(["".join(cell) for cell in cells])
    return array.astype(float) if array.dtype.kind in "biuf" and array.ndim == 2 else np.zeros(min(array.size, 1))


if __name__ == "__main__":
    sys.stdout.buffer.write(convert(sys.stdin.buffer.read()))
