"""Lazy loading: a package loads each public name when it is first used."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NoReturn

from hmpc._base.extras import MissingExtra


def on_demand(package: str, homes: Mapping[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. `homes` has, for each module, its public names between spaces."""
    modules, known = {name: home for home, names in homes.items() for name in names.split()}, vars(sys.modules[package])

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            return known.setdefault(name, getattr(import_module(modules[name], package), name))
        except MissingExtra as error:
            return _refusing(error)

    return get, lambda: sorted({*known, *modules})


def _refusing(error: MissingExtra) -> Callable[..., NoReturn]:
    """Stands in for a name whose extra is missing, so that `help` and `import *` still work."""

    def missing(*arguments: object, **keywords: object) -> NoReturn:
        raise error

    missing.__doc__ = str(error)
    return missing
