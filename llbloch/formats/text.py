"""Reads users' files safely, and undoes what editors and word processors do to text."""

import codecs
import contextlib
import re
import stat
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..support.errors import InputError

MAX_TEXT_BYTES = 8 * 2**20
#: Numbers are parsed in chunks of this size, because a list of words takes ten times the memory of its text.
CHUNK_BYTES = 2**20
#: An encoding without a byte order mark is told from this much of a file.
HEAD_BYTES = 4096

#: The encodings by their byte order marks. UTF-32 is first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTE_ORDER_MARK = "\ufeff"
#: DOS programs end a file with Ctrl-Z.
_END_OF_FILE = "\x1a"
_WHITE_SPACE = re.compile(rb"\s")

_DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014\u2015\ufe63\uff0d"
_SPACES = "\xa0\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
_INVISIBLE = "\xad\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff"
_TO_ASCII = str.maketrans(
    {
        **dict.fromkeys(_DASHES, "-"),
        **dict.fromkeys(_SPACES, " "),
        **dict.fromkeys(_INVISIBLE, ""),
        **dict.fromkeys("×·⋅∙∗✕", "*"),
        "π": "pi",
        "≤": "<=",
        "≥": ">=",
    }
)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name in front of any refusal that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plain(text: str) -> str:
    """Returns the text with ASCII in place of the characters that come with pasting from a paper or a web page."""
    return text.translate(_TO_ASCII)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Returns the text of a file of at most `limit` bytes, in any common encoding, with Unix line ends."""
    data = read_bytes(path, limit)
    with naming(path):
        return decode(data)


def read_bytes(path: Path, limit: int) -> bytes:
    """Returns the content of a regular file of at most `limit` bytes. It opens no pipe or device, which can block."""
    try:
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            with open(path, "rb") as file:
                return file.read(status.st_size)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path}: this is {kind}. Give the path of an ordinary file.")
    raise InputError(f"{path}: its {status.st_size:,} bytes exceed the limit of {limit:,}. Use a smaller file.")


def decode(data: bytes) -> str:
    """Returns the text that `read_text` would, from bytes. The caller adds the file's name to a refusal."""
    wide_encoding = _wide_encoding(data)
    try:
        text = data.decode(wide_encoding or "utf-8")
    except UnicodeError:
        if wide_encoding:
            raise InputError("this is binary data or damaged UTF-16/32 text. Save it as UTF-8 text.") from None
        # Line by line, so that one Latin-1 comment does not garble the UTF-8 around it.
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if "\0" in text:
        raise InputError("this is binary data, not text. Save it as plain text (a spreadsheet as CSV).")
    text = text.lstrip(_BYTE_ORDER_MARK).removesuffix(_END_OF_FILE)
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text


def _wide_encoding(data: bytes) -> str | None:
    """Returns the kind of UTF-16 or UTF-32 that the data is in, if any."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding

    # Without a mark, the zero bytes of ASCII characters give away the width and the byte order.
    head = data[:HEAD_BYTES]
    many = len(head) / 8
    if len(head) >= 4 and not any(head[3::4]) and head[2::4].count(0) > many:
        return "utf-32-le"
    if len(head) >= 4 and not any(head[0::4]) and head[1::4].count(0) > many:
        return "utf-32-be"
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > many:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _decode_line(line: bytes) -> str:
    line = line.removeprefix(codecs.BOM_UTF8)
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeError:
            pass
    return line.decode("latin-1")


def parse_numbers(data: bytes) -> np.ndarray:
    """Returns all the numbers in `data`, which white space separates. The caller adds the file's name to a refusal."""
    chunks = [np.empty(0)]
    start = 0
    while start < len(data):
        space = _WHITE_SPACE.search(data, start + CHUNK_BYTES)
        end = space.end() if space else len(data)
        chunks.append(_floats(data[start:end].split()))
        start = end
    return np.concatenate(chunks)


def _floats(words: list[bytes]) -> np.ndarray:
    unread = iter(words)
    try:
        return np.fromiter(map(float, unread), float, len(words))
    except ValueError:
        last_read = words[-1 - len(list(unread))]
        shown = last_read[:30].decode(errors="replace")
        raise InputError(f"found {shown!r} where a number belongs. Export the file again.") from None
