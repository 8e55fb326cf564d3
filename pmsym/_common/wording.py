"""Small parts of the sentences in messages and reports."""

from collections.abc import Sequence


def in_words(items: Sequence[str], conjunction: str = "and") -> str:
    """Some items as a sentence lists them: "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
