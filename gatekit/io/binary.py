"""Stata, Parquet and Excel files, through their libraries."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from gatekit import tables
from gatekit.common.errors import InputError, caught, counted, nearest, some
from gatekit.io import grid
from gatekit.io.grid import Grid, IsHeader

# Excel keeps 15 digits of a number, and writes zeros for the rest.
_EXCEL_EXACT = 1e15


@contextmanager
def readable(kind: str) -> Iterator[None]:
    """A library fails on a damaged file in many ways, and each means the same to a user."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"It cannot be read as {kind}, and may be damaged: {error}") from error


def parquet(data: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    with readable("Parquet"):
        table = tables.as_frame(pyarrow.parquet.read_table(pa.BufferReader(data)), "The file")
    # Arrow would keep the file's memory for itself, while NumPy asks for more.
    pa.default_memory_pool().release_unused()
    return without_index(table)


def without_index(table: pd.DataFrame) -> pd.DataFrame:
    """A named index becomes a column."""
    return table.reset_index(drop=table.index.names == [None] or table.index.name in table)


def stata(data: bytes) -> pd.DataFrame:
    """A column whose every value has its own label holds the labels. The codes are kept too."""
    with readable("Stata"), caught(UnicodeWarning):
        reader: Any = pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False)
        table: pd.DataFrame = reader.read()
        sets = reader.value_labels()
        # pandas offers no public way to ask which set of labels a column uses.
        used = dict(zip(table.columns, reader._lbllist, strict=True))  # noqa: SLF001
    labels = {}
    for name in table.columns:
        present = table[name].dropna().unique()
        named = {int(k): v for k, v in sets.get(used[name], {}).items() if k in present}
        if named:
            labels[name] = [[code, label] for code, label in named.items()]
            if len(set(named.values())) == len(present):
                table[name] = pd.Categorical(table[name].map(named), list(named.values()))
    table.attrs[tables.VALUE_LABELS] = labels
    return table


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer() and abs(value) < _EXCEL_EXACT:
        return str(int(value))
    return (f"{value:.14e}" if value.is_integer() else str(value)).replace(".", grid.TRUE_POINT)


def _sheet(sheet: Any) -> tuple[list[list[str]], int]:
    """A sheet's rows, with each merged cell repeated in the rows below it, and how many are."""
    rows, filled = [list(map(_cell, row)) for row in sheet.to_python()], 0
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or []:
        # The rows begin at the first cell in use, and the ranges at the corner of the sheet.
        down, across = sheet.start or (0, 0)
        first, column = top - down, left - across
        if 0 <= first < len(rows) and 0 <= column < len(rows[first]):
            for row in filter(grid.filled, rows[first + 1 : bottom - down + 1]):
                row[column], filled = rows[first][column], filled + 1
    return rows, filled


def excel(data: bytes, sheet: str | None, is_header: IsHeader) -> Grid:
    """The sheet asked for, or the only one that can be meant."""
    try:
        from python_calamine import CalamineWorkbook
    except ImportError as error:
        raise InputError(
            "Reading a workbook needs one more package. Run: python -m pip install python-calamine"
        ) from error

    with readable("a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"There is no sheet {sheet!r}. {nearest(sheet, book.sheet_names)}")
        names = book.sheet_names if sheet is None else [sheet]
        read = {name: _sheet(book.get_sheet_by_name(name)) for name in names}
    sheets = {name: rows for name, (rows, _) in read.items()}
    used = [name for name, rows in sheets.items() if any(map(grid.filled, rows))]
    meant = [
        name
        for name in used
        if any(is_header(grid.cleaned(row)) for row in sheets[name][: grid.TOP_ROWS])
    ]
    chosen = meant or used or list(sheets)[:1]
    if len(chosen) != 1:
        raise InputError(
            f"Which of the sheets {some(chosen, 20)} is meant? Name it with --units-sheet or "
            "--edges-sheet on the command line, or sheet= in Python."
        )
    found = grid.from_rows(sheets[chosen[0]], is_header)
    notes = [f"Used the sheet {chosen[0]!r}.", *found.notes]
    if merged := read[chosen[0]][1]:
        notes.append(f"Filled {counted(merged, 'merged cell')} from above.")
    return Grid(found.first, found.columns, notes)
