"""The command that says what would be read from a file."""

import json
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pmsym.files.clock import Clock, describe
from pmsym.files.reader import read_all
from pmsym.files.series.choice import Undecided
from pmsym.files.tables.base import Table

_SHOWN = 8


def show(options: Namespace) -> int:
    """Print each series and the table's columns. Where a column must be chosen, say so."""
    try:
        table, found = read_all(options.file, options.column, options.time, options.by)
        question = None
    except ValueError as error:
        if (
            options.column
            or options.time
            or options.by
            or not isinstance(error.__cause__, Undecided)
        ):
            raise
        table, found, question = (
            error.__cause__.args[0],
            {},
            str(error).partition(" among:")[0] + ".",
        )
    series = [_series(key, one) for key, one in found.items()]
    if options.json:
        print(json.dumps({"series": series, "columns": _columns(table)}, indent=2))
        return 0
    lines = [question] if question else []
    for one in series:
        lines += [f"{one['group']}: " * (one["group"] is not None) + one["description"]]
    if len(series) == 1:
        lines += [
            "First values: "
            + ", ".join("NaN" if x is None else f"{x:g}" for x in series[0]["first"])
        ]
    columns = (
        _columns(table) if not table.flow or table.flow.regular or table.columns[0].name else []
    )
    width = max((len(column["name"]) for column in columns), default=0)
    lines += ["", "Columns:"] * bool(columns)
    for k, column in enumerate(columns[:200], 1):
        first = ", ".join(cell[:20] for cell in column["first"])
        lines.append(f"{k:>4}  {column['name']:<{width}}  {column['kind']:<7}  {first}".rstrip())
    print("\n".join(lines + [f"and {len(columns) - 200:,} more"] * (len(columns) > 200)))
    return 0


def _series(key: Any, series: pd.Series) -> dict[str, Any]:
    values = series.to_numpy(float)
    known, clock = values[~np.isnan(values)], series.attrs.get("clock")
    whole = not (known % 1).any() and known.min(initial=0) >= 0
    noun = "values" if not whole else "counts" if known.max(initial=0) > 1 else "symbols"
    text = describe(values, noun, series.name, clock and Clock(**clock))
    first = [None if np.isnan(x) else x for x in values[:_SHOWN].tolist()]
    return {"group": key, "description": text, "first": first}


def _columns(table: Table) -> list[dict[str, Any]]:
    return [{"name": c.name, "kind": c.kind, "first": list(c.head[:3])} for c in table.columns]
