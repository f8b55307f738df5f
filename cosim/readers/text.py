"""Files as bytes and as text, in whatever encoding they were saved."""

from __future__ import annotations

import codecs
import mmap
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cosim.errors import InputError, Problem, suggest

MAX_FILE_BYTES = 256 * 2**20
Content = TypeVar("Content")

_SAVE_AS_TEXT = "Save it as text in UTF-8."
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{number}" for number in (*range(1250, 1259), 437, 850, 852, 866, 874, 932, 949, 950)),
    *("gb18030", "euc_jp", "koi8_r", "mac_roman"),
]
_EAST_ASIAN = ("cp932", "cp949", "cp950", "euc_jp")
_BINARY_SIGNATURES = (b"PK\x03\x04", b"%PDF-", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89PNG")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1b-\x1f]")
# What other code pages look like when read as cp1252: long runs of accents, signs inside words.
_NOT_WESTERN = re.compile(
    r"[¡-ÿ]{4}|‚[¡-ÿ][^ -~\s]|[A-Za-z][‚ƒ„†‡ˆ‰‹”˜™›¡¢£¤¥¦¨¯³¸¹¼¾¿][a-z]|[ƒˆ˜¤¦¨¯¸][^ -~\s]"
)
_STRAY = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 65536


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with `\\n` ending its lines."""
    return decode(read_bytes(path), file=str(path), encoding=encoding)


def read_bytes(path: Path) -> bytes:
    """The content of a file, or an InputError that says why it can't be had."""
    return _content(path, MAX_FILE_BYTES, Path.read_bytes)


def map_bytes(path: Path, larger: int) -> bytes | mmap.mmap:
    """As `read_bytes`, without a copy. The file may be `larger` times the usual limit."""

    def mapped(path: Path) -> bytes | mmap.mmap:
        with path.open("rb") as file, suppress(OSError, ValueError):  # It may be empty.
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return path.read_bytes()

    return _content(path, larger * MAX_FILE_BYTES, mapped)


def _content(path: Path, most_bytes: int, read: Callable[[Path], Content]) -> Content:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            message, fix = "this is a folder, not a file", "Name a file inside it."
        elif not stat.S_ISREG(status.st_mode):
            message, fix = "this is not an ordinary file", "Save the data to a file and name that."
        elif status.st_size > most_bytes:
            size, limit = status.st_size / 2**20, most_bytes / 2**20
            message = f"the file has {size:,.0f} MB, over the limit of {limit:,.0f} MB"
            fix = "Split it, or save only the part that is needed."
        else:
            return read(path)
    except (FileNotFoundError, NotADirectoryError):
        message, fix = "the file does not exist", _nearest_name(path)
    except PermissionError:
        message = "no permission to read the file"
        fix = "Close it in any program that locks it, such as Excel, and check its access rights."
    except (OSError, ValueError) as error:
        message = f"the file can't be read ({getattr(error, 'strerror', None) or error})"
        fix = "Check the path."
    raise InputError(Problem(message, fix, str(path)))


