"""The error for an optional library that is not installed."""

import json
from contextlib import suppress
from importlib.util import find_spec
from urllib.parse import urlsplit

from hmpc._base.errors import Error


class MissingExtra(Error, ImportError):
    def __init__(self, extra: str, purpose: str = "This adapter") -> None:
        super().__init__(f"{purpose} needs the extra {extra!r}. Install it with: {_command(extra)}")


def require(extra: str, purpose: str, *packages: str) -> None:
    if not all(map(find_spec, packages)):
        raise MissingExtra(extra, purpose)


def _command(extra: str) -> str:
    """It names the place that hmpc was installed from, as no package index has it."""
    from importlib.metadata import distribution
    from urllib.request import url2pathname

    with suppress(ImportError, ValueError, KeyError):
        origin = json.loads(distribution("hmpc").read_text("direct_url.json") or "")
        if "dir_info" in origin:
            flag = "-e " * origin["dir_info"].get("editable", False)
            return f'pip install {flag}"{url2pathname(urlsplit(origin["url"]).path)}[{extra}]"'
    return f'pip install "hmpc[{extra}]"'  # pip adds the extra to the hmpc that is installed
