"""Cases in MATLAB's binary format."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.sparse import issparse

from hmpc._errors import InputError
from plants._matpower._columns import TABLES
from plants._matpower._table import CaseFile, Matrix, Unreadable

_REMEDY = "Save the case again with save('case.mat', 'mpc', '-v7'), or as a .m file with savecase."


def read_binary(path: Path) -> CaseFile:
    """The case in a .mat file: the struct `mpc`, or the only struct with buses, or else the variables themselves."""
    try:
        stream = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be opened: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        with stream, warnings.catch_warnings(action="ignore"):
            variables = loadmat(stream)
    except Exception as error:  # a damaged file raises almost any type
        raise InputError(f"{path} is damaged, or is no MAT-file of version 7 or older. {_REMEDY}") from error

    structs = {
        name: {key: value[key].item() for key in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names and "bus" in value.dtype.names
    }
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{path} holds several cases: {', '.join(structs)}. Name the one to use mpc.")
    case = structs.get("mpc") or next(iter(structs.values()), variables)

    fields: dict[str, Matrix | Unreadable] = {}
    for name, value in case.items():
        if name not in TABLES and name != "baseMVA":
            if np.size(value):
                fields[name] = Unreadable("it is not used")
            continue
        values = np.asarray(value.toarray() if issparse(value) else value)
        if values.dtype.kind not in "biuf" or values.ndim != 2:
            raise InputError(f"{path}: mpc.{name} is not a matrix of real numbers. {_REMEDY}")
        fields[name] = Matrix(values.astype(float))
    return CaseFile(path, fields)
