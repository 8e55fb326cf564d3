"""Symbols as running text: run together or set apart, over any number of lines."""

import re
from collections.abc import Iterable

import numpy as np

from pmsym._common import Integers
from pmsym.files.text import Chunk, clean
from pmsym.files.tokens import MISSING, SERIES_HINT, check_count, code, number

RUN = re.compile(r"[0-9LRlr?]+")
_TOKEN = re.compile(r"[^\s,;|\"'\[\]]+")
# An empty cell: nothing between two delimiters that more symbols follow, or between quotes.
_EMPTY = re.compile(r"(?m)(?<=[,;\t]) *(?=[,;\t][ ,;\t]*[^\s,;])|^(?=[,;][ ,;]*[^\s,;])|\"\"")
# 1,0;0,0 holds two symbols if some other mark parts them, and every comma is such a one.
_DECIMAL_COMMA = re.compile(r"(?<=\d),0+(?=[;\t \"]|$)", re.M)
_BARE_COMMA = re.compile(r"(?<![\"]),(?!0+(?:[;\t \"]|$))|^[^;\t \"\n]*$(?<=,0)", re.M)
_BETWEEN = b" \t\r\n,;|\"'[]"
_STRAY = 127
_BYTE_CODES = np.full(256, _STRAY, dtype=np.int8)
_BYTE_CODES[list(b"0123456789LRlr?")] = [*range(10), 0, 1, 0, 1, MISSING]


def read_running_text(chunks: Iterable[Chunk], alphabet: int | None, source: str) -> Integers:
    """The codes of the symbols in a text. Refuses the first stray one by its place.

    With no `alphabet`, digits above 1 pass only if the first chunk has enough of them to rule
    out a slip of the finger.
    """
    parts: list[Integers] = [np.empty(0, dtype=np.int8)]
    count = 0
    for chunk in chunks:
        chunk = chunk._replace(text=clean(chunk.text))
        codes = _codes(chunk.text, runs=(alphabet or 2) <= 10)
        if alphabet is None and len(codes):
            alphabet = 10 if ((codes > 1) & (codes < 10)).sum() >= 5 + len(codes) // 100 else 2
        if len(codes) and codes.max() >= (alphabet or 2):
            raise ValueError(_first_stray_message(chunk, alphabet or 2, source))
        count += len(codes)
        check_count(count, source)
        parts.append(codes)
    return np.concatenate(parts)


def is_prose(line: str) -> bool:
    """Whether a line is a title or a heading, and not symbols with a slip among them."""
    words = [w for w in re.split(r"[\s,;|\"'\[\]]+", line) if number(w) is None and code(w) is None]
    if re.fullmatch(r"\s*\*{4,}\s*", line):
        return True
    letters = sum(c.isalpha() and c not in "LRlr" for word in words for c in word)
    if re.search(r"[01LRlr]{12}", line) or not words:
        return False
    digits = sum(c.isdigit() for c in line)
    named = line.strip(" \"',;\t")[:1].isalpha() and digits <= letters and len(line) < 12
    titled = any(re.fullmatch(r"[^\W\d]{3,}:?", word) and word.strip("LRlr") for word in words[:1])
    titled &= line.strip(' "')[:1].isalpha() and not re.search(r"([01][\s,;]+){6}", line)
    return (
        titled
        or bool(letters and named)
        or letters >= max(3, digits / 4)
        or not line.strip("-=_* ")
    )


def _codes(text: str, runs: bool) -> Integers:
    """The codes of a text, with `_STRAY` for what is no symbol. With `runs`, 0110 is four."""
    if ",0" in text and _DECIMAL_COMMA.search(text) and not _BARE_COMMA.search(text):
        text = _DECIMAL_COMMA.sub("", text)
    tight = text.replace(" ", "")
    if any(mark in tight for mark in (",,", ";;", "\t\t", '""', "\n,", "\n;")):
        text = _EMPTY.sub(" ? ", text)
    packed = text.encode("ascii", "replace").translate(None, _BETWEEN)
    codes = _BYTE_CODES[np.frombuffer(packed, dtype=np.uint8)]
    if runs and not (codes == _STRAY).any():
        return codes
    tokens = _TOKEN.findall(text)
    spelt = {token: _token_codes(token, runs) for token in set(tokens)}
    return np.frombuffer(b"".join(map(spelt.__getitem__, tokens)), dtype=np.int8)


def _token_codes(token: str, runs: bool) -> bytes:
    if runs and RUN.fullmatch(token):
        return _BYTE_CODES[np.frombuffer(token.encode(), dtype=np.uint8)].tobytes()
    if runs and re.fullmatch(r"([+-]1)+", token):
        return b"".join(_token_codes(sign + "1", False) for sign in token[::2])
    symbol = code(token)
    return np.int8(_STRAY if symbol is None else symbol).tobytes()


def _first_stray_message(chunk: Chunk, alphabet: int, source: str) -> str:
    for match in _TOKEN.finditer(chunk.text):
        token, offset = match.group(), match.start()
        if np.frombuffer(_token_codes(token, alphabet <= 10), dtype=np.int8).max() < alphabet:
            continue
        measured = number(token) is not None and len(token) > 1 and len(token.strip("01")) > 0
        if not (measured and len(token) < 26 and not token.isdigit()) and alphabet <= 10:
            fine = f"[0-{alphabet - 1}LRlr?]*"
            within = len(re.match(fine, token).group())  # type: ignore[union-attr]
            token, offset = token[within], offset + within
        return stray_message(source, chunk.place(offset), token, alphabet)
    return f"{source} holds something that is not a symbol."


def stray_message(source: str, place: str, token: str, alphabet: int) -> str:
    """The message that refuses a token which is not a symbol, with its likely cure."""
    if token.isdigit():
        cure = (
            f"is outside the alphabet 0 to {alphabet - 1}. Correct it, or give the map or the "
            f"cuts that have more symbols. {SERIES_HINT}"
        )
    elif number(token) is not None:
        cure = f"is a real value, not a symbol. {SERIES_HINT}"
    else:
        cure = "is not a symbol. Use 0/1, L/R, -1/+1 or true/false, and ? for a missing one."
    return f"{source}, {place}: {token[:30]!r} {cure}"
