"""From a file to its text, however it was compressed or encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.formats import require_text

FilePath = str | os.PathLike[str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="backslashreplace"), error.end


_FALLBACK = "pyglmm.windows"
codecs.register_error(_FALLBACK, _as_windows)


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def _opened(path: FilePath) -> Iterator[IO[bytes]]:
    if re.fullmatch(r"\s*~[^/\\]+", str(path)) and not Path(path).exists():
        raise PyglmmError(f"{str(path)!r} is a formula, and a file is expected here. Give random terms as random=.")
    try:
        with Path(path).expanduser().open("rb") as file:
            yield _unpacked(file, path)
    except PyglmmError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise PyglmmError(f"Cannot read {str(path)!r}: {reason}. Check the path and the file.") from None


def _unpacked(file: Any, path: FilePath) -> Any:
    """What is inside a compressed file, or a zip archive of one file. A workbook is a zip too, and stays one."""
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if not start.startswith(b"PK\x03\x04") or not file.seekable():
        return file
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        file.seek(0)
        return file
    if len(names) != 1:
        raise PyglmmError(f"{str(path)!r} is a zip archive of {listing(names)}. Unzip it, and give one of those.")
    return archive.open(names[0])


def read_bytes(path: FilePath, most: int = -1) -> bytes:
    with _opened(path) as file:
        return file.read(most)


def read_start(path: FilePath) -> str:
    """The ASCII among a file's first characters, from which its format can be told."""
    return read_bytes(path, 10_000).decode("ascii", errors="ignore").replace("\0", "").lstrip()


def read_lines(path: FilePath) -> Iterator[str]:
    """Read the lines of a file one at a time, as it may be too large to hold."""
    require_text(start := read_bytes(path, 512), path)
    encoding = _encoding(start)
    with _opened(path) as file, io.TextIOWrapper(file, encoding or "utf-8", errors=_FALLBACK) as lines:
        yield from lines


def _encoding(content: bytes) -> str | None:
    """Give the encoding that the first bytes mark, if any."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 10 * content[:200].count(0) > len(content[:200]):
        return "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    return encoding


def decode(content: bytes, path: FilePath) -> str:
    """The text, with every line ending as a line feed."""
    require_text(content, path)
    encoding = _encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise PyglmmError(f"{str(path)!r} is not a text file, or is damaged. Save it again as UTF-8.") from None
        line = content.count(b"\n", 0, error.start) + 1
        warn(
            f"{str(path)!r} is not UTF-8 (line {line}), so those bytes were read as Windows-1252. Save it as UTF-8 to "
            "be sure of its letters."
        )
        text = content.decode(errors=_FALLBACK)
    if "\0" in (text := text.rstrip("\0")):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PyglmmError(f"{str(path)!r} is not text, or is damaged: line {line} has a NUL. Save it again as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
