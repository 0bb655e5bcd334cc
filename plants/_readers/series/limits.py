"""Limits that refuse a file which is too large to read, before the time and the memory are spent."""

from hmpc import InputError
from hmpc._base.memory import at_hand
from plants._readers.series.source import Source

MAX_COLUMNS = 200_000
MAX_EMPTY_CELLS = 2_000_000  # that a file implies but does not write, beyond as many as it does write

# Bytes at the peak of reading, fitted from below to tall and to wide files, so that nothing that fits is refused.
_PER_ROW = 250
_PER_CELL = 8
_PER_TEXT = 70  # of a cell. Python shares the shortest texts, and they cost less
_SMALL = 2**26  # less is granted unseen
_REMEDY = "Keep only the rows and columns that you need, or give it more memory."


def require_text(raw: bytes, source: Source) -> None:
    """The rows and cells are counted in samples, as even one pass over the whole takes seconds."""
    sample = b"".join(raw[start : start + 2**14] for start in range(0, len(raw), max(2**14, len(raw) // 64)))
    rows = max(sample.count(b"\n"), sample.count(b"\r"), 1)
    cells = rows + max(sample.count(separator) for separator in b",;\t|")
    size = len(sample) - sample.count(0)
    need = _PER_ROW * rows + _PER_CELL * cells + min(11 * size, _PER_TEXT * cells + 3 * size)
    require_memory(need * len(raw) / max(len(sample), 1), source)


def require_memory(need: float, source: Source) -> None:
    if need > _SMALL:
        room, cause = at_hand()
        if need > room:
            problem = f"reading it needs at least {need / 1e9:.1f} GB of memory, and {cause} leaves room for"
            raise source.error(f"{problem} {room / 1e9:.1f} GB. {_REMEDY}")


def out_of_memory(source: Source) -> InputError:
    return source.error(f"the memory ran out while it was read. {_REMEDY}")
