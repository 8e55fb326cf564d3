"""A column that gives the unit of each value, as a meter that chooses its own range writes."""

import os
import re

import numpy as np
import pandas as pd

from pmsym._common import Floats
from pmsym.files.names import plain_name
from pmsym.files.tables.base import Table
from pmsym.files.tables.wide import as_text

_PREFIXES = {"": 1, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3}
_PREFIXES |= {"K": 1e3, "M": 1e6, "G": 1e9}
_UNIT = re.compile(r"[pnuµμmkKMG]?(V|A|W|Ω|[Oo]hms?|Hz|F|Pa|g|s)( ?[AD]C)?|")


def holds_units(table: Table, position: int, values: int) -> bool:
    """Whether the column at `position` gives the units of the one at `values`."""
    column = table.columns[position]
    named = plain_name(column.name) in ("unit", "units") and len(column.numbers) == 0
    others = [c for k, c in enumerate(table.columns) if k != values and c.kind == "numbers"]
    near = position == values + 1 or (named and not others)
    return near and column.kind == "text" and (named or all(map(_UNIT.fullmatch, column.head)))


def in_one_unit(values: Floats, cells: np.ndarray, table: Table, position: int) -> Floats:
    """Convert values whose units differ by an SI prefix to the unit without one."""
    codes, units = pd.factorize(pd.Series(cells).mask(np.isnan(values)))
    units = [as_text(unit).strip() for unit in units]
    if len(set(units)) < 2:
        return values
    base = os.path.commonprefix([unit[::-1] for unit in units])[::-1]
    factors = [_PREFIXES.get(unit.removesuffix(base)) for unit in units]
    if not base or None in factors:
        raise ValueError(
            f"{table.source}: the values have different units, {', '.join(map(repr, units[:9]))}, "
            f"in column {table.label(position)!r}. Convert them, or part them with --by (by=)."
        )
    # Dividing by a power of ten is exact where multiplying by its inverse is not.
    factors = np.array(factors, dtype=float)[codes]
    return np.where(factors < 1, values / np.round(1 / factors).clip(1), values * factors)
