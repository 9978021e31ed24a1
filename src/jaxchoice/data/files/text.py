"""Reading a file's bytes, and decoding them as text."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxchoice.errors import InputError

MOST_BYTES = 8 * 2**30
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each kind of compression, with the pattern of its first bytes and the function that opens it.
COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
# Windows-1252 text hardly ever holds these pairs, and UTF-8 text with accents always does.
UTF8_ACCENT = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")


def read_bytes(path: Path) -> bytes:
    """A file's content, unzipped if it is gzip, bzip2 or xz."""
    parts, size, compression = [], 0, None
    try:
        with path.open("rb") as file:
            stream = file
            for name, (mark, unzipped) in COMPRESSIONS.items():
                if re.match(mark, file.peek(10)):
                    stream, compression = unzipped(file), name
            too_large = path.stat().st_size > MOST_BYTES
            while not too_large and (part := stream.read(2**26)):
                parts.append(part)
                too_large = (size := size + len(part)) > MOST_BYTES
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
        raise InputError(
            f"{path} is a damaged {compression} file. Copy or compress it again."
        ) from None
    if too_large:
        raise InputError(
            f"{path} holds more than the limit of {MOST_BYTES / 2**30:g} GB. Keep only the columns "
            "that the model uses."
        )
    return b"".join(parts)


def _marked(raw: bytes) -> str | None:
    for mark, name in MARKS.items():
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 still shows in the zero halves of a header's letters.
    even, odd = raw[0:40:2].count(0), raw[1:40:2].count(0)
    if max(even, odd) > 4 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8" if raw.startswith(codecs.BOM_UTF8) else None


def decoded(raw: bytes, path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """Text with plain line ends, and a caution if its encoding was a guess.

    A byte-order mark decides the encoding, or failing that `encoding`. With neither, UTF-8 is
    tried, and then Windows-1252.
    """
    known, cautions = _marked(raw) or encoding, []
    try:
        try:
            text = raw.decode(known or "utf-8")
        except UnicodeDecodeError as error:
            if known or UTF8_ACCENT.search(raw) or b"\0" in raw:
                raise
            text, line = raw.decode("cp1252"), 1 + raw.count(b"\n", 0, error.start)
            cautions.append(
                f"{path} is not UTF-8, so it was read as Windows-1252, which gives "
                f"'{text[error.start]}' in line {line}. If that is wrong, set encoding."
            )
            warnings.warn(cautions[0], UnicodeWarning, stacklevel=1)
    except LookupError:
        raise InputError(f"'{encoding}' is not an encoding. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"{path} is not {known or 'UTF-8'} text. Save it as UTF-8, or for data set encoding, "
            'as in encoding = "cp1250".'
        )
    # Composed form, so that an accent matches however the system that saved it spells it.
    text = unicodedata.normalize("NFC", text.removeprefix("\ufeff"))
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, cautions


def read_text(path: Path) -> str:
    """A file's text, however it was saved."""
    return decoded(read_bytes(path), path)[0]
