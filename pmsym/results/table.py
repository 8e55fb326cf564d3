"""Summaries as a table, with as many digits as the uncertainty supports."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_HEADINGS = ["", "best fit", "mean", "sd", "95% interval", "ESS", "R-hat"]


class Text(str):
    """Text that shows itself unquoted at a prompt, and as a table in a notebook."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def decimals(sd: float | None) -> int:
    """The number of decimal places that shows two significant digits of `sd`."""
    return min(max(1 - math.floor(math.log10(sd)), 0), 16) if sd else 16


def _row(name: str, summary: Mapping[str, Any]) -> list[str]:
    def fixed(key: str, places: int = decimals(summary["sd"])) -> str:
        if summary[key] is None:
            return "-"
        # A positive quantity, such as a tiny σ, must not be rounded to zero.
        rounds_to_zero = summary["lower"] > 0 and summary[key] < 10.0**-places
        return f"{summary[key]:.0e}" if rounds_to_zero else f"{summary[key]:z.{places}f}"

    return [
        name,
        # The best fit lies at or near an edge, whose error is about the square of the sd or less.
        fixed("mode", min(2 * decimals(summary["sd"]) + 1, 16)),
        fixed("mean"),
        f"{summary['sd']:.1e}" if summary["sd"] < 1e-3 else fixed("sd"),
        f"{fixed('lower')} to {fixed('upper')}",
        "-" if summary["ess"] is None else f"{summary['ess']:,.0f}",
        "-" if summary["r_hat"] is None else f"{summary['r_hat']:.3f}",
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of padded columns, the first aligned to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def summary_rows(summaries: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """A table row for each summary or, if it is multimodal, for each of its branches."""
    rows = []
    for name, summary in summaries.items():
        if "branches" in summary:
            rows += [_row(f"{name} (p = {b['probability']:.2f})", b) for b in summary["branches"]]
        else:
            rows.append(_row(name, summary))
    return rows


def wrapped(paragraph: str) -> str:
    """Break a paragraph into the lines of a report."""
    return textwrap.fill(paragraph, 96, subsequent_indent="  ", break_on_hyphens=False)


def typeset(
    opening: Sequence[str],
    sections: Sequence[tuple[str, list[list[str]]]],
    findings: Sequence[str],
    alerts: Sequence[str],
    notes: Sequence[str],
) -> Text:
    """Lay out a report as plain text and as HTML.

    `opening` is the title and the paragraphs above the table. Each of the table's `sections` is a
    caption, which may be empty, and its rows. The other sentences go below.
    """
    heading, *body = aligned([_HEADINGS, *(row for _, rows in sections for row in rows)])
    lines = [opening[0], *map(wrapped, opening[1:]), "", heading]
    for caption, rows in sections:
        if caption:
            lines.append(caption)
        lines += [body.pop(0) for _ in rows]
    for paragraphs in filter(None, (findings, alerts, notes)):
        lines += ["", *map(wrapped, paragraphs)]
    text = Text("\n".join(lines))

    def cells(tag: str, row: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    span = f'<tr><th colspan="{len(_HEADINGS)}" style="text-align: left">'
    table = ""
    for caption, rows in sections:
        if caption:
            table += f"{span}{html.escape(caption)}</th></tr>"
        table += "".join(cells("td", row) for row in rows)
    items = [*map(html.escape, findings), *(f"<b>{html.escape(alert)}</b>" for alert in alerts)]
    listed = "".join(f"<li>{item}</li>" for item in [*items, *map(html.escape, notes)])
    above = "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in opening)
    text.html = (
        f"{above}<table><thead>{cells('th', _HEADINGS)}</thead>"
        f"<tbody>{table}</tbody></table><ul>{listed}</ul>"
    )
    return text


def estimate_text(median: float, lower: float, upper: float, whole: bool = False) -> str:
    """A figure as "median (95%: lower to upper)"."""
    return "{} (95%: {})".format(*band_text(median, lower, upper, whole))


def band_text(median: float, lower: float, upper: float, whole: bool = False) -> tuple[str, str]:
    """A median and its interval, with digits that follow the width of the band.

    Counts are `whole`. A positive band that reaches far above its lower end keeps two digits of
    that.
    """
    width = (upper - lower) / 4 or abs(median) / 100 or 1.0

    def shown(x: float) -> str:
        if not 1e-9 < width < 1e15 or abs(x) > 1e18:
            digits = np.clip(2 + math.log10(max(abs(x), width) / width), 2, 17)
            return f"{x:.{int(digits)}g}"
        places = 0 if whole else decimals(min(width, x) if lower > 0 else width)
        return f"{x:z,.{places}f}"

    return shown(median), f"{shown(lower)} to {shown(upper)}"
