"""Tell a table from the lines above it, where those hold numbers and dates too."""

from itertools import takewhile

from plants._readers.series.numbers import is_missing, is_number
from plants._readers.series.stamps import is_stamp

_LONGEST = 100  # rows above a header
_MOST_LIKE_DATA = 8  # of those, and more are a table of their own
_ENOUGH = 12  # rows below a header, to call it that of the table
_CELLS = 30  # of each row are looked at


def preamble_length(rows: list[list[str]]) -> int:
    """How many rows come before the names that head the longest run of data. 0 if those rows could be data too."""
    shapes: list[str] = []
    for cells in rows[:_LONGEST]:
        shapes.append("".join(map(_kind, cells[:_CELLS])).rstrip("-"))
        if sum(map(_is_data, shapes)) > _MOST_LIKE_DATA + _ENOUGH:
            break
    runs = {
        row: len(list(takewhile(_is_data, shapes[row + 1 : row + 1 + _ENOUGH])))
        for row, shape in enumerate(shapes[:-1])
        if set(shape) <= set("w-") and shape.count("w") > 1 and len(shape) >= len(shapes[row + 1])
    }
    header = max(runs, key=runs.__getitem__, default=0)
    if not runs.get(header):
        return 0
    above = [shape for shape in shapes[:header] if _is_data(shape)]
    if len(above) > min(_MOST_LIKE_DATA, runs[header]) or any(_alike(shape, shapes[header + 1]) for shape in above):
        return 0
    return header


def _kind(cell: str) -> str:
    """Missing, a number, a time or words."""
    return "-" if is_missing(cell) else "t" if is_stamp(cell) else "n" if is_number(cell) else "w"


def _is_data(shape: str) -> bool:
    return "n" in shape and ("t" in shape or shape.count("n") > 1)


def _alike(shape: str, other: str) -> bool:
    return len(shape) == len(other) and all(a == b or "-" in (a, b) for a, b in zip(shape, other, strict=True))
