"""From a file's bytes to chunks of text, a megabyte at a time."""

import codecs
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from pmsym.files.tokens import ERROR_CELL

_CHUNK = 1 << 20
#: Control characters that text does not hold. They are a tenth of all random bytes.
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_LONGEST_COMMENT = 10_000_000
#: A # that is no part of a cell such as #N/A or 1.#INF.
HASH = rf"(?!{ERROR_CELL})#(?<!1[.,]#)"
_COMMENT = re.compile(rf'(?i)"?{HASH}.*')
#: Where a long line may be cut, the safest first: a comma alone could be a decimal mark.
_BOUNDARIES = [
    re.compile(rf"(?s).*{joint}(?=[^\s,;|])") for joint in ("[;\t|] *", '", *', " ", ",")
]
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": " ", "\x1a": " ", "\x0c": " "}
_LOOKALIKES |= {"∞": "inf"}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}  # Full-width forms.
_LINE_ENDS = dict.fromkeys("\u2028\u2029\x85", "\n")


class Chunk(NamedTuple):
    """Some text, and the line and column at which it begins."""

    text: str
    line: int
    column: int

    def place(self, offset: int) -> str:
        """The line and column of the character at an offset in the text."""
        before = self.text.count("\n", 0, offset)
        column = offset - self.text.rfind("\n", 0, offset) if before else offset + self.column
        return f"line {self.line + before}, column {column}"


def encoding_of(head: bytes, name: str) -> str:
    """The encoding of a text that begins with `head`. Refuses what is not text."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.8 * len(high) and head.count(0) <= len(high):
            return encoding
    controls = len(head) - len(head.translate(None, _CONTROLS))
    if b"\0" in head or controls > 0.02 * len(head) or head.startswith((b"\x1f\x8b", b"%PDF")):
        raise ValueError(
            f"{name} is not text, raw 0x00/0x01 bytes, WAV, .xlsx, .mat, .npy or .npz. If it holds "
            'eight symbols to each byte, use --bits (in Python, read_symbols with bits="big"). If '
            "not, unpack it, or export CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < 1 << 20)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def chunks_of(stream: IO[str], name: str) -> Iterator[Chunk]:
    """Yield a text in chunks, cut at line ends or, if a line is longer, between two values."""
    line, column, rest = 1, 1, ""
    while text := rest + (more := stream.read(_CHUNK)):
        cut = len(text)
        if len(more) == _CHUNK and not (cut := text.rfind("\n") + 1):
            if comment := "#" in text and _COMMENT.search(text[:-8]):
                text += stream.readline(_LONGEST_COMMENT)
                if len(text) - comment.start() > _LONGEST_COMMENT:
                    raise ValueError(
                        f"{name}, line {line}: the comment is longer than 10 million characters, "
                        "the most that pmsym takes. Remove it, or check the file's line ends."
                    )
            cut = len(text) if comment else _cut_position(text)
        elif len(more) == _CHUNK and text.count('"', 0, cut) % 2:
            cut = text.rfind("\n", 0, text.rfind('"', 0, cut)) + 1 or cut  # Not in a quoted cell.
        text, rest = text[:cut], text[cut:]
        # A delimiter that ends a chunk is no cell, so an empty cell just before it is spelt out.
        tail = re.sub(r"([,;\t|] *)([,;\t|] *)\Z", r"\1?\2", text[-99:]) if rest else text[-99:]
        yield Chunk(plain(text[:-99] + tail), line, column)
        line += text.count("\n")
        column = len(text) - text.rfind("\n") if "\n" in text else column + len(text)


def _cut_position(text: str) -> int:
    """Where a value begins near the end of an unfinished line, before any comment."""
    end = text.find("#", -8) if "#" in text[-8:] else len(text)
    matches = (boundary.match(text, max(end - 4096, 0), end) for boundary in _BOUNDARIES)
    return next((match.end() for match in matches if match), len(text[:end].rstrip("+-")) or end)


def plain(text: str) -> str:
    """A text with ASCII for look-alike characters. Every symbol keeps its place."""
    if text.isascii() and "\x1a" not in text and "\x0c" not in text:
        return text
    return text.translate(str.maketrans(_LOOKALIKES | _LINE_ENDS))


def clean(text: str) -> str:
    """Running text made `plain`, and without its comments, which any # begins."""
    return _COMMENT.sub(" ", plain(text)) if "#" in text else plain(text)
