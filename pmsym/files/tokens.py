"""The ways in which people spell a symbol, a number or a missing value."""

import functools
import math
import re

import numpy as np

from pmsym._common import Integers

MISSING = -1
#: The code of a written −1, until the whole sequence shows that it stands for 0.
MINUS = -2
MOST_SYMBOLS = 10_000_000

#: What a spreadsheet, or Microsoft's C library, writes for a cell that has no value.
ERROR_CELL = (
    r"#(?:n/[ad]|nv|nb|name\?|getting_data|¡?[^\W\d][\w/]*!|¿\w+\?)(?![a-z])"
    r"|[+-]?1[.,]#(?:[qs]nan|ind)\d*"
)
# Hashes or stars fill a field that a number overflowed. More stars than that are a ruled line.
_ERROR_CELL = re.compile(rf"{ERROR_CELL}|#{{2,}}|\*{{1,10}}|err:\d+|-?nan\(\w*\)")
_ABSENT = {"", "?", "na", "n/a", "nan", "<na>", "none", "null"}
#: A mark that follows a provisional, estimated or revised value: 89.4*, 89.4 p or 89.4 (e).
FLAG = re.compile(r"\*\*?|[†‡]|[pebr]{1,2}|[PER]|(?i:prov(isional|\.)?|\([a-z]\)|\[[a-z]\])")
# An e that touches the digits is no flag, since it may be an exponent that was cut short.
_FLAGGED = re.compile(rf"(?<=\d)(?: +|(?![eEb]))(?:{FLAG.pattern})$")
_WORDS = {"l": 0, "r": 1, "false": 0, "true": 1}
SERIES_HINT = "For a measured signal, use --series (in Python, pmsym.symbolize)."


def number(token: str) -> float | None:
    """The value of a number with a decimal point or comma; NaN if it is missing, None if text."""
    token = token.strip(" '\"")
    if token.lower() in _ABSENT:
        return math.nan
    try:
        return None if "_" in token else float(token.replace(",", ".", 1))
    except ValueError:
        if re.fullmatch(r"[+-]?1[.,]#inf\d*", token.lower()):
            return math.inf
        if (bare := without_flag(token)) != token:
            return number(bare)
        return math.nan if _ERROR_CELL.fullmatch(token.lower()) else None


def without_flag(cell: str) -> str:
    """A cell without the `FLAG` that follows its digits, if it has one."""
    return _FLAGGED.sub("", cell)


@functools.lru_cache(maxsize=1024)
def code(token: str) -> int | None:
    """The code of one symbol, or None if the token is not one."""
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
    """Refuse more symbols than pmsym serves."""
    if count > MOST_SYMBOLS:
        raise ValueError(
            f"{source} holds more than 10 million values, the most that pmsym takes. Keep the "
            "first 10 million: they already fix theta about as finely as float64 can."
        )


def resolve_signs(codes: Integers, source: str) -> Integers:
    """Recode −1/+1 as 0/1. Refuses a sequence that has no symbols, or has both −1 and 0."""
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
