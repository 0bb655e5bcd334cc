"""The error for an optional library that is not installed."""

from importlib.util import find_spec

from hmpc._base.errors import Error


class MissingExtra(Error, ImportError):
    """The error that says how to install an extra."""

    def __init__(self, extra: str, purpose: str = "This adapter") -> None:
        from importlib.metadata import distributions

        # No package index has hmpc. Given its name, pip adds the extra to the one that is installed.
        installed = any(True for _ in distributions(name="hmpc"))
        how = f'with: pip install "hmpc[{extra}]"' if installed else f'in the clone with: pip install ".[{extra}]"'
        super().__init__(f"{purpose} needs the extra {extra!r}. Install it {how}")


def require(extra: str, purpose: str, *packages: str) -> None:
    if not all(map(find_spec, packages)):
        raise MissingExtra(extra, purpose)
