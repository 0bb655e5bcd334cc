import codecs
import gzip

import pytest

from hmpc import InputError
from plants._base import text as reader
from plants._base.text import read_text

TEXT = "Zeit;Größe in €\n1;2\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_is_recognized_with_and_without_a_mark(path, codec, mark):
    path.write_bytes((mark + TEXT).encode(codec))
    assert read_text(path) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends(path, end):
    path.write_bytes(TEXT.replace("\n", end).encode() + b"\x1a")
    assert read_text(path) == TEXT


def test_code_pages(path):
    path.write_bytes(TEXT.encode("cp1252"))
    assert read_text(path) == TEXT
    path.write_bytes("товар".encode("cp1251"))
    assert read_text(path, encoding="cp1251") == "товар"


@pytest.mark.parametrize("codec", ["utf-8", "cp1252"])
@pytest.mark.parametrize("end", ["é\n", "é", "€"])
def test_the_only_telling_character_comes_last_in_a_long_file(path, codec, end):
    text = "2020-01-01 00:00,1.5\n" * 100_000 + end
    path.write_bytes(text.encode(codec))
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b"", ""),
        ("1ms\n".encode("utf-16-le"), "1ms\n"),
        (b"a\n1\n" + bytes(50), "a\n1\n"),
        (b"caf\xe9\n1\n\x1a", "café\n1\n"),
        (b"gr\x81n\n1\n", "gr\x81n\n1\n"),
    ],
)
def test_short_padded_and_foreign_files(path, content, text):
    path.write_bytes(content)
    assert read_text(path) == text


def test_a_mark_overrules_the_given_encoding(path):
    path.write_bytes(TEXT.encode("utf-16"))
    assert read_text(path, encoding="cp1252") == TEXT


def test_undecodable_bytes(path):
    path.write_bytes(codecs.BOM_UTF8 + b"a\nb\xff\n")
    with pytest.raises(InputError, match="line 2"):
        read_text(path)
    assert read_text(path, lenient=True) == "a\nb\ufffd\n"


@pytest.mark.parametrize("encoding", ["utf-9", "base64"])
def test_unknown_encoding(path, encoding):
    path.write_bytes(b"a")
    with pytest.raises(InputError, match="not a text encoding"):
        read_text(path, encoding=encoding)


@pytest.mark.parametrize(
    ("content", "message"), [(bytes(range(256)), "binary"), (gzip.compress(b"a", mtime=0), "Unpack")]
)
def test_binary_files(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path, lenient=True)


def test_paths_that_cannot_be_read(path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_text(path)
    with pytest.raises(InputError, match="is a folder"):
        read_text(path.parent)
    monkeypatch.setattr(reader, "SIZE_LIMIT", 3)
    path.write_bytes(b"abcd")
    with pytest.raises(InputError, match="above the limit"):
        read_text(path)
