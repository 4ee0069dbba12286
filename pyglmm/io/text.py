"""From a file to its text, however it was compressed or encoded."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from pyglmm.errors import PyglmmError, warn

FilePath = str | os.PathLike[str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def read_bytes(path: FilePath) -> bytes:
    if re.fullmatch(r"\s*~[^/\\]+", str(path)) and not Path(path).exists():
        raise PyglmmError(f"{str(path)!r} is a formula, and a file is expected here. Give random terms as random=.")
    try:
        content = Path(path).expanduser().read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise PyglmmError(f"Cannot read {str(path)!r}: {reason}. Check the path and the file.") from None


def decode(content: bytes, path: FilePath) -> str:
    """The text, with every line ending as a line feed."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise PyglmmError(f"{str(path)!r} is not a text file, or is damaged. Save it again as UTF-8.") from None
        line = content.count(b"\n", 0, error.start) + 1
        warn(f"{str(path)!r} is not UTF-8 (line {line}), so it was read as Windows-1252. Save it as UTF-8 to be sure.")
        text = content.decode("cp1252", errors="backslashreplace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
