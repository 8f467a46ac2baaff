"""Reading users' files safely, and undoing what editors and word processors do to text."""

import codecs
import re
import stat
from pathlib import Path

import numpy as np

from ..support.errors import InputError

MAX_TEXT_BYTES = 8 * 2**20
CHUNK_BYTES = 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACE = re.compile(rb"\s")
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\u2015\ufe63\uff0d", "-"),
        **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
        **dict.fromkeys("\xad\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff", ""),
        **dict.fromkeys("×·⋅∙∗✕", "*"),
        "π": "pi",
        "≤": "<=",
        "≥": ">=",
    }
)


def plain(text: str) -> str:
    """Replace the characters that come with pasting from a paper or a web page by their ASCII meaning."""
    return text.translate(_PLAIN)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file of at most `limit` bytes, in any common encoding, with Unix line ends."""
    data = read_bytes(path, limit)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes. Pipes and devices are never opened: they can block."""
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
    """Like `read_text`, for bytes. The caller adds the file's name to a refusal."""
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            raise InputError("this is binary data or damaged UTF-16/32 text. Save it as UTF-8 text.") from None
    else:
        try:
            text = data.decode()
        except UnicodeError:
            # Line by line, so that one Latin-1 comment does not garble the UTF-8 around it.
            text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if "\0" in text:
        raise InputError("this is binary data, not text. Save it as plain text (a spreadsheet as CSV).")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of ASCII characters give away the width and the byte order.
    head = data[:4096]
    if len(head) >= 4 and not any(head[3::4]) and head[2::4].count(0) > len(head) / 8:
        return "utf-32-le"
    if len(head) >= 4 and not any(head[0::4]) and head[1::4].count(0) > len(head) / 8:
        return "utf-32-be"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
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
    """All the numbers in `data`, which white space separates. The caller adds the file's name to a refusal."""
    parts, start = [np.empty(0)], 0
    while start < len(data):  # In chunks, because a list of words takes ten times the memory of its text.
        space = _SPACE.search(data, start + CHUNK_BYTES)
        end = space.end() if space else len(data)
        words = data[start:end].split()
        remaining = iter(words)
        try:
            parts.append(np.fromiter(map(float, remaining), float, len(words)))
        except ValueError:
            word = words[-1 - len(list(remaining))][:30].decode(errors="replace")
            raise InputError(f"found {word!r} where a number belongs. Export the file again.") from None
        start = end
    return np.concatenate(parts)
