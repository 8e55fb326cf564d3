"""Parting a table's rows into groups by their labels."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Booleans, Integers
from pmsym.files.series.axes import as_texts


def rows_by_group(
    labels: list[np.ndarray], empty: Booleans, where: Callable[[int], str]
) -> dict[Any, Integers]:
    """The rows of each group, under its label: an integer if all of its column's are, else text.

    `labels` has an array for each grouping column, and the key is a tuple if there are several.
    With none, all rows go under None. A row that is `empty` of values needs no label.
    """
    if not labels:
        return {None: np.arange(len(empty))}
    frame = pd.DataFrame({k: as_texts(cells) for k, cells in enumerate(labels)})
    unlabelled = (frame == "").any(axis=1)
    if (orphans := unlabelled & ~empty).any():
        raise ValueError(f"{where(orphans.idxmax())} has a value, and no group. Fill it in.")
    frame = frame[~unlabelled]
    for k in frame:
        _warn_of_near_duplicates(frame[k].drop_duplicates().items(), where)
        if frame[k].str.fullmatch(r"-?(0|[1-9]\d{0,15})").all():
            frame[k] = frame[k].astype(np.int64)
    groups = frame.groupby(list(frame), sort=False)
    return {_key(key): group.index.to_numpy() for key, group in groups}


def _key(labels: tuple) -> Any:
    plain = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
    return plain if len(plain) > 1 else plain[0]


def _warn_of_near_duplicates(
    labels: Iterable[tuple[int, str]], where: Callable[[int], str]
) -> None:
    """Warn of labels that seem to be spellings of one. Each comes with its first row."""
    spellings: dict[str, str] = {}
    for row, label in labels:
        folded = re.sub(r"[\s\u00ad\u200b-\u200d]", "", unicodedata.normalize("NFKC", label))
        earlier = spellings.setdefault(folded.casefold().rstrip("."), label)
        if earlier == label:
            continue
        # Two forms of one accented letter look alike unless they are escaped.
        look_alike = unicodedata.normalize("NFC", earlier) == unicodedata.normalize("NFC", label)
        spell = ascii if look_alike else repr
        warnings.warn(
            f"{where(row)}: the labels {spell(label)} and {spell(earlier)} differ only in case, "
            "spacing, a final full stop or Unicode form, and are read as two series. If they are "
            "one, spell them alike.",
            stacklevel=2,
        )
