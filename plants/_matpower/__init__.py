"""The reader of MATPOWER cases. docs/cases.md says what it reads, converts and refuses."""

from pathlib import Path

from plants._case import Case
from plants._matpower._binary import read_binary
from plants._matpower._network import build_case
from plants._matpower._pglib import PREFIX, find_pglib
from plants._matpower._script import read_script
from plants._text import read_text

__all__ = ["read_case"]


def read_case(source: str | Path, folder: Path | None = None) -> Case:
    """Read a .m or .mat file, whose path is relative to `folder`, or a name such as "pglib:case73_ieee_rts"."""
    if isinstance(source, str) and source.lower().startswith(PREFIX):
        path = find_pglib(source[len(PREFIX) :])
    else:
        path = (folder or Path()) / source
    if path.suffix.lower() == ".mat":
        return build_case(read_binary(path))
    return build_case(read_script(read_text(path, lenient=True), path))
