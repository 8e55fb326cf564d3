"""From a file's bytes to chunks of clean text, a megabyte at a time."""

import codecs
import contextlib
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pmsym.files.tokens import MOST_SYMBOLS, SHEET_ERRORS, check_count

_CHUNK = 1 << 20
_COMMENT = re.compile(f'(?i)"?(?!(?:{"|".join(map(re.escape, SHEET_ERRORS))})(?![a-z]))#.*')
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\ufeff": " ", "\x1a": " ", "\x0c": " "}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}  # Full-width forms.
_LINE_ENDS = dict.fromkeys("\u2028\u2029\x85", "\n")

Source = str | os.PathLike[str] | BinaryIO


class Chunk(NamedTuple):
    """Some text, and the line and column at which it begins."""

    text: str
    line: int
    column: int
    #: The comment just above the first line of the text, which may name its columns.
    heading: str = ""

    def place(self, offset: int) -> str:
        """Say where a character stands in the file."""
        before = self.text.count("\n", 0, offset)
        column = offset - self.text.rfind("\n", 0, offset) if before else offset + self.column
        return f"line {self.line + before}, column {column}"


class _Rejoined(io.RawIOBase):
    """A stream whose head has been read already. A pipe cannot seek back to it."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


@contextlib.contextmanager
def opened(source: Source) -> Iterator[tuple[str, np.ndarray | Iterator[Chunk]]]:
    """Give the source's name, and its array if it is binary or else its chunks of text."""
    with contextlib.ExitStack() as stack:
        if not isinstance(source, str | os.PathLike):
            name, file = str(getattr(source, "name", "The file")), source
        elif source == "-":
            name, file = "Standard input", sys.stdin.buffer
        else:
            name = os.fspath(source)
            try:
                file = stack.enter_context(open(source, "rb"))
            except OSError as error:
                raise ValueError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        head = file.read(_CHUNK)
        if isinstance(head, str):
            raise ValueError(f"{name} is open as text. Give its path, or open it with 'rb'.")
        stream = io.BufferedReader(_Rejoined(head, file))
        if head.startswith(b"\x93NUMPY"):
            yield name, _read_npy(stream, name)
        elif head and max(head) < 9:
            yield name, _read_bytes(stream, name)
        else:
            yield name, _chunks(io.TextIOWrapper(stream, _encoding(head, name), errors="replace"))


def _read_bytes(stream: BinaryIO, name: str) -> np.ndarray:
    data = np.frombuffer(stream.read(MOST_SYMBOLS + 1), dtype=np.uint8)
    for width in (8, 4, 2):
        used = np.array([data[k::width].any() for k in range(width)])
        if (
            len(data) >= 64
            and used[0]
            and not used[1:].any()
            and (width > 2 or not data[::2].all())
        ):
            raise ValueError(
                f"{name} seems to hold raw integers of {width} bytes. Save one byte a symbol "
                "(astype('uint8')), or use np.save."
            )
    return data


def _read_npy(stream: BinaryIO, name: str) -> np.ndarray:
    npy = np.lib.format
    try:
        first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = header(stream)
    except ValueError:
        raise ValueError(f"{name} is a damaged .npy file. Save it again.") from None
    check_count(max(shape, default=1), name)
    size = int(np.prod(shape)) * dtype.itemsize
    if dtype.kind not in "biufU" or size > 1 << 31 or len(data := stream.read(size)) < size:
        raise ValueError(
            f"{name} is cut short or holds no plain array. Save one column of numbers."
        )
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _encoding(head: bytes, name: str) -> str:
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{name} is a workbook or an archive. Save the sheet as CSV, and give that."
        )
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.8 * len(high) and head.count(0) <= len(high):
            return encoding
    if b"\0" in head or head.startswith((b"\x1f\x8b", b"%PDF")):
        raise ValueError(
            f"{name} is not text, raw 0x00/0x01 bytes or .npy. Unpack it, or export CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < _CHUNK)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _chunks(stream: io.TextIOWrapper) -> Iterator[Chunk]:
    """Cut the text at line ends, or between two symbols if a line is longer than a chunk."""
    line, column, rest = 1, 1, ""
    while text := rest + (more := stream.read(_CHUNK)):
        if "#" in text[text.rfind("\n") + 1 :]:
            text += stream.readline()
        cut = len(text)
        if len(more) == _CHUNK:
            cut = text.rfind("\n") + 1 or max(0, *map(text.rfind, " ,;\t")) or cut
        text, rest = text[:cut], text[cut:]
        comments = re.match(r"(?:\s*#([^\n]*)\n)*", text[:20_000])
        yield Chunk(clean(text), line, column, (comments and comments.group(1)) or "")
        line += text.count("\n")
        column = len(text) - text.rfind("\n") if "\n" in text else column + len(text)


def clean(text: str) -> str:
    """Drop comments, and replace look-alike characters. Every symbol keeps its place."""
    if not text.isascii() or "\x1a" in text or "\x0c" in text:
        text = text.translate(str.maketrans(_LOOKALIKES | _LINE_ENDS))
    return _COMMENT.sub(" ", text) if "#" in text else text
