"""A workbook's sheet as text, which is then read like any table."""

import re
from collections.abc import Iterator
from typing import IO, Any

from pmsym.files.columns import plain_name
from pmsym.files.layout import HEAD


def read_sheet(file: IO[bytes], source: str, column: str | None) -> tuple[str, str | None]:
    r"""Find the sheet that is meant.

    Parameters
    ----------
    file, source
        The workbook, and its name.
    column
        The column asked for: ``Sheet2!CH1`` names the sheet too, and ``Sheet2!`` only that.

    Returns
    -------
    tuple
        The sheet as text with a tab after each cell, and the column without the sheet.

    Examples
    --------
    >>> import io, pandas
    >>> pandas.DataFrame({"u": [0.8]}).to_excel(file := io.BytesIO(), index=False)
    >>> read_sheet(io.BytesIO(file.getvalue()), "run.xlsx", "Sheet1!u")
    ('"u"\t\n0.8\t\n', 'u')
    """
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    title, marked, rest = (column or "").rpartition("!")
    if marked and (asked := [name for name in names if name.casefold() == title.casefold()]):
        names, column = asked, rest or None
    if len(names) > 1:
        heads = {name: list(_cells(book.get_sheet_by_name(name))) for name in names}
        if column and not column.isdigit():
            words = {name: {plain_name(str(cell)) for cell in heads[name]} for name in names}
            names = [name for name in names if plain_name(column) in words[name]] or names
        # A sheet of notes may hold a number or two.
        counts = {n: sum(isinstance(cell, int | float) for cell in heads[n]) for n in names}
        names = (
            [name for name in names if counts[name] >= min(10, max(counts.values())) > 0]
            or [name for name in names if heads[name]]
            or names[:1]
        )
    if len(names) != 1:
        raise ValueError(
            f"{source} has several sheets that could be meant: {', '.join(names[:20])}. Put the "
            f"sheet before the column, as in --column '{names[0]}!{column or ''}'."
        )
    rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    return "".join("".join(map(_written, row)) + "\n" for row in rows), column


def _cells(sheet: Any) -> Iterator[Any]:
    return (cell for row in sheet.to_python(nrows=HEAD) for cell in row if cell != "")


def _written(cell: Any) -> str:
    if isinstance(cell, str):
        words = re.sub(r'[\s"]+', " ", cell).strip()
        return f'"{words}"\t' if words else "\t"
    return f"{cell}".removesuffix(".0") + "\t"
