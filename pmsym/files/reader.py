"""Reading series and symbols from files as people and instruments save them."""

import functools
import re
from typing import Any

import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.arrays import public_symbols
from pmsym.files.series import sequences
from pmsym.files.series.assembly import Extracted, Request, checked_values, series_of
from pmsym.files.series.choice import value_column
from pmsym.files.series.indexes import as_series
from pmsym.files.tables.base import Table
from pmsym.files.tables.sources import Source, opened
from pmsym.files.tokens import code


def read(
    source: Source, column: str | int | None = None, *, time: Any = None, by: Any = None
) -> Any:
    r"""Read a series with its clock, or several, from text, a workbook, WAV, NumPy or MATLAB.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        The values, by name or else by number from 1. It may be left out where only one column
        could be meant.
    time
        The clock: a column, or a list such as ``["year", "month"]``. The rows are sorted by it. By
        default pmsym finds it, and refuses rows that are out of order.
    by
        The column, or a list of them, that tells several series apart.

    Returns
    -------
    pandas.Series
        The values on their regular clock, with NaN for each gap; L and R are 0 and 1. With `by`, a
        dict of those under each group's value, which `pmsym.estimate_many` takes.

    Examples
    --------
    >>> import io
    >>> census = b"site,year,count\nA,1980,353\nB,1980,7\nA,1981,8\nB,1981,90\nA,1982,111\n"
    >>> read(io.BytesIO(census), by="site")["A"].to_dict()
    {1980: 353.0, 1981: 8.0, 1982: 111.0}
    """
    found = read_all(source, column, time, by)[1]
    return found[None] if by is None else found


def read_symbols(
    source: Source, column: str | int | None = None, alphabet: int | None = None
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
    """
    return public_symbols(_found(source, column, None, None, True, alphabet)[1][None].values)


def read_series(source: Source, column: str | int | None = None) -> Floats:
    r"""Read measured values or counts from text, a table, a workbook, WAV, NumPy or MATLAB.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        The column's name or else its number from 1; in a binary file, the array's name or the
        channel's number. It may be left out where only one could be meant.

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
    return _found(source, column, None, None, False, None)[1][None].values


def read_all(
    source: Source,
    column: Any,
    time: Any,
    by: Any,
    symbols: bool | None = None,
    alphabet: int | None = None,
) -> tuple[Table, dict[Any, pd.Series]]:
    """Give a file's table and its series by group, as `symbols` or not if that is said."""
    table, found = _found(source, column, time, by, symbols, alphabet)
    public = {
        k: public_symbols(x.values) if x.values.dtype.kind == "i" else x.values
        for k, x in found.items()
    }
    return table, {key: as_series(public[key], one.name, one.placed) for key, one in found.items()}


def read_with_covariates(
    source: Source, column: Any, covariates: list[str], time: Any, by: Any
) -> dict[Any, pd.DataFrame]:
    """Give by group a table of the series and its covariates, which go under the names given."""

    @functools.cache
    def others(name: str) -> dict[Any, pd.Series]:
        try:
            return read_all(source, name, time, by, False)[1]
        except ValueError as error:
            raise ValueError(str(error).replace("--column (column=)", "--covariate")) from None

    tables = {}
    for key, series in read_all(source, column, time, by, False)[1].items():
        tables[key] = series.to_frame(series.name or "value")
        for name in covariates:
            if name == series.index.name:  # The clock itself stands for a trend.
                tables[key][name] = range(len(series))
                continue
            found = others(name)
            if key not in found or not found[key].index.equals(series.index):
                raise ValueError(
                    f"The covariate {name!r} is not on the clock of the series. Name that with "
                    "--time, and give each row a value of it."
                )
            if found[key].name == series.name:
                raise ValueError(f"{name!r} is the series itself. Name another with --column.")
            tables[key][name] = found[key]
    return tables


def _found(
    source: Source, column: Any, time: Any, by: Any, symbols: bool | None, alphabet: int | None
) -> tuple[Table, dict[Any, Extracted]]:
    with opened(source, None if column is None else str(column)) as (table, column):
        symbols = sequences.spells_symbols(table) if symbols is None else symbols
        body, named = table.body, any(x is not None for x in (column, time, by))
        cells = (cell for own in table.columns for cell in own.head)
        if not symbols and not any(
            code(cell) is not None or re.search(r"\d", cell) for cell in cells
        ):
            raise ValueError(
                f"{table.source} is empty: it holds no values. Give a column of numbers."
            )
        if (
            not body
            or time is not None
            or by is not None
            or not sequences.is_one_sequence(table, body, symbols, named)
        ):
            return table, series_of(table, Request(column, time, by, symbols, alphabet))
        if column is not None:
            value_column(table, column, [], symbols)  # Refuses a name that the file does not have.
        name = table.columns[0].name if len(table.columns) == 1 else ""
        if symbols:
            return table, {None: Extracted(name, sequences.read_codes(table, body, alphabet))}
        values = sequences.read_values(table, body)
    return table, {
        None: Extracted(
            name, checked_values(values, table, lambda k: f"{table.source}, value {k + 1}", True)
        )
    }
