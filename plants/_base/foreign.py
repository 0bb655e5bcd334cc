"""Checks for the networks of pandapower and PyPSA that import neither library."""

from pathlib import Path
from pkgutil import resolve_name
from typing import Any

_NETWORKS = {("pandapower", "pandapowerNet"): "pandapower", ("pypsa", "Network"): "PyPSA"}


class Fingerprinted:
    """Data whose `repr` is a digest of its content, so that saved work can be matched with it."""

    def in_full(self) -> "Fingerprinted":
        """The same, with a digest that also covers what only unit commitment and an AC power flow use."""
        return self


def library_of(value: Any) -> str | None:
    keys = ((base.__module__.partition(".")[0], base.__name__) for base in type(value).__mro__)
    return next((_NETWORKS[key] for key in keys if key in _NETWORKS), None)


def is_pypsa_folder(path: Path) -> bool:
    return (path / "buses.csv").is_file()


def as_plain_data(value: Any) -> Any:
    """A network as plain data, which can be copied, sent and told from any other. Any other value stays as it is."""
    return resolve_name("plants._readers.libraries:library_case")(value) if library_of(value) else value
