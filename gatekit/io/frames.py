"""From a file of any tabular format to a data frame, with notes on how it was read."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from gatekit import tables
from gatekit.common.errors import InputError, check_choice, counted
from gatekit.common.notes import reworded

if TYPE_CHECKING:
    from gatekit.io.grid import Grid, IsHeader, Row


File: TypeAlias = str | os.PathLike[str]


def read_table(
    file: File,
    *,
    id: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table of units from delimited text, Stata, Excel or Parquet.

    Ids are read without losing digits. Anything that was skipped or guessed becomes a note on any
    :class:`Experiment` made from the table. See :doc:`/book/reference/formats`.

    Parameters
    ----------
    file : path
        The file to read, or a folder of Parquet files.
    id : str, optional
        The column of ids. Naming it helps to find the header and the sheet, and keeps ids
        such as 1.10 as text.
    sheet : str, optional
        The sheet to read, if the workbook has more than one possible sheet.
    encoding : str, optional
        The encoding of text that is not Unicode; by default Windows-1252, with a note.
    decimal : "." or ",", optional
        The decimal mark, if it is not clear from the file.

    Returns
    -------
    pandas.DataFrame
        The table, one row per unit.

    Examples
    --------
    >>> with open("units.csv", "w") as file:
    ...     print("Survey;", "", "id;score", "007;0,5", "008;NA", sep="\\n", file=file)
    >>> gk.read_table("units.csv")
        id  score
    0  007    0.5
    1  008    NaN
    """
    wanted = [] if id is None else [id]
    with opened(file) as (name, data):
        table, notes = read_frame(
            data,
            lambda row: has_columns(row, wanted) and sum(map(bool, row)) > 2,
            lambda column: has_columns([column], wanted),
            sheet,
            encoding,
            decimal,
        )
    note_source(table, name, notes)
    return table


@contextmanager
def opened(file: File) -> Iterator[tuple[str, bytes]]:
    """A file's name and bytes. Every error about it begins with its path."""
    from gatekit.io import files

    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Expected a file's path; got {type(file).__name__}.")
    try:
        yield Path(file).name, files.contents(Path(file).expanduser())
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def read_frame(
    data: bytes,
    is_header: "IsHeader",
    is_id: Callable[[str], bool],
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    named: Callable[["Grid"], "Grid"] = lambda found: found,
) -> tuple[pd.DataFrame, list[str]]:
    """The table in a file of any format, and notes on how it was read."""
    import pyarrow as pa

    from gatekit.io import binary, delimited, files, grid

    check_choice("decimal", decimal, (None, ".", ","))
    kind = files.format_of(data)
    if kind in files.GRAPHS:
        raise InputError(f"{kind} holds a network, and not a table of units.")
    if sheet is not None and kind != "excel":
        raise InputError(f"A sheet was asked for ({sheet!r}), but this is not a workbook.")
    if kind in ("parquet", "stata"):
        return (binary.parquet if kind == "parquet" else binary.stata)(data), []
    notes: list[str] = []
    if kind == "excel":
        found, separator = binary.excel(data, sheet, is_header), ","
    else:
        data, notes = files.as_utf8(data, encoding)
        found, separator = delimited.split(data, is_header)
    found = named(grid.without_questions(found))
    names = [
        name.replace(grid.TRUE_POINT, ".") or f"Unnamed: {k}" for k, name in enumerate(found.first)
    ]
    ids = [k for k, name in enumerate(names) if is_id(name)]
    usual = "," if separator == ";" else "."
    columns, marks = grid.typed(names, found.columns, ids, decimal, usual, kind == "excel")
    point = repr(grid.TRUE_POINT)[1:-1]
    notes += [*(reworded(note, note.replace(point, ".")) for note in found.notes), *marks]
    del found
    table = tables.as_frame(pa.table(columns, names), "The file")
    # Arrow would keep the text's memory for itself, while NumPy asks for more.
    del columns
    pa.default_memory_pool().release_unused()
    return table, notes


def has_columns(row: "Row", names: Sequence[Hashable]) -> bool:
    return bool(names) and set(map(tables.plain, names)) <= set(map(tables.plain, row))


def note_source(table: pd.DataFrame, name: str, notes: list[str]) -> None:
    """Leave a note on the table, for any experiment or network that is made from it."""
    read = f"Read {counted(len(table), 'row')} from {name!r}."
    table.attrs[tables.NOTES] = [" ".join([read, *notes])]
