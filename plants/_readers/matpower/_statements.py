"""The splitter of MATLAB source into statements."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hmpc._base.schema import MAX_DEPTH
from plants._readers.matpower._table import Unreadable

JOINT = "\v"  # stands for a continued line's end: white space to a parser, yet still a line to count

_MARKS = r"""[%#'"()\[\]{}]|\.\.\."""
_INSIDE = re.compile(_MARKS)
_OUTSIDE = re.compile(_MARKS + r"|[;,\n]")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")  # in text captured from a terminal
_OPERAND_END = re.compile(r"[\w.')\]}]")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Statement(NamedTuple):
    """One MATLAB statement, with the line on which it begins."""

    text: str  # without comments, and with every string emptied
    line: int
    strings: tuple[str, ...] = ()  # what they held


def count_lines(text: str) -> int:
    return text.count("\n") + text.count(JOINT)


def split_statements(source: str) -> Iterator[Statement]:
    source = _without_block_comments(_COLOUR.sub("", source).replace(JOINT, " ")) + "\n"
    parts: list[str] = []
    strings: list[str] = []
    brackets: list[re.Match[str]] = []
    position, line = 0, 1

    def refusal(mark: re.Match[str], cause: str, remedy: str) -> Unreadable:
        return Unreadable(cause, source.count("\n", 0, mark.start()) + 1, remedy)

    while found := (_INSIDE if brackets else _OUTSIDE).search(source, position):
        mark, start = found[0], found.start()
        parts.append(source[position:start])
        position = found.end()
        if mark in "%#":
            position = source.index("\n", start)
        elif mark == "...":
            position = min(source.index("\n", start) + 1, len(source) - 1)
            parts.append(JOINT)
        elif mark in ";,\n":
            text = "".join(parts)
            if text.strip():
                indent = text[: len(text) - len(text.lstrip())]
                yield Statement(text.strip(), line + count_lines(indent), tuple(strings))
            line += count_lines(text + mark)
            parts, strings = [], []
        elif mark == "'" and start and _OPERAND_END.match(source, start - 1):
            parts.append(mark)  # a transpose
        elif mark in "'\"":
            if not (string := _STRING.match(source, start)):
                raise refusal(found, "a string is never closed", f"Add the closing {mark}.")
            parts.append('""')
            strings.append(string[0][1:-1].replace(2 * mark, mark))
            position = string.end()
        else:
            parts.append(mark)
            if mark in _CLOSING:
                brackets.append(found)
                if len(brackets) > MAX_DEPTH:
                    raise refusal(found, f"brackets are nested more than {MAX_DEPTH} deep", "Write the numbers out.")
            elif not brackets or _CLOSING[brackets.pop()[0]] != mark:
                raise refusal(found, f"this {mark} matches no opening bracket", "Correct the brackets.")
    if brackets:
        opening = brackets[-1]
        remedy = f"Add the {_CLOSING[opening[0]]}, or check that the file is complete."
        raise refusal(opening, f"this {opening[0]} is never closed", remedy)


def _without_block_comments(source: str) -> str:
    """Blank the lines from %{ to %}, which may nest."""
    if "%{" not in source and "#{" not in source:
        return source
    lines, openings = source.split("\n"), []
    for index, line in enumerate(lines):
        mark = _BLOCK_COMMENT.match(line)
        if mark and mark[1] == "{":
            openings.append(index + 1)
        if openings:
            lines[index] = ""
            if mark and mark[1] == "}":
                openings.pop()
    if openings:
        raise Unreadable("this block comment is never closed", openings[0], "Add a line with %} alone.")
    return "\n".join(lines)
