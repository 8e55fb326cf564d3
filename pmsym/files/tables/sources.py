"""Opening a file, and telling its format by its first bytes."""

import contextlib
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, BinaryIO, cast

import numpy as np

from pmsym.files.missing import MissingCodes
from pmsym.files.tables import binary, matlab
from pmsym.files.tables.base import Table
from pmsym.files.tables.delimited import text_table
from pmsym.files.tables.variables import array_table
from pmsym.files.tables.workbook import sheet_table
from pmsym.files.text import chunks_of, encoding_of
from pmsym.files.tokens import MOST_SYMBOLS

Source = str | os.PathLike[str] | BinaryIO
#: A file's table, and the column to look for in it.
Content = tuple[Table, str | None]
_HEAD = 1 << 20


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
def opened(source: Source, column: str | None, missing: MissingCodes) -> Iterator[Content]:
    """Open a path, a binary file or "-", and yield its `Content`."""
    with _binary_stream(source) as (name, head, file):
        stream = io.BufferedReader(_Rejoined(head, file))
        if head.startswith(b"\x93NUMPY"):
            yield array_table(binary.read_npy(stream, name), name), column
        elif head and max(head) < 9:
            yield array_table(binary.read_raw(stream, name), name), column
        elif form := _container(head, name):
            yield _unpacked(form, _seekable(file, head, name), name, column, missing)
        else:
            text = io.TextIOWrapper(stream, encoding_of(head, name), errors="replace")
            yield text_table(chunks_of(text, name), name, missing), column


def rereadable(source: Source) -> Callable[[], Source]:
    """A function that gives the source from its start each time. A stream is held in memory."""
    if isinstance(source, str | os.PathLike) and source != "-":
        return lambda: source
    with _binary_stream(source) as (name, head, file):
        content = _seekable(file, head, name).read()

    def again() -> Source:
        stream = io.BytesIO(content)
        stream.name = name
        return stream

    return again


def bit_table(source: Source, order: str, count: int | None) -> Table:
    """A file's bits as one column, or the first `count` of them.

    `order` is "big" if each byte begins with its most significant bit, and else "little".
    """
    if order not in ("big", "little"):
        raise ValueError(f'bits must be "big" or "little", not {order!r}.')
    with _binary_stream(source) as (name, head, file):
        stream = io.BufferedReader(_Rejoined(head, file))
        data = stream.read(min(count or MOST_SYMBOLS, MOST_SYMBOLS) // 8 + 1)
    if not data:
        raise ValueError(f"{name} is empty: it holds no bits.")
    # Among packed bits, 32 bytes are all printable by chance less than once in 10^13 times.
    is_text = len(data) >= 32 and re.fullmatch(rb"[\t\n\r -~]*|[\0\1]*", data)
    if is_text or data.startswith(b"\x93NUMPY") or _container(data, name):
        warnings.warn(
            f"{name} is unpacked into bits, though pmsym knows its format. Unless it holds eight "
            "symbols to each byte, leave out --bits (bits=).",
            stacklevel=2,
        )
    bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder=cast(Any, order))
    return array_table({"": bits[:count]}, name)


@contextlib.contextmanager
def _binary_stream(source: Source) -> Iterator[tuple[str, bytes, BinaryIO]]:
    """Yield a source's name for messages, its first bytes, and the stream of the rest."""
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
        head = file.read(_HEAD)
        if isinstance(head, str):
            raise ValueError(f"{name} is open as text. Give its path, or open it with 'rb'.")
        yield name, head, file


def _container(head: bytes, name: str) -> str | None:
    """What to call a format that needs a file which can seek, if `head` begins one."""
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0")):
        return "workbook or archive"
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:12] == b"WAVE":
        return "WAV file"
    if re.match(rb"([#%].*\n)?[#%] name: \S+\s+[#%] type: ", head):
        return "file of Octave's"
    # Version 4, which some oscilloscopes write, has no signature.
    signed = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
    if signed or (name.lower().endswith(".mat") and b"\0\0" in head[:4]):
        return "MATLAB file"
    return None


def _seekable(file: BinaryIO, head: bytes, name: str) -> IO[bytes]:
    """The file from its start, copied into memory if it is a pipe."""
    if getattr(file, "seekable", bool)() and file.tell() == len(head):
        file.seek(0)
        return file
    held = io.BytesIO()
    while head:
        binary.check_size(held.tell() + held.write(head), name)
        head = file.read(_HEAD)
    held.seek(0)
    return held


def _unpacked(
    form: str, file: IO[bytes], name: str, column: str | None, missing: MissingCodes
) -> Content:
    try:
        if form == "WAV file":
            samples, rate = binary.read_sound(file, name)
            return array_table({"": samples}, name, rate), column
        if form in ("MATLAB file", "file of Octave's"):
            read = matlab.read_mat if form == "MATLAB file" else matlab.read_octave
            return array_table(read(file, name), name), column
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                binary.check_size(sum(member.file_size for member in archive.infolist()), name)
                if all(member.endswith(".npy") for member in archive.namelist()):
                    return array_table(binary.read_npz(archive, name), name), column
        file.seek(0)
        return sheet_table(file, name, column, missing)
    except ImportError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        if isinstance(error, ValueError) and str(error).startswith(name):
            raise
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(
            f"{name} is not a {form} that can be read ({cause}). Save it again, or save the "
            "data as CSV."
        ) from error
