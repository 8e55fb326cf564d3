"""A known series, written in a random one of the layouts that people use."""

import csv
import io

import numpy as np
import pandas as pd

NOTES = ["", "", "", "ok", "net #2 torn", "wet, cold", "two\nlines", "a;b", '5" mesh', "see 1984"]


def stamps(step, form, start="2019-11-04"):
    return lambda n: [pd.date_range(start, periods=n, freq=step).strftime(form)]


def years(form):
    return lambda n: [[form.format(y=1975 + k, z=(1976 + k) % 100) for k in range(n)]]


def parts(*forms, step):
    return lambda n: [stamps(step, form)(n)[0] for form in forms]


#: The names of a clock's columns, and their cells for n steps.
CLOCKS = [
    ([], lambda n: []),
    (["year"], years("{y}")),
    (["SampleYear"], years("{y}")),
    (["season"], years("{y}/{z:02}")),
    (["step"], lambda n: [range(n)]),
    (["Time (s)"], lambda n: [[f"{k / 250:.3f}" for k in range(n)]]),
    (["date"], stamps("D", "%Y-%m-%d")),
    (["Datum"], stamps("7D", "%d.%m.%Y")),
    (["date"], stamps("MS", "%m/%d/%Y")),
    (["month"], stamps("MS", "%b-%y")),
    (["period"], stamps("MS", "%YM%m")),
    (["yyyymm"], stamps("MS", "%Y%m")),
    (["week"], stamps("7D", "%G-W%V")),
    (["Timestamp"], stamps("15min", "%m/%d/%y %I:%M:%S %p")),
    (["time"], stamps("h", "%Y-%m-%dT%H:%M:%S+01:00")),
    (["time"], stamps("h", "%Y-%m-%d %H:%M EST")),
    (["stamp"], stamps("30min", "%Y%m%d%H%M")),
    (["quarter"], lambda n: [[f"Q{k % 4 + 1} {1990 + k // 4}" for k in range(n)]]),
    (["elapsed"], lambda n: [[f"{k}:00:00" for k in range(n)]]),
    (["Year", "Month"], parts("%Y", "%-m", step="MS")),
    (["month", "year"], parts("%B", "%Y", step="MS")),
    (["year", "month", "day"], parts("%Y", "%-m", "%-d", step="3D")),
    (["year", "doy"], parts("%Y", "%-j", step="4D")),
    (["Date", "Time"], parts("%d/%m/%Y", "%H:%M", step="8h")),
    (["date", "hour"], parts("%Y-%m-%d", "%-H", step="6h")),
]


def random_file(seed):
    """Give a file's bytes, the column to ask for, and the series that it holds."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    n, delimiter = pick(14, 30, 70), pick(",", ",", ";", "\t")
    values = pick(rng.poisson(rng.gamma(1, 150, n)), np.round(rng.normal(0, 2, n), 3)).astype(float)
    cells = [f"{x:g}".replace(".", "," if delimiter == ";" and seed % 2 else ".") for x in values]
    (names, times), name = pick(*CLOCKS), pick("count", "N", "Level (m)", "pairs\nseen", "Temp #1")
    columns = dict(zip(names, times(n), strict=True))
    lost = rng.choice(range(2, n - 2), pick(0, 0, 1, 3), replace=False)
    values[lost], dropped = np.nan, lost if names and pick(True, False) else []
    for k in lost:
        cells[k] = pick("NA", "#N/A", "NaN", "?", "" if names else "#DIV/0!")
    others = {name: cells}
    others |= pick({}, {"site": [pick("Pond #2", "north field")] * n})
    others |= pick({}, {"note": [pick(*NOTES) for _ in range(n)]})
    others |= pick({}, {}, {"wind": np.round(rng.normal(9, 3, n), 1)})
    columns |= {key: others[key] for key in rng.permutation(list(others))}
    rows = [row for k, row in enumerate(zip(*columns.values(), strict=True)) if k not in dropped]
    table = [list(columns), *rows]
    if (counter := pick(None, None, "", "id")) is not None:
        table = [[k or counter, *row] for k, row in enumerate(table)]
    above = pick([], [], [["Survey of the pond"], []], [["# exported 2024"]], [["Gain", 5], []])
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    text = io.StringIO()
    style = {"delimiter": delimiter, "lineterminator": pick("\n", "\r\n")}
    csv.writer(text, **style).writerows(above)
    csv.writer(text, quoting=quoting, **style).writerows(table)
    asked = name.split()[0] if "\n" not in name else "pairs seen"
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return content, asked if "wind" in others else pick(None, asked), values
