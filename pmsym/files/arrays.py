"""Symbols as the rest of the package holds them: int8, with −1 where one is missing."""

import os
from typing import Any

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.files.running_text import read_running_text
from pmsym.files.text import Chunk
from pmsym.files.tokens import MINUS, MISSING, SERIES_HINT, check_count, code, number, resolve_signs

__all__ = ["MISSING", "as_symbols", "periodic_tail", "public_symbols"]

_LONGEST_PERIOD = 128


def as_symbols(symbols: Any, alphabet: int | None, source: str = "symbols") -> Integers:
    """The int8 codes of a string, list, array or Series of symbols, each below `alphabet`."""
    if isinstance(symbols, os.PathLike) or (isinstance(symbols, str) and _is_file(symbols)):
        raise ValueError(f"{symbols} is a file's name. Read it first, with pmsym.read_symbols.")
    if isinstance(symbols, str):
        codes = read_running_text([Chunk(symbols, 1, 1)], alphabet, source)
    else:
        codes = _codes(symbols, source)
    codes = resolve_signs(codes, source)
    if alphabet is not None and codes.max() >= alphabet:
        place = int((codes >= alphabet).argmax())
        raise ValueError(
            f"Symbol {place + 1} of {source} is {codes[place]}, outside the alphabet 0 to "
            f"{alphabet - 1}. Give the map or the partition that has that many cells. {SERIES_HINT}"
        )
    return codes


def _is_file(text: str) -> bool:
    return len(text) < 1000 and not text.isdigit() and os.path.isfile(text)


def _codes(symbols: Any, source: str) -> Integers:
    """The codes of one sequence of numbers or words, in which −1 is still `MINUS`."""
    if np.ma.isMaskedArray(symbols):
        symbols = np.where(np.ma.getmaskarray(symbols), np.nan, symbols.data)
    values = np.asarray(symbols)
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        got = f"shape {values.shape}" if values.ndim else f"type {type(symbols).__name__}"
        raise ValueError(f"{source} must be one sequence, but has {got}. Choose one row or column.")
    check_count(len(values), source)
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):
            codes = values.astype(np.int8)
        bad = ((codes != values) | (codes < -1) | (codes > 99)) & (values == values)
        codes[codes == -1] = MINUS
        codes[values != values] = MISSING
    else:
        words, places = np.unique(values.astype(str), return_inverse=True)
        word_codes = [code(str(word)) for word in words]
        codes = np.array([symbol or 0 for symbol in word_codes], dtype=np.int8)[places]
        bad = np.array([symbol is None for symbol in word_codes], dtype=bool)[places]
    if bad.any():
        value = str(values[bad.argmax()])
        cure = "Use 0/1, L/R, -1/+1 or true/false." if number(value) is None else SERIES_HINT
        raise ValueError(
            f"Entry {bad.argmax() + 1} of {source}, {value!r}, is not a symbol. {cure}"
        )
    return codes


def public_symbols(codes: Integers) -> Integers | Floats:
    """Symbols as users get them: int64, or floats with NaN if any is missing."""
    if codes.min() == MISSING:
        return np.where(codes == MISSING, np.nan, codes)
    return codes.astype(np.int64)


def periodic_tail(codes: Integers) -> tuple[int, int] | None:
    """The position at which the symbols settle on a cycle, and its period; None if they do not.

    The cycle must fill the last third of the sequence, and repeat for longer than chaos would
    by chance.
    """
    for period in range(1, _LONGEST_PERIOD + 1):
        length = max(len(codes) // 3, 4 * period, 20)
        if length + period > len(codes):
            break
        if (codes[-20:] == codes[-20 - period : -period]).all():
            breaks = np.flatnonzero(codes[period:] != codes[:-period])
            start = int(breaks[-1]) + 1 if len(breaks) else 0
            if len(codes) - start >= length + period:
                return start, period
    return None
