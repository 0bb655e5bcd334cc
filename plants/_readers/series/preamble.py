"""The search for where a table begins, if the lines above it hold numbers and dates too."""

from itertools import takewhile

from plants._readers.series.numbers import is_missing, is_number
from plants._readers.series.stamps import is_stamp

_LONGEST = 100  # rows above a header
_ENOUGH = 20  # rows with a time and a number, to be sure that the table has begun
_TIMED = 8  # a row with a time counts this many times, as a preamble may hold a small table of its own
_CELLS = 30  # of each row are looked at


def preamble_length(rows: list[list[str]]) -> int:
    """How many rows come before the names that head the longest run of data. 0 if those rows could be data too."""
    shapes: list[str] = []
    for cells in rows[:_LONGEST]:
        shapes.append("".join(map(_kind, cells[:_CELLS])).rstrip("-"))
        if sum(map(_is_timed, shapes)) > _ENOUGH:
            break
    runs = {
        row: _weight(list(takewhile(_is_data, shapes[row + 1 :])))
        for row, shape in enumerate(shapes[:-1])
        if set(shape) <= set("w-") and shape.count("w") > 1 and len(shape) >= len(shapes[row + 1])
    }
    for header in sorted(filter(runs.get, runs), key=lambda row: -runs[row]):
        above = [shape for shape in shapes[:header] if _is_data(shape)]
        if _weight(above) <= runs[header] and not any(_alike(shape, shapes[header + 1]) for shape in above):
            return header
    return 0


def _weight(shapes: list[str]) -> int:
    """How much these rows look like the table. A lone row with a time may as well be a remark."""
    return sum(_TIMED if len(shapes) > 1 and _is_timed(shape) else 1 for shape in shapes)


def _kind(cell: str) -> str:
    """Missing, a number, a time or words."""
    return "-" if is_missing(cell) else "t" if is_stamp(cell) else "n" if is_number(cell) else "w"


def _is_data(shape: str) -> bool:
    return _is_timed(shape) or shape.count("n") > 1


def _is_timed(shape: str) -> bool:
    return "t" in shape and "n" in shape


def _alike(shape: str, other: str) -> bool:
    return len(shape) == len(other) and all(a == b or "-" in (a, b) for a, b in zip(shape, other, strict=True))
