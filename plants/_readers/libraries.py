"""Networks of pandapower and PyPSA, each read by its own library. docs/reference/libraries.md says what is taken."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hmpc import Error, InputError
from hmpc._base.extras import require
from plants._base.foreign import is_pypsa_folder, library_of
from plants._readers.case import Case

_CODE = (".p", ".pkl", ".pickle", ".h5", ".hdf5")  # formats that can run code as they are read
_PICKLE = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_SAVE = "save it again with pandapower's to_json or PyPSA's export_to_netcdf"


def library_case(source: Any, folder: Path = Path()) -> Case | None:
    """From a file, a folder or a network object. It is None for a name or a file that MATPOWER's reader is to try."""
    if isinstance(source, Case):
        return source
    if library := library_of(source):
        return _converted(library, source, getattr(source, "name", "") or f"the {library} network")
    path = folder / os.path.expanduser(source)
    suffix = path.suffix.lower()
    if suffix in _CODE or (suffix in (".json", ".nc") and _head(path) in _PICKLE):
        raise InputError(f"{path} may hold a pickle, and reading one can run any code. If you trust it, {_SAVE}.")
    if suffix == ".json":
        return _converted("pandapower", path, path.stem)
    if os.path.isdir(path) and not is_pypsa_folder(path):
        raise InputError(
            f"{path} is a folder without buses.csv. Give a case file, or a folder that PyPSA has exported."
        )
    return _converted("PyPSA", path, path.stem) if suffix == ".nc" or os.path.isdir(path) else None


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path, which is relative to the scenario.") from None


def _converted(library: str, source: Any, name: str) -> Case:
    require(package := library.lower(), f"Reading a network of {library}", package)
    place = source if isinstance(source, Path) else name
    try:
        with _quiet(package):
            if library == "PyPSA":
                from plants._readers.pypsa import convert, load
            else:
                from plants._readers.pandapower import convert, load  # type: ignore[assignment]
            return convert(load(source) if isinstance(source, Path) else source, str(name))
    except InputError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in str(error).splitlines())) from None
    except (Error, MemoryError):
        raise
    except Exception as error:  # both libraries raise whatever their first failing line does
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200].rstrip(".")
        raise InputError(f"{place} cannot be read as a network of {library} ({cause}). Check it there.") from None


@contextmanager
def _quiet(package: str) -> Iterator[None]:
    """What matters of their warnings is in the case's notes."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
