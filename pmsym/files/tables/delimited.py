"""Text as a table: its head gives the layout, and its body is then read a chunk at a time."""

import contextlib
import csv
import functools
import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from pmsym.files.missing import MissingCodes
from pmsym.files.tables.base import Block, Row, Table, TextBody
from pmsym.files.tables.cells import (
    cells_at,
    extent,
    find_delimiter,
    is_blank,
    records,
    split,
    uncommented,
)
from pmsym.files.tables.kinds import is_stamp, rough_value
from pmsym.files.tables.layout import (
    HEAD,
    find_layout,
    later_half,
    repaired,
    typical_lines,
)
from pmsym.files.tables.wide import transposed, wide_header
from pmsym.files.text import Chunk
from pmsym.files.tokens import check_count

_BLANK = re.compile(r"\n[ \t,;|]*\n")
#: A label before a value, as Arduino's plotter wants them: x:0.79,y:0.20.
_LABEL = re.compile(r"([A-Za-z_]\w*) *[:=] *(?=[-+.\d]|nan)")
_LABELLED = re.compile(rf"(?:{_LABEL.pattern}[-+.\w]+[,;\s]*)+")
#: The line that gives each column's width and type in the USGS's files.
_FORMATS = re.compile(r"(?m)^\d+[sdn](\t\d+[sdn])+$")
_NUMBERED = re.compile(r'(?m)^#\d[^,;\t\n"]*(?=[,;\t])')


def text_table(chunks: Iterator[Chunk], source: str, missing: MissingCodes) -> Table:
    """The table of a text. Only its first MiB is read before the columns are fetched."""
    head = [next((chunk for chunk in chunks if chunk.text.strip()), Chunk("", 1, 1))]
    size = len(head[0].text)
    while size < 1 << 20 and (more := next(chunks, None)):
        head.append(more)
        size += len(more.text)
    heading, rewrite = _dialect("".join(chunk.text for chunk in head))
    if rewrite:
        head = [chunk._replace(text=rewrite(chunk.text)) for chunk in head]
        chunks = (chunk._replace(text=rewrite(chunk.text)) for chunk in chunks)
    written = [line[:20_000] for line in "".join(c.text for c in head).split("\n", HEAD)[:HEAD]]
    filled = [line for line in map(uncommented, written) if line.strip(" \t,;|") not in ("", '"')]
    if not filled:
        return Table(source, [], lambda positions: (), [], body=TextBody(head, None, [], False))
    typical = typical_lines(filled)
    above = "".join(filled[: typical[0]][-1:])
    delimiter = find_delimiter([filled[k] for k in later_half(typical)], above)
    width = max(len(split(above, delimiter)), 2)
    text = "\n".join(written)
    # The head may end inside a quoted cell.
    if text.count('"') % 2 and (len(written) == HEAD or len(written[-1]) == 20_000):
        text += '"'
    numbered = [
        pair
        for pair in records(head[0]._replace(text=text), delimiter, source, width)
        if not is_blank(pair[1])
    ]
    lines = [k for k, _ in numbered] or [1]
    rows = [row for _, row in numbered] or [[""]]
    skipped: set[int] = set()
    whole = _noting_comments(itertools.chain(head, chunks), delimiter, rows[-1], source, skipped)
    if (top := wide_header(rows, missing)) is not None:
        skipped.update(lines[:top])
        body = _from_line(whole, lines[top])
        wide = [row for chunk in body for _, row in records(chunk, delimiter, source)]
        return transposed(wide, source, skipped)
    comments = [line.lstrip() for line in written[: lines[0] - head[0].line] if line.strip()]
    headings = [heading] if heading else [split(line[1:], delimiter) for line in comments[-2:]]
    layout = find_layout(rows, lines, headings, delimiter, source, missing)
    skipped.update(lines[k] for k in range(layout.first) if k != layout.header)
    kinds = [column.kind for column in layout.columns]
    body = _from_line(whole, lines[layout.first])
    body = _noting_gaps(body, source) if len(kinds) == 1 and kinds != ["runs"] else body
    return Table(
        source,
        layout.columns,
        functools.partial(_blocks, body, delimiter, kinds, source),
        lines[layout.first :],
        body=TextBody(body, delimiter, rows[layout.first], layout.regular),
        mark=layout.mark,
        mentioned=layout.mentioned,
        skipped=skipped,
    )


