"""The one place where files are read and decoded to text."""

import codecs
import re
import stat
from pathlib import Path

import chardet

from hmpc import InputError
from hmpc._base.memory import shortage

SIZE_LIMIT = 512 * 2**20  # bytes
_COPIES = 3  # of a file that are in memory at once, at the least

# Digits and separators are the same in all legacy code pages, so a wrong one can only garble names.
_ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252", "latin-1")
# A byte-order mark declares the encoding. That of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\x03\x04": "is a zip archive or a workbook, not text. Unpack it, or save it as text.",
    b"\x1f\x8b": "is a gzip archive, not text. Unpack it first.",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Office file, not text. Save it as CSV or xlsx.",
    b"MATLAB 5.0": "is a MAT-file, not text. Export it from MATLAB as text (a case with savecase).",
    b"%PDF-": "is a PDF, not plain text. Give the data file itself.",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(path: Path, *, encoding: str | None = None, lenient: bool = False) -> str:
    """The text of a file, without byte-order mark and with every line ending in a line feed.

    A byte-order mark decides the encoding, then `encoding`. Without either, the file is UTF-8, UTF-16 or UTF-32 if its
    bytes say so, and otherwise Windows-1252. With `lenient`, undecodable bytes become U+FFFD instead of an error.
    """
    return decode(read_bytes(path), path, encoding=encoding, lenient=lenient)


def read_bytes(path: Path) -> bytes:
    """The content of a regular file of at most `SIZE_LIMIT` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        if status.st_size > SIZE_LIMIT:
            raise InputError(f"{path} is above the limit of {SIZE_LIMIT >> 20} MiB. Keep only the part that you need.")
        if lack := shortage(_COPIES * status.st_size):
            raise InputError(f"Reading {path} {lack}. Keep only the part that you need.")
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check its path and permissions.") from None


def decode(raw: bytes, path: Path, *, encoding: str | None = None, lenient: bool = False) -> str:
    """`read_text` for content that is already read; `path` is for messages."""
    for signature, complaint in _BINARY.items():
        if raw.startswith(signature):
            raise InputError(f"{path} {complaint}")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    codec = marked or encoding or _detect(raw)
    try:
        text = raw.decode(codec, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        before = raw[: error.start].decode(codec, "replace")
        _require_text(before, path)
        line = before.count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not valid {codec}. Save the file as UTF-8.") from None
    except (LookupError, ValueError):
        raise InputError(f'{path}: {codec!r} is not a text encoding. Use a name like "utf-8" or "cp1250".') from None
    # CR CR LF is what writing CR LF in text mode on Windows leaves.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS tools end a file with Ctrl-Z, and joined files keep a mark at each seam.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    _require_text(text, path)
    return text


def _detect(raw: bytes) -> str:
    """The encoding of a file that declares none."""
    if raw.isascii() and b"\x00" not in raw:  # the usual file is spared the 0.1 s in which chardet loads its models
        return "ascii"
    # chardet reads all of it, as the only telling byte may be the last. It would forgive that one as cut off, and it
    # needs a few characters to tell UTF-16, so the beginning is repeated after the end.
    sample = raw + raw[:16]
    found = chardet.detect(sample, max_bytes=len(sample), include_encodings=_ENCODINGS, prefer_superset=True)
    return found["encoding"] or "cp1252"  # it has none for a short text with one control character, such as Ctrl-Z


def _require_text(text: str, path: Path) -> None:
    sample = text[:8192]
    if len(_CONTROL.findall(sample)) > max(1, len(sample) // 100):
        raise InputError(f"{path} is a binary file, not text. Save it as plain text in UTF-8.")
