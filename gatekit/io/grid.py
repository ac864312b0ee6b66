"""Find the table in a grid of text cells, and turn its columns into numbers where that is safe."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from gatekit.common.errors import InputError, ShapeError, counted, some
from gatekit.common.notes import remark
from gatekit.tables import MISSING_MARKS, ROUNDED_FROM

Row: TypeAlias = Sequence[str]
Cells: TypeAlias = Any  # An Arrow column of text.
#: Says whether a row holds the column names that the caller is looking for.
IsHeader: TypeAlias = Callable[[Row], bool]

#: The header must be among this many rows.
TOP_ROWS = 1000
LIMIT = f"The header must be within the limit of {TOP_ROWS:,} lines: delete those above it."
#: The decimal point of a cell that a workbook holds as a number. Unlike a typed point, it
#: cannot stand between thousands. It is a private-use character, and never leaves the reader.
TRUE_POINT = "\uf8f0"
_QUALTRICS = {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")}


@dataclass(frozen=True)
class Grid:
    """A first row, which is the header if there is one, and the columns below it."""

    first: list[str]
    columns: list[Cells]
    notes: list[str]


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "%"))


def cleaned(row: Row) -> list[str]:
    """A header's names. NumPy writes a header as a comment, and Excel may add a second mark."""
    names = [cell.strip().lstrip("\ufeff").strip() for cell in row]
    return [names[0].removeprefix("# "), *names[1:]] if names else []


