"""The reader of MATPOWER cases. docs/reference/cases.md says what it reads, converts and refuses."""

from pathlib import Path

from plants._base.text import read_text
from plants._readers.case import Case
from plants._readers.matpower._binary import read_binary
from plants._readers.matpower._network import build_case
from plants._readers.matpower._pglib import PREFIX, find_pglib
from plants._readers.matpower._script import read_script
from plants._readers.matpower._table import CaseFile

__all__ = ["CaseFile", "build_case", "open_case", "read_case"]


def open_case(source: str | Path, folder: Path | None = None) -> CaseFile:
    """Read a .m or .mat file, whose path is relative to `folder`, or a name such as "pglib:case73_ieee_rts"."""
    if isinstance(source, str) and source.lower().startswith(PREFIX):
        path = find_pglib(source[len(PREFIX) :])
    else:
        path = (folder or Path()) / source
    return read_binary(path) if path.suffix.lower() == ".mat" else read_script(read_text(path, lenient=True), path)


def read_case(source: str | Path, folder: Path | None = None) -> Case:
    """The network that `open_case` finds, as far as it is in service."""
    return build_case(open_case(source, folder))