def _dialect(head: str) -> tuple[Row, Callable[[str], str] | None]:
    """Any names that a program writes among its data, and a function that makes CSV of its text."""
    if head.startswith("LabVIEW Measurement") and (names := re.search(r"(?m)^X_Value.*", head)):
        # Each segment may have a heading of its own. Only one that names other channels stays.
        other = rf"X_Value(?!{re.escape(names[0][7:])}$)"
        heading = re.compile(rf"(?m)^(?:(?!NaN|Inf|{other})[A-Za-z*].*|[\t,]+$)")
        header = re.split(r"\t" if "\t" in names[0] else ",", names[0])
        return header, functools.partial(heading.sub, "")
    last = head.split("\n", 200)[:200][-7:-1]
    label_sets = {tuple(_LABEL.findall(line)) for line in last}
    if len(last) > 3 and len(label_sets) == 1 and all(_LABELLED.fullmatch(x.strip()) for x in last):
        label = re.compile(rf"\b(?:{'|'.join(labels := label_sets.pop())}) *[:=] *")
        return list(labels), functools.partial(label.sub, "")
    if _FORMATS.search(head[:50_000]):
        return [], functools.partial(_FORMATS.sub, "")
    # Where the first column holds labels, #2 is one, and no row that was struck out.
    firsts = re.findall(r"(?m)^([^#,;\t\n]*)[,;\t]", head[:50_000])[-20:]
    if firsts and _NUMBERED.search(head) and not any(re.match(r'[" +-]*\.?\d', x) for x in firsts):
        return [], functools.partial(_NUMBERED.sub, r'"\g<0>"')
    return [], None


def _from_line(chunks: Iterable[Chunk], start: int) -> Iterator[Chunk]:
    """The text from the line numbered `start` on."""
    for chunk in chunks:
        if (above := start - chunk.line) > 0:
            chunk = Chunk("".join(chunk.text.split("\n", above)[above:]), start, 1)
        yield chunk


def _noting_comments(
    chunks: Iterable[Chunk], delimiter: str | None, example: Row, source: str, skipped: set[int]
) -> Iterator[Chunk]:
    """Add each line that is only a comment to `skipped`.

    Comments that begin alike and are as wide as the `example` row bring a warning, since they
    may be the rows of a group whose label begins with #.
    """
    lines_by_label: dict[str, list[int]] = defaultdict(list)
    for chunk in chunks:
        lines = chunk.text.split("\n") if "#" in chunk.text else []
        for k, line in enumerate(lines, chunk.line):
            if "#" not in line or not line.strip("# ") or uncommented(line, delimiter).strip():
                continue
            skipped.add(k)
            row = split(line[:20_000], delimiter)
            valued = any(rough_value(cell) is not None for cell in row[1:] if cell)
            if len(row) == len(example) and valued and re.match(r"#\w", row[0]):
                lines_by_label[row[0]].append(k)
        yield chunk
    repeated = [label for label, lines in lines_by_label.items() if len(lines) > 1]
    if repeated:
        lines_of_label = lines_by_label[repeated[0]]
        warnings.warn(
            f"{source}, line {lines_of_label[0]}: {len(lines_of_label):,} lines that begin with "
            f"{repeated[0][:30]!r} are skipped as comments. If that is a label, put quotes round "
            "it. If not, put a space after the #.",
            stacklevel=2,
        )


def _noting_gaps(chunks: Iterator[Chunk], source: str) -> Iterator[Chunk]:
    """Warn once if a blank line interrupts a column, where it might stand for an empty cell."""
    for chunk in chunks:
        if gap := "\n\n" in chunk.text.rstrip() and re.search(
            r"(?m)^[^#\n]+\n\n(?=\s*[^\s#])", chunk.text
        ):
            line = chunk.line + chunk.text.count("\n", 0, gap.end() - 1)
            warnings.warn(
                f"{source}, line {line}: blank lines are skipped. If one stands for a missing "
                "value, put ? on it.",
                stacklevel=2,
            )
            yield from itertools.chain([chunk], chunks)
        else:
            yield chunk


