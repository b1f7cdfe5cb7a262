"""Decode text files, however they were saved."""

import codecs
import os
import re
from pathlib import Path

from fgsmpi.errors import JobError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_ESCAPED_TO_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Any character of several bytes, but for those that pairs such as Å² and ×½ in Windows-1252 happen to spell.
_SURELY_UTF8 = re.compile("[^\0-\x7f\u0172\u0173\u0530-\u07ff\udc80-\udcff]")
_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
# Joiners are part of the spelling in some scripts, so they go only after ASCII.
_NO_WIDTH = re.compile(
    "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]|(?<![^\0-\x7f])[\u200c\u200d]"
)


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or Windows-1252, with no byte-order mark and \\n for line ends.

    Raises JobError, with the file's name, if it cannot be read or is not text.
    """
    try:
        return decode(Path(path).read_bytes())
    except OSError as error:
        raise JobError(f"cannot read {path}: {error.strerror}.") from None
    except JobError as error:
        raise JobError(f"{path}: {error}") from None


def decode(data: bytes) -> str:
    encoding = _wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else _decode_narrow(data)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise JobError("the file is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    if encoding and "\ufffd" in text:
        raise JobError(f"the file starts as {encoding.upper()}, but does not go on so. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """By the byte-order mark, or else by whether that reading makes the start mostly ASCII."""
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    for encoding in _WIDE_ENCODINGS:
        start = data[:4000].decode(encoding, "replace")
        if 2 * sum("\0" < character < "\x80" for character in start) > len(start):
            return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    """UTF-8, in which stray bytes are taken as Windows-1252 and change nothing around them."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
    if not (data.startswith(codecs.BOM_UTF8) or _SURELY_UTF8.search(text)):
        return data.decode("cp1252", "replace")
    return text.translate(_ESCAPED_TO_WINDOWS)


def without_invisibles(text: str) -> str:
    """With a plain space for each kind of space, and without the characters that have no width."""
    return _SPACE.sub(" ", _NO_WIDTH.sub("", text))
