import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llbloch.formats import text
from llbloch.formats.gmsh import read_gmsh
from llbloch.formats.ovf import read_ovf
from llbloch.formats.tables import read_table
from llbloch.formats.text import decode, parse_numbers, plain, read_text
from llbloch.support.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None)
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", *WIDE])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    content = "# Néel – 20 °C\n\nstep = 1\n"
    (tmp_path / "a").write_bytes(content.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a") == content


def test_a_latin_1_comment_leaves_the_utf_8_around_it_intact():
    assert decode(b"\xef\xbb\xbf# N\xe9el \x81\n" + "a = −π".encode()) == "# Néel \x81\na = −π"


def test_plain():
    assert plain("−2×π\xa0·\u2009x\u200b ≤ 1e–3 ≥ é") == "-2*pi * x <= 1e-3 >= é"


@pytest.mark.parametrize("reader", [read_text, read_gmsh, read_ovf, lambda p: read_table(p, ("time", "temperature"))])
def test_what_is_no_file_is_refused(tmp_path, reader):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "sheet").write_bytes(b"PK\3\4\x14\0\6\0" + bytes(range(256)))
    causes = {"pipe": "a pipe", "": "a folder", "gone": "no such file", "sheet": "binary"}
    for name, cause in (causes | {"loop": "cannot be read", "a\0": "cannot be read"}).items():
        with pytest.raises(InputError, match=cause) as error:
            reader(tmp_path / name)
        assert str(tmp_path / name) in str(error.value)


def test_limit(tmp_path):
    (tmp_path / "a").write_text("12345")
    assert read_text(tmp_path / "a", 5) == "12345"
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "a", 4)


def test_numbers_survive_chunking(monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 3)
    assert parse_numbers(b" 1.25e3\r\n-7 \t 123456").tolist() == [1250, -7, 123456]
    with pytest.raises(InputError, match="'2,5'"):
        parse_numbers(b"1 2,5 3")


@seeded
@given(st.text("a1 \né−π\u0100\U0001d712"), st.sampled_from(["utf-8", *WIDE]))
def test_marked_text_round_trips(content, encoding):
    assert decode(f"\ufeff#{content}".encode(encoding)) == f"#{content}"


@seeded
@given(st.binary())
def test_any_bytes_decode_or_are_refused(data):
    try:
        result = decode(data)
    except InputError:
        return
    assert "\r" not in result and "\0" not in result