def _blocks(
    chunks: Iterable[Chunk], delimiter: str | None, kinds: Row, source: str, positions: list[int]
) -> Iterator[Block]:
    """`Table.blocks` for a text. A row of empty cells is a row, unless no other follows it."""
    empty_lines: list[int] = []
    for chunk in chunks:
        if not empty_lines and (
            even := _split_at_once(chunk.text, delimiter, len(kinds), positions)
        ):
            yield range(chunk.line, chunk.line + len(even[0])), even
            continue
        lines: list[int] = []
        rows: list[Row] = []
        for k, row in records(chunk, delimiter, source, len(kinds)):
            if is_blank(row):
                if len(kinds) > 1 and len(row) > 1:
                    empty_lines.append(k)
                continue
            if len(row) != len(kinds):
                row = _conformed(row, delimiter, kinds, f"{source}, line {k}")
            lines += [*empty_lines, k]
            rows += [[]] * len(empty_lines) + [row]
            empty_lines = []
        check_count(len(empty_lines), source)
        if lines:
            yield lines, [cells_at(rows, k) for k in positions]


def _split_at_once(
    text: str, delimiter: str | None, most: int, positions: list[int]
) -> list[Row] | None:
    """The columns of a whole chunk, if all its rows are plain and equally wide; else None."""
    text = text.removesuffix("\n")
    # A blank line is of another width than the rest, except in a single column.
    doubtful = text if most == 1 else text[text.rfind("\n") + 1 :]
    plain = most == 1 and not any(mark in text for mark in ' \t,;|"')
    if plain and "#" not in text and "" not in (cells := text.split("\n")):
        return [cells]
    if "#" in text or _BLANK.search(f"\n{doubtful}\n".replace('"', "")):
        return None
    if '"' in text:
        lines = text.split("\n")
        with contextlib.suppress(csv.Error, TypeError, ValueError):  # Not every delimiter is CSV's.
            rows = list(
                csv.reader(lines, delimiter=delimiter or "", skipinitialspace=True, strict=True)
            )
            if len(rows) == len(lines) and set(map(len, rows)) == {most}:
                return [cells_at(rows, k) for k in positions]
        return None
    if delimiter == "\n":
        return [text.split("\n")]
    # One split serves every line, with a NUL cell to mark each line's end.
    separator = delimiter or " "
    count = text.count("\n") + 1
    cells = f"{text}\n".replace("\n", f"{separator}\0{separator}").split(delimiter)
    width = cells.index("\0")
    least = max(positions) + 1 if delimiter else most
    if not least <= width <= most or cells[width :: width + 1] != ["\0"] * count:
        return None
    return [cells[k : count * (width + 1) : width + 1] for k in positions]


def _conformed(row: Row, delimiter: str | None, kinds: Row, place: str) -> Row:
    """Make the best of a row that is not as wide as the table, or refuse it."""
    row = repaired(row, kinds)
    width = len(kinds)
    # Between spaces an empty cell leaves no trace, unless it is the only one that can be.
    shifted = delimiter is None and len(row) < width and width > 2
    if (
        shifted
        or any(cell and cell[0] != "#" for cell in row[width : width + 1])
        or (extent(row) > width and not row[width])
    ):
        if width == 1 and rough_value(row[0]) is None:
            return [(delimiter or " ").join(row)]
        raise ValueError(
            f"{place} has {len(row)} cells where the table has {width}. Correct it: write NA for "
            "an empty cell, and quotes round a number that has a comma in it."
        )
    if len(row) == 1 < width and rough_value(row[0]) is None and not is_stamp(row[0]):
        raise ValueError(f"{place}: {row[0][:30]!r} is not a row. Put # before it.")
    return row
