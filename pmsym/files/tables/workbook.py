"""A workbook's sheet as a table. Its numbers stay numbers."""

import datetime
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

from pmsym.files.missing import MissingCodes
from pmsym.files.names import plain_name
from pmsym.files.tables.base import Table, TextBody
from pmsym.files.tables.cells import cells_at
from pmsym.files.tables.layout import HEAD, find_layout
from pmsym.files.tables.wide import as_text, transposed, wide_header
from pmsym.files.text import HASH, Chunk, plain

#: The rows of a sheet that are not blank, by their numbers.
Sheet = dict[int, list[Any]]


def sheet_table(
    file: IO[bytes], source: str, column: str | None, missing: MissingCodes
) -> tuple[Table, str | None]:
    """The table of the sheet that is meant, and the column without the sheet's name."""
    names, rows_of = _book(file)
    title, marked, rest = (column or "").rpartition("!")
    if marked and (asked := [name for name in names if name.casefold() == title.casefold()]):
        names, column = asked, rest or None
    sheets = {name: _filled_rows(rows_of(name)) for name in names}
    heads = {n: [c for row in list(s.values())[:HEAD] for c in row] for n, s in sheets.items()}
    if column and not column.isdigit():
        words = {name: {plain_name(str(cell)) for cell in heads[name]} for name in names}
        names = [name for name in names if plain_name(column) in words[name]] or names
    # A sheet of notes may hold a number or two.
    counts = {name: sum(not isinstance(cell, str) for cell in heads[name]) for name in names}
    full = [name for name in names if counts[name] >= min(10, max(counts.values())) > 0]
    if len(names := full or [name for name in names if heads[name]] or names[:1]) != 1:
        raise ValueError(
            f"{source} has several sheets that could be meant: {', '.join(names[:20])}. Put the "
            f"sheet before the column, as in --column '{names[0]}!{column or ''}'."
        )
    return _table(sheets[names[0]] or {1: [""]}, source, missing), column


def _book(file: IO[bytes]) -> tuple[list[str], Callable[[str], Any]]:
    """The names of the worksheets, without any chart sheets, and a function for the rows of one."""
    if _needs_openpyxl(file):
        import openpyxl

        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book:
            sheet.reset_dimensions()
        return [sheet.title for sheet in book.worksheets], lambda name: book[name].values
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    file.seek(0)
    quick = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in quick.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return names, lambda name: quick.get_sheet_by_name(name).to_python(False)


def _needs_openpyxl(file: IO[bytes]) -> bool:
    """Whether calamine, which is quicker, would blank an error or fill a vast void with cells."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        for member in (m for m in archive.infolist() if m.filename.startswith("xl/worksheets/")):
            with archive.open(member) as part:
                head = part.read(1 << 21)
            corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)', head[:4096])
            void = corner and 26 ** (len(corner[1]) - 1) * int(corner[2]) > member.file_size + 1e5
            if void or (b' t="e"' in head and len(head) == member.file_size):
                return True
    return False


def _filled_rows(rows: Any) -> Sheet:
    """The rows that are neither blank nor a comment, with a float or a string in each cell."""
    sheet = {}
    for k, row in enumerate(rows, 1):
        cells = [cell if type(cell) is float else _cell(cell) for cell in row]
        lone = cells.count("") == len(cells) - 1
        if cells.count("") < len(cells) and not (lone and re.match(rf"(?i){HASH}", str(cells[0]))):
            sheet[k] = cells
    return sheet


def _cell(cell: Any) -> str | float:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if type(cell) is int:
        return float(cell)
    return "" if cell is None else " ".join(plain(str(cell)).split())


def _table(sheet: Sheet, source: str, missing: MissingCodes) -> Table:
    if len(sheet) == 1:
        sheet = {
            k: [cell] for k, cell in enumerate(next(iter(sheet.values())), 1) if k > 1 or cell != ""
        }
    lines = list(sheet)
    width = max(map(len, sheet.values()))
    head = [[*map(as_text, sheet[k]), *[""] * (width - len(sheet[k]))] for k in lines[:HEAD]]
    if (top := wide_header(head, missing)) is not None:
        return transposed([sheet[k] for k in lines[top:]], source, set(lines[:top]))
    layout = find_layout(head, lines, [], "\t", source, missing)
    places = range(lines[layout.first], lines[-1] + 1)
    rows = [sheet.get(k, ()) for k in places]
    text = (
        Chunk("\t".join(map(as_text, row)) + "\t\n", k, 1)
        for k, row in zip(places, rows, strict=True)
    )
    return Table(
        source,
        layout.columns,
        lambda positions: [(places, [cells_at(rows, k) for k in positions])],
        lines[layout.first :],
        body=TextBody(text, "\t", head[layout.first], layout.regular),
        mentioned=layout.mentioned,
        skipped={lines[k] for k in range(layout.first) if k != layout.header},
    )
