"""A result as a table, with as many digits as the uncertainty supports."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from pmsym._notices import Notice

_HEADINGS = ["", "best fit", "mean", "sd", "95% interval", "ESS", "R-hat"]


class Summary(str):
    """Text that shows itself unquoted at a prompt, and as a table in a notebook."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def decimals(sd: float | None) -> int:
    """Give the number of decimals that shows two digits of `sd`."""
    return min(max(1 - math.floor(math.log10(sd)), 0), 16) if sd else 16


def _row(name: str, entry: Mapping[str, Any]) -> list[str]:
    def fixed(key: str) -> str:
        return "-" if entry[key] is None else f"{entry[key]:z.{decimals(entry['sd'])}f}"

    return [
        name,
        fixed("mode"),
        fixed("mean"),
        f"{entry['sd']:.1e}" if entry["sd"] < 1e-3 else fixed("sd"),
        f"{fixed('lower')} to {fixed('upper')}",
        "-" if entry["ess"] is None else f"{entry['ess']:,.0f}",
        "-" if entry["r_hat"] is None else f"{entry['r_hat']:.3f}",
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Set rows in columns, the first to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def summarise(
    title: str,
    parameters: Mapping[str, Mapping[str, Any]],
    notes: Sequence[str],
    warnings: Sequence[Notice],
) -> Summary:
    """Give the table of the parameters, with the notes and the warnings below it."""
    rows = []
    for name, entry in parameters.items():
        if "branches" in entry:
            rows += [_row(f"{name} (p = {b['probability']:.2f})", b) for b in entry["branches"]]
        else:
            rows.append(_row(name, entry))
    alerts = [f"Warning [{notice['code']}]: {notice['message']}" for notice in warnings]
    lines = [title, "", *aligned([_HEADINGS, *rows])]
    for paragraphs in filter(None, (notes, alerts)):
        lines += ["", *(textwrap.fill(text, 96, subsequent_indent="  ") for text in paragraphs)]
    summary = Summary("\n".join(lines))

    def cells(tag: str, row: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(cells("td", row) for row in rows)
    items = [html.escape(note) for note in notes] + [f"<b>{html.escape(a)}</b>" for a in alerts]
    summary.html = (
        f"<p>{html.escape(title)}</p><table><thead>{cells('th', _HEADINGS)}</thead>"
        f"<tbody>{body}</tbody></table><ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"
    )
    return summary
