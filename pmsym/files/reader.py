"""Reading series and symbols from files as people and instruments save them."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.arrays import public_symbols
from pmsym.files.missing import MissingCodes
from pmsym.files.names import split_delay
from pmsym.files.series import choice, sequences
from pmsym.files.series.assembly import Extracted, Request, checked_values, series_of
from pmsym.files.series.indexes import as_series
from pmsym.files.tables.base import Table
from pmsym.files.tables.sources import Source, bit_table, opened, rereadable
from pmsym.files.tokens import code


def read(
    source: Source,
    column: str | int | Sequence[str | int] | None = None,
    *,
    time: Any = None,
    by: Any = None,
    missing: Any = None,
) -> Any:
    r"""Read a series with its clock, or several, from text, a workbook, WAV, NumPy or MATLAB.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        The values, by name or else by number from 1. It may be left out where only one column
        could be meant. A list reads several variables.
    time
        The clock: a column, or a list such as ``["year", "month"]``. The rows are sorted by it. By
        default pmsym finds it, and refuses rows that are out of order.
    by
        The column, or a list of them, that tells several series apart.
    missing
        A code that marks a missing value, such as -1 or "n.d.", or a list of them.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        The values on their regular clock, with NaN for each gap; L and R are 0 and 1. A list of
        columns gives a DataFrame. With `by`, a dict of those under each group's value, which
        `pmsym.estimate_many` fits apart and `pmsym.estimate` pools.

    Examples
    --------
    >>> import io
    >>> census = b"site,year,count\nA,1980,353\nB,1980,7\nA,1981,8\nB,1981,90\nA,1982,111\n"
    >>> read(io.BytesIO(census), by="site")["A"].to_dict()
    {1980: 353.0, 1981: 8.0, 1982: 111.0}
    """
    if isinstance(column, list | tuple):
        groups: dict[Any, Any] = read_columns(source, column, [], time, by, missing)
    else:
        _, groups = read_all(source, column, time, by, missing=missing)
    return groups[None] if by is None else groups


def read_symbols(
    source: Source,
    column: str | int | None = None,
    alphabet: int | None = None,
    *,
    missing: Any = None,
    bits: str | None = None,
) -> Integers | Floats:
    r"""Read b_1, …, b_n from text, a table, a workbook, raw bytes, or NumPy's or MATLAB's files.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        In a table, the column's name or else its number from 1. It may be left out where only one
        column holds symbols.
    alphabet
        The number of different symbols. By default two, or up to ten if the file has many
        digits above 1.
    missing
        A code that marks a missing symbol, such as 9 or "x", or a list of them.
    bits
        Unpack each byte of the file into eight symbols: "big" begins with the most significant
        bit, and "little" with the least.

    Returns
    -------
    ndarray
        Integers from 0; or floats, with NaN for each missing symbol and for each step that a
        regular index skips.

    Examples
    --------
    >>> import io
    >>> read_symbols(io.BytesIO(b"step,state\n1,R\n2,L\n3,R\n"))
    array([1, 0, 1])
    >>> read_symbols(io.BytesIO(bytes([0b11010000])), bits="big")
    array([1, 1, 0, 1, 0, 0, 0, 0])
    """
    request = _request(column, missing, symbols=True, alphabet=alphabet)
    _, groups = _extract(source, request, bits)
    return public_symbols(groups[None].values)


def read_series(source: Source, column: str | int | None = None, *, missing: Any = None) -> Floats:
    r"""Read measured values or counts from text, a table, a workbook, WAV, NumPy or MATLAB.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        The column's name or else its number from 1; in a binary file, the array's name or the
        channel's number. It may be left out where only one could be meant.
    missing
        A code that marks a missing value, such as -1 or "n.d.", or a list of them.

    Returns
    -------
    ndarray
        Floats, with NaN for each missing value. An overload value, and a step that a regular
        index skips, are missing too and bring a warning.

    Examples
    --------
    >>> import io
    >>> export = b"Points,3\nTime (s),CH1 (V),CH2 (V)\n0,0.8,0.1\n1,0.2,0.7\n2,0.9,0.3\n"
    >>> read_series(io.BytesIO(export), "CH2")
    array([0.1, 0.7, 0.3])
    """
    _, groups = _extract(source, _request(column, missing, symbols=False))
    return groups[None].values


def read_all(
    source: Source,
    column: Any,
    time: Any,
    by: Any,
    symbols: bool | None = None,
    alphabet: int | None = None,
    *,
    missing: Any = None,
    bits: str | None = None,
    head: int | None = None,
) -> tuple[Table, dict[Any, pd.Series]]:
    """A file's table, and its series by group or else under None.

    `symbols` says whether the values are symbols, and None leaves that to the file. Each series is
    cut to its first `head` steps.
    """
    request = _request(column, missing, time=time, by=by, symbols=symbols, alphabet=alphabet)
    table, groups = _extract(source, request, bits, head)
    return table, {key: _as_pandas(series) for key, series in groups.items()}


def read_columns(
    source: Source,
    columns: Sequence[Any],
    covariates: Sequence[str],
    time: Any,
    by: Any,
    missing: Any = None,
    head: int | None = None,
) -> dict[Any, pd.DataFrame]:
    """A DataFrame for each group, of its `columns` and then the covariates under the names given.

    Rows that have a covariate and no datum are kept, since those at the end are the covariate's
    future. The rows after the first `head` become such rows. A name's delay, as in rain:1, is
    dropped.
    """
    if not columns:
        raise ValueError("The list of columns is empty. Name at least one.")
    named = [*map(str, columns), *covariates, *(split_delay(name)[0] for name in covariates)]
    together = [name.rpartition("!")[2].strip() for name in named]
    request = _request(None, missing, time=time, by=by, symbols=False, together=together)
    again = rereadable(source)

    @functools.cache
    def extracted(name: Any, option: str) -> tuple[Table, dict[Any, pd.Series]]:
        asked = request._replace(column=None if name is None else str(name), option=option)
        table, groups = _extract(again(), asked)
        return table, {key: _as_pandas(series) for key, series in groups.items()}

    option = "columns" if len(columns) > 1 else "column"
    table, firsts = extracted(columns[0], option)
    headings = [str(column.name) for column in table.columns]
    sources = dict.fromkeys(
        name if name in headings else split_delay(name)[0] for name in covariates
    )
    frames = {}
    for key, first in firsts.items():
        frames[key] = frame = pd.DataFrame(index=first.index)
        frame.attrs = first.attrs
        for asked in columns:
            series = _beside(frame, extracted(asked, option)[1].get(key), asked)
            name = series.name or (f"column {asked}" if len(columns) > 1 else "value")
            frame[name] = series.where(np.arange(len(series)) < (head or len(series)))
        for name in sources:
            if name == frame.index.name:  # The clock itself stands for a trend.
                frame[name] = range(len(frame))
            else:
                frame[name] = _beside(frame, extracted(name, "covariate")[1].get(key), name)
    return {key: x if covariates else x.iloc[:head] for key, x in frames.items()}


def _beside(frame: pd.DataFrame, series: pd.Series | None, asked: Any) -> pd.Series:
    """A further column of a frame, or a refusal if it is on another clock or is there already."""
    if series is None or not series.index.equals(frame.index):
        raise ValueError(
            f"The column {asked!r} is not on the clock of the series. Name that with --time "
            "(time=), and give each row a cell for it, even an empty one."
        )
    if series.name in frame:
        raise ValueError(
            f"{asked!r} is the series itself, or is named twice. Name each column once."
        )
    return series


def _request(column: Any, missing: Any, **fields: Any) -> Request:
    name = None if column is None else str(column)
    return Request(name, missing=MissingCodes.of(missing), **fields)


def _as_pandas(series: Extracted) -> pd.Series:
    values = public_symbols(series.values) if series.values.dtype.kind == "i" else series.values
    return as_series(values, series.name, series.placed)


def _extract(
    source: Source, request: Request, bits: str | None = None, head: int | None = None
) -> tuple[Table, dict[Any, Extracted]]:
    if bits is not None:
        table = bit_table(source, bits, head)
        return table, _series_in(table, request)
    with opened(source, request.column, request.missing) as (table, column):
        groups = _series_in(table, request._replace(column=column))
    if head:
        groups = {key: series.head(head) for key, series in groups.items()}
    return table, groups


def _series_in(table: Table, request: Request) -> dict[Any, Extracted]:
    """The series of a table's columns, or the one sequence that runs on from line to line."""
    symbols = request.symbols
    if symbols is None:
        symbols = sequences.spells_symbols(table, [])
        if symbols and not table.labels:  # The groups may be labelled L and R, or 007.
            symbols = sequences.spells_symbols(table, choice.named(table, request.by, "by"))
    cells = (cell for column in table.columns for cell in column.head)
    if not symbols and not any(code(cell) is not None or re.search(r"\d", cell) for cell in cells):
        raise ValueError(f"{table.source} is empty: it holds no values. Give a column of numbers.")
    body, named = table.body, request.column is not None
    tabular = request.time is not None or request.by is not None
    if not body or tabular or not sequences.is_one_sequence(table, body, symbols, named):
        return series_of(table, request._replace(symbols=symbols))
    if named:  # This refuses a name that the file does not have.
        choice.value_column(table, request.column, [], symbols, request.option)
    name = table.columns[0].name if len(table.columns) == 1 else ""
    if symbols:
        codes = sequences.read_codes(table, body, request.alphabet, request.missing)
        return {None: Extracted(name, codes)}
    values = sequences.read_values(table, body, request.missing)
    values = checked_values(values, table, lambda k: f"{table.source}, value {k + 1}", True)
    return {None: Extracted(name, values)}
