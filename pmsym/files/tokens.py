"""The ways in which people spell a symbol."""

import functools
import math

import numpy as np

from pmsym._common import Integers

MISSING = -1
#: The code of a written −1, until the whole sequence shows that it stands for 0.
MINUS = -2
MOST_SYMBOLS = 10_000_000

#: What a spreadsheet writes in a cell that has no value.
SHEET_ERRORS = ("#n/a", "#nv", "#div/0!", "#num!", "#value!", "#ref!", "#name?", "#null!")
_ABSENT = {"", "?", "na", "n/a", "nan", "<na>", "none", "null", *SHEET_ERRORS}
_WORDS = {"l": 0, "r": 1, "false": 0, "true": 1}
SERIES_HINT = "For a measured signal, use --series (in Python, pmsym.symbolize)."


def number(token: str) -> float | None:
    """Return a number with a decimal point or comma; NaN if it is missing, None if it is text.

    Examples
    --------
    >>> number("0,5"), number("NA"), number("volt")
    (0.5, nan, None)
    """
    token = token.strip(" '\"")
    if token.lower() in _ABSENT:
        return math.nan
    try:
        return None if "_" in token else float(token.replace(",", ".", 1))
    except ValueError:
        return None


@functools.lru_cache(maxsize=1024)
def code(token: str) -> int | None:
    """Return the code of one symbol, or None if the token is not one.

    Examples
    --------
    >>> code("R"), code("?"), code("0.5")
    (1, -1, None)
    """
    word = token.strip(" '\"").lower()
    if word in _WORDS:
        return _WORDS[word]
    value = number(word)
    if value is None or math.isnan(value):
        return None if value is None else MISSING
    if value == -1:
        return MINUS
    return int(value) if value.is_integer() and 0 <= value < 100 else None


def check_count(count: int, source: str) -> None:
    """Refuse more symbols than pmsym serves; return nothing otherwise.

    Examples
    --------
    >>> check_count(1000, "symbols")
    """
    if count > MOST_SYMBOLS:
        raise ValueError(
            f"{source} holds more than 10 million values, the most that pmsym takes. Keep the "
            "first 10 million: they already fix theta about as finely as float64 can."
        )


def settle(codes: Integers, source: str) -> Integers:
    """Return −1/+1 as 0/1, and refuse a sequence that has no symbols or mixes the two.

    Examples
    --------
    >>> settle(np.int8([MINUS, 1]), "symbols")
    array([0, 1], dtype=int8)
    """
    if not len(codes) or (codes == MISSING).all():
        state = "holds only missing symbols" if len(codes) else "is empty: it holds no symbols"
        raise ValueError(f"{source} {state}. Give a sequence such as 0110…")
    minus = codes == MINUS
    if minus.any():
        if (other := (codes == 0) | (codes > 1)).any():
            raise ValueError(
                f"{source} has both -1 (symbol {minus.argmax() + 1}) and {codes[other.argmax()]} "
                f"(symbol {other.argmax() + 1}). Use 0/1 or -1/+1, and ? or NaN for a missing one."
            )
        return np.where(minus, np.int8(0), codes)
    return codes