def first_row(rows: Sequence[Row], is_header: IsHeader) -> int:
    """Where the table starts: below any title, comments and empty rows."""
    for number, row in enumerate(rows):
        if is_header(cleaned(row)):
            return number
    content = [
        (n, filled(row)) for n, row in enumerate(rows) if filled(row) and not is_comment(row)
    ]
    if not content:
        if len(rows) >= TOP_ROWS:
            raise InputError(f"There is no table in its first lines. {LIMIT}")
        raise InputError("There is no table in it: it is empty, or holds only comments.")
    usual = sorted(count for _, count in content)[len(content) // 2]
    # A title fills a cell or two. A header fills as many as a row does, row names aside.
    return next(n for n, count in content if count >= min(usual, max(2, usual // 2 + 1)))


def skipped(rows: Sequence[Row]) -> list[str]:
    above = [" ".join(row).strip() for row in rows if filled(row)]
    note = f"Skipped {counted(len(above), 'line')} above the table: {some(above, 2)}."
    return [remark("skipped lines", note)] if above else []


def from_rows(rows: Sequence[Row], is_header: IsHeader, separator: str | None = None) -> Grid:
    """The table in rows of any length."""
    start = first_row(rows[:TOP_ROWS], is_header)
    first, notes = cleaned(rows[start]), skipped(rows[:start])
    below = [(n, row) for n, row in enumerate(rows[start + 1 :], start + 2) if filled(row)]
    body = [(n, row) for n, row in below if len(row) == len(first) or not is_comment(row)]
    if len(body) < len(below):
        lines = counted(len(below) - len(body), "comment line")
        notes.append(remark("skipped lines", f"Skipped {lines}."))
    if _has_row_names([row for _, row in body], len(first), separator):
        first = ["", *first]
    if remarks := sum(_ends_in_comment(row, len(first)) for _, row in body):
        notes.append(
            remark("count", f"Skipped {counted(remarks, 'comment')} at the end of a line.")
        )
    for number, row in body:
        if filled(row[len(first) :]) and not _ends_in_comment(row, len(first)):
            raise ShapeError(
                f"Row {number} has {len(row)} cells, and the first row has {len(first)}: "
                f"{some(row, 8)}. Does a value hold the separator, without quotes around it?"
            )
    if short := [number for number, row in body if len(row) < len(first)]:
        cut = counted(len(short), "short row")
        notes.append(remark("count", f"Took the cells missing from {cut} as blank."))
    columns = [
        pa.chunked_array([[row[k] if k < len(row) else "" for _, row in body]], pa.string())
        for k in range(len(first))
    ]
    return tidied(first, columns, notes)


def _ends_in_comment(row: Row, width: int) -> bool:
    """Whether the extra cells are a comment. After a pair of ids, it may begin in the second."""
    return is_comment(row[width:]) or (width == 2 < len(row) and " # " in row[1])


def _has_row_names(body: Sequence[Row], width: int, separator: str | None) -> bool:
    """R's write.table gives its distinct row names no place in the header.

    Between commas, a last column of unquoted decimal commas has the same shape.
    """
    if not body or any(len(row) != width + 1 for row in body) or not any(r[-1] for r in body):
        return False
    split_number = all(row[-1].isdigit() and row[-2].lstrip("-").isdigit() for row in body)
    return len({row[0] for row in body}) == len(body) and not (split_number and separator == ",")


def tidied(first: list[str], columns: list[Cells], notes: list[str], trim: bool = True) -> Grid:
    """Trim the cells, and drop the rows and columns that hold no data."""
    columns = [pc.utf8_trim_whitespace(column) for column in columns] if trim else columns
    for cell, what in [(lambda k: "", "empty row"), (first.__getitem__, "repeated header")]:
        if not pc.any(pc.equal(columns[0], cell(0))).as_py():
            continue
        same = reduce(pc.and_, (pc.equal(column, cell(k)) for k, column in enumerate(columns)))
        # Without a header, the first row may be an edge that is listed twice.
        if (n := pc.sum(same).as_py()) and not (cell(0) and _recurs(first, columns, n)):
            columns = [column.filter(pc.invert(same)) for column in columns]
            notes = [*notes, remark("count", f"Skipped {counted(n, what)}.")]
    kept = [
        k for k, name in enumerate(first) if name or pc.any(pc.not_equal(columns[k], "")).as_py()
    ]
    return Grid([first[k] for k in kept], [columns[k] for k in kept], notes)


def without_questions(found: Grid) -> Grid:
    """Qualtrics writes each question's text below the header, and then its own ids for them."""
    top = list(zip(*(column[:2].to_pylist() for column in found.columns), strict=True))
    extra = 0
    for number, row in enumerate(top, 1):
        pairs = set(zip(found.first, row, strict=True))
        if pairs & _QUALTRICS or any(cell.startswith('{"ImportId"') for cell in row):
            extra = number
    if not extra:
        return found
    note = f"Skipped {counted(extra, 'more row')} of Qualtrics' header."
    return Grid(found.first, [column[extra:] for column in found.columns], [*found.notes, note])


def _recurs(first: Row, columns: list[Cells], copies: int) -> bool:
    return any(cell.isdigit() for cell in first) or (
        sum(pc.sum(pc.equal(column, first[0])).as_py() for column in columns) > copies
    )


# Turn columns of text into numbers, where that is beyond doubt and loses nothing.


_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u00a0\u202f\u2019"


def _pattern(decimal: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[decimal]}{_SPACERS}]\d{{3}})+"
    number = rf"(?:{grouped}|0|[1-9]\d*)(?:[{decimal}{TRUE_POINT}]\d*)?|[{decimal}]\d+"
    return f"^[-+\u2212]?(?:{number})(?:[eE][-+]?\\d+)?$"


def _every(flags: Any) -> bool:
    return bool(pc.all(flags).as_py())


def _any(cells: Cells, text: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, text)).as_py())


def _integers(cells: Cells) -> Cells | None:
    """The column as integers, unless a spelling such as 007 would be lost."""
    try:
        # A failing cast is slow, so a few cells are tried first.
        pc.cast(cells[:100], pa.int64())
        numbers = pc.cast(cells, pa.int64())
    except pa.ArrowInvalid:
        return None
    padded = pc.not_equal(cells.filter(pc.starts_with(cells, "0")), "0")
    if pc.any(padded).as_py() or ((pc.min(numbers).as_py() or 0) < 0 and _any(cells, "-0")):
        return None
    return numbers


