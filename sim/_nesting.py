"""Limits on how deeply a scenario's values are nested, checked before anything that recurses sees them."""

import re
from collections.abc import Mapping
from typing import Any

from hmpc import InputError
from hmpc._base.schema import MAX_DEPTH

_TOO_DEEP = f"tables or lists are nested more than {MAX_DEPTH} deep. No key needs that, so check the dots and brackets."
_LONGEST_INTEGER = 1000  # bits; a longer one fits no float
# A string that is never closed runs to the end of its line, or of the text. So nothing is scanned twice.
_STRINGS = (
    r'''"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}|\'\'\'(?:[^']++|'(?!''))*+'{0,5}|"(?:[^"\\\n]++|\\.?)*+"?|'[^'\n]*+'?'''
)
_TOKENS = re.compile(rf"{_STRINGS}|#[^\n]*+|[\[\]{{}}]|(?:\.[^.,=\n\"'#\[\]{{}}]*+)++|[,=\n]", re.DOTALL)


def check_text(toml: str, name: str) -> None:
    """TOML's reader takes time and memory in the square of a dotted key's length."""
    depth = dots = 0
    for token in _TOKENS.finditer(toml):
        first = toml[token.start()]
        if first == ".":
            dots += token[0].count(".")
        elif first not in "\"'":
            depth, dots = depth + (first in "[{") - (first in "]}"), 0
        if max(depth, dots) > MAX_DEPTH:
            line = toml.count("\n", 0, token.start()) + 1
            raise InputError(f"{name}, line {line}: {_TOO_DEEP}" if "\n" in toml else f"{name}: {_TOO_DEEP}")


def check_value(value: Any, name: str, depth: int = 0) -> None:
    """`value` stands `depth` tables deep. One that holds itself is too deep as well."""
    level = [value]
    while level:
        if depth > MAX_DEPTH:
            raise InputError(f"{name:.60}: {_TOO_DEEP}")
        if any(isinstance(item, int) and item.bit_length() > _LONGEST_INTEGER for item in level):
            raise InputError(f"{name:.60}: a whole number has hundreds of digits. Give a smaller one.")
        holders = {id(item): item for item in level if isinstance(item, dict | list | tuple | Mapping)}.values()
        level = [item for holder in holders for item in (holder.values() if isinstance(holder, Mapping) else holder)]
        depth += 1