def decode(data: bytes, *, file: str, encoding: str | None = None) -> str:
    """Text from bytes. A byte-order mark decides, then `encoding`, then the bytes themselves."""
    if data.startswith(_BINARY_SIGNATURES):
        raise _binary(file)
    for mark, marked in _MARKS:
        if data.startswith(mark):
            data = data[len(mark) :]
            # Legacy text pasted behind a UTF-8 mark is common enough to be worth detecting.
            encoding = None if marked == "utf-8" else marked
            break
    encoding = encoding or _wide_encoding(data)
    text = _decode_as(data, encoding, file) if encoding else _decode_narrow(data, file)[0]
    # Files joined end to end carry a mark at each seam.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    body = text.rstrip("\x00\x1a\n")
    text = body + re.sub("[\x00\x1a].*", "", text[len(body) :], flags=re.DOTALL)
    sample = text[:_SAMPLE_BYTES]
    if "\x00" in text or len(_CONTROL.findall(sample)) > max(2, len(sample) // 100):
        raise _binary(file)
    return text


def encoding_warnings(path: Path) -> list[str]:
    """A warning if the file's code page had to be guessed, since its names may then be garbled."""
    data = read_bytes(path) if path.is_file() else b""
    if data.startswith(tuple(mark for mark, _ in _MARKS)) or _wide_encoding(data):
        return []
    guess = _decode_narrow(data, str(path))[1]
    if not guess:
        return []
    message = f"the file is not in UTF-8, and is read as {guess}, which is a guess"
    return [str(Problem(message, "If names look garbled, save it as UTF-8.", str(path)))]


def _nearest_name(path: Path) -> str:
    try:
        names = sorted(entry.name for entry in os.scandir(path.parent) if entry.is_file())
    except OSError:
        return f'There is no folder "{path.parent}".'
    return suggest(path.name, names, most=6) if names else "Its folder holds no files."


def _binary(file: str) -> InputError:
    return InputError(Problem("the file holds binary data, not text", _SAVE_AS_TEXT, file))


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by the zero bytes that pad plain characters."""
    head = data[:4096].rstrip(b"\x00")
    if b"\x00" not in head:
        return None
    share = [head[place::4].count(0) / max(1, len(head[place::4])) for place in range(4)]
    if min(share[:2]) > 0.5:
        return "utf-32-be"
    if min(share[2:]) > 0.5:
        return "utf-32-le"
    even, odd = share[0] + share[2], share[1] + share[3]
    if max(even, odd) > max(0.3, 5 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str, file: str) -> str:
    try:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            if data[error.start :].strip(b"\x00\x1a"):
                raise
            return data[: error.start].decode(encoding)  # a stray end-of-file byte
    except LookupError:
        fix = 'Use a name such as "utf-8", "utf-16", "cp1252" or "cp1251".'
        raise InputError(Problem(f'"{encoding}" is not a text encoding', fix, file)) from None
    except UnicodeError:
        raise InputError(
            Problem(f"the text is not valid {encoding}", _SAVE_AS_TEXT, file)
        ) from None


def _decode_narrow(data: bytes, file: str) -> tuple[str, str | None]:
    """The text, and its code page if that is a guess."""
    try:
        return data.decode("utf-8"), None
    except UnicodeDecodeError:
        pass
    if b"\x00" in data.rstrip(b"\x00\x1a\r\n"):
        raise _binary(file)
    # Only lines with bytes beyond ASCII tell code pages apart; the rest would drown them.
    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    telling = telling[:_SAMPLE_BYTES].rpartition(b"\n")[0] if telling[_SAMPLE_BYTES:] else telling
    # Legacy text is next to never valid UTF-8, so this is UTF-8 with a few bytes pasted in.
    mixed = telling.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(mixed))
    if sum(not letter.isascii() for letter in mixed) - strays > 2 * strays:
        mixed = data.decode("utf-8", errors="surrogateescape")
        text = _STRAY.sub(lambda s: bytes([ord(s[0]) - 0xDC00]).decode("cp1252", "replace"), mixed)
        return text, None
    western = telling.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return data.decode("cp1252", errors="replace"), None

    from charset_normalizer import from_bytes

    best = from_bytes(telling, cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "cp1252"
    if encoding in _EAST_ASIAN and _is_everyday_chinese(telling):
        encoding = "gb18030"
    # Numbers and keywords are the same in every code page, so a wrong guess only garbles names.
    return data.decode(encoding, errors="replace"), encoding


def _is_everyday_chinese(data: bytes) -> bool:
    """A short text fits several East Asian code pages, but has only common characters in one.

    GB 2312 has its common characters in rows B0 to D7. Korean has only Hangul up to row C8, and
    Japanese nearly always has kana, in rows A4 and A5.
    """
    rows = [pair[0] for pair in re.findall(rb"[\x80-\xff].?", data, re.DOTALL)]
    paired = not re.search(rb"[\x80-\xff]", re.sub(rb"[\xa1-\xfe]{2}", b"", data))
    common = all(0xB0 <= row <= 0xD7 or row in (0xA1, 0xA3) for row in rows)
    return paired and common and max(rows, default=0) > 0xC8