def _floats(cells: Cells, decimal: str) -> Cells | None:
    """The column as floats, unless it may hold ids that floats would round or merge."""
    text = cells
    plain = dict.fromkeys(_OTHER[decimal] + _SPACERS, "")
    for old, new in (plain | {decimal: ".", TRUE_POINT: ".", "\u2212": "-"}).items():
        if old != new and _any(text, old):
            text = pc.replace_substring(text, old, new)
    numbers = pc.cast(text, pa.float64())
    whole = _every(pc.equal(numbers, pc.floor(numbers)))
    long_ids = whole and pc.max(pc.abs(numbers)).as_py() >= ROUNDED_FROM
    if long_ids or pc.count_distinct(numbers) != pc.count_distinct(text):
        return None if text is cells else text
    return numbers


def _without_marks(cells: Cells) -> Cells:
    missing = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING_MARKS)))
    return pc.if_else(missing, None, cells)


def typed(
    names: list[str],
    columns: list[Cells],
    ids: Collection[int],
    decimal: str | None,
    usual: str,
    workbook: bool = False,
) -> tuple[list[Cells], list[str]]:
    """Each column as integers, floats or text, and notes on the decimal mark.

    The columns numbered in `ids` never become floats. 1,234 can be read in two ways. Then
    `decimal` decides, or the file's other columns, or else the mark `usual` for its separator.
    In a `workbook`, `decimal` only settles such warnings, as it may be meant for the other file.
    """
    done, readings, places = {}, {}, {}
    for k, cells in enumerate(columns):
        if (numbers := _integers(cells)) is not None:
            done[k] = numbers
            continue
        # From here on, each distinct spelling is looked at once.
        encoded = pc.dictionary_encode(cells.combine_chunks())
        cells, places[k] = encoded.dictionary, encoded.indices
        if pc.any(pc.starts_with(cells, '="')).as_py():
            # This is how a file tells Excel to keep an id's leading zeros.
            cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        present = _without_marks(cells)
        numbers = _integers(present) if present.null_count < len(present) else None
        done[k] = pc.if_else(pc.equal(cells, ""), None, cells) if numbers is None else numbers
        if numbers is None and k not in ids:
            fits = [m for m in _OTHER if _every(pc.match_substring_regex(present, _pattern(m)))]
            readings[k] = present, [m for m in fits if workbook or decimal in (None, m)]

    evident = {fits[0] for _, fits in readings.values() if len(fits) == 1}
    if workbook and decimal is not None:
        evident = {decimal}
    elif not evident and any(_any(present, TRUE_POINT) for present, _ in readings.values()):
        evident = {"."}
    commas, guessed = [], []
    for k, (present, fits) in readings.items():
        marks = [mark for mark in _OTHER if _any(present, mark)]
        if len(fits) == 2 and marks:
            if len(evident) == 1:
                fits = list(evident)
            elif marks == ["."] or usual == ",":
                fits = marks[:1]
            else:
                fits = []
            if fits and decimal is None and (usual == "," or workbook or evident == {","}):
                guessed.append(names[k])
        if fits and (numbers := _floats(present, fits[0])) is not None:
            done[k] = numbers
            commas += [names[k]] if fits[0] == "," and "," in marks else []
    notes: list[str] = []
    if commas:
        notes.append(remark("decimal commas", f"Read decimal commas in {some(commas)}."))
    if guessed:
        notes.append(
            f"Numbers such as 1.234 or 1,234 in {some(guessed)} can be read in two ways; check "
            "their size, and set the decimal mark if it is wrong."
        )
    for k, cells in done.items():
        if workbook and pa.types.is_string(cells.type):
            done[k] = pc.replace_substring(cells, TRUE_POINT, ".")
    return [cells.take(places[k]) if k in places else cells for k, cells in done.items()], notes
