"""Cases in MATLAB's binary format."""

import subprocess
import sys
from io import BytesIO
from pathlib import Path

import numpy as np

from hmpc import InputError
from plants._base.text import read_bytes
from plants._readers.matpower._table import CaseFile, Matrix, Unreadable

_PATIENCE = 120  # seconds
_REMEDY = "Save the case again with save('case.mat', 'mpc', '-v7'), or as a .m file with savecase."


def read_binary(path: Path) -> CaseFile:
    """The case in a .mat file: the struct `mpc`, or the only struct with buses, or else the variables themselves."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("_mat_to_npz.py"))]
    try:
        converted = subprocess.run(command, input=read_bytes(path), capture_output=True, timeout=_PATIENCE, check=True)
    except subprocess.SubprocessError:
        raise InputError(f"{path} is damaged, or is no MAT-file of version 7 or older. {_REMEDY}") from None
    with np.load(BytesIO(converted.stdout)) as archive:
        arrays = {name.removeprefix("/"): array for name, array in archive.items()}

    structs = [name.removesuffix(".bus") for name in arrays if name.endswith(".bus")]
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{path} holds several cases: {', '.join(structs)}. Name the one to use mpc.")
    prefix = "mpc." if "mpc" in structs else f"{structs[0]}." if structs else ""
    fields: dict[str, Matrix | Unreadable] = {}
    for name, array in arrays.items():
        if name.startswith(prefix):
            unreadable = Unreadable(f"{name} is not a matrix of real numbers", remedy=_REMEDY)
            usable = array.ndim == 2 or not array.size
            fields[name.removeprefix(prefix)] = Matrix(np.atleast_2d(array)) if usable else unreadable
    names = arrays.get(f"{prefix}gen_name", np.empty(0))
    return CaseFile(path, fields, gen_name=tuple(names.tolist()) if names.dtype.kind == "U" else ())
