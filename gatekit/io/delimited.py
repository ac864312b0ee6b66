"""Split text into cells: CSV and its relatives, and whitespace edge lists."""

import csv
import io
import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gatekit.common.errors import InputError, ShapeError, counted
from gatekit.common.notes import remark, reworded
from gatekit.io import grid
from gatekit.io.grid import Grid, IsHeader

# Between two that fit equally, the earlier wins: a comma may be a decimal mark.
_SEPARATORS = "\t;|, "
_SAMPLE_BYTES = 1 << 20
WITH_ATTRIBUTES = rb"(?m)^(\S+ \S+) \{(?:'.*)?\}(?=\r?$)"


def _rows(text: str, separator: str, strict: bool) -> list[list[str]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        if strict:
            raise ShapeError(
                f"Row {len(rows) + 1} has a quotation mark that is not closed, or a cell of more "
                f"than {csv.field_size_limit():,} characters."
            ) from error
    return rows


def _separator(sample: str, is_header: IsHeader) -> str:
    """The separator that gives the header sought, or else the most rows of one width."""

    # What follows a pair of ids and a # has no say.
    sample = re.sub(r"(?m)^([^\s,;|#]+ +[^\s,;|#]+) +# .*", r"\1", sample)

    def fit(separator: str) -> tuple[bool, bool, int]:
        rows = _rows(sample, separator, strict=False)
        headers = [k for k, row in enumerate(rows) if len(row) > 1 and is_header(grid.cleaned(row))]
        rows = rows[min(headers, default=0) :]
        widths = Counter(len(row) for row in rows if grid.filled(row) and not grid.is_comment(row))
        split = sum(n for width, n in widths.items() if width > 1)
        regular = max((n for width, n in widths.items() if width > 1), default=0)
        # Spaces also occur inside names, so they count only where nothing else splits the rows.
        splits = 2 * split > widths.total() and separator != " "
        return bool(headers) and 2 * split > widths.total(), splits, regular

    return max(_SEPARATORS, key=fit)


def _without_attributes(data: bytes) -> tuple[bytes, list[str]]:
    """networkx ends each line of an edge list with a dict of the edge's attributes."""
    if not re.match(WITH_ATTRIBUTES, data):
        return data, []
    return re.sub(WITH_ATTRIBUTES, rb"\1", data), ["The attributes in braces are not used."] * (
        b"{'" in data
    )


def _single_spaces(data: bytes) -> bytes:
    """Columns aligned with spaces and tabs, as one space between cells."""
    if any(odd in data for odd in (b"\t", b"  ", b"\n ", b" \n", b" \r")) or data[:1] == b" ":
        data = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", data))
    return data


def _sample(data: bytes) -> str:
    lines = data[:_SAMPLE_BYTES].splitlines(keepends=True)
    whole = lines[:-1] if len(data) > _SAMPLE_BYTES and len(lines) > 1 else lines
    return b"".join(whole[: grid.TOP_ROWS]).decode(errors="ignore")


def _regular(data: bytes, separator: str, is_header: IsHeader) -> Grid | None:
    """Read a file whose rows all have one width, at Arrow's speed; None for any other."""
    sample, quotes = _sample(data), data.count(b'"') if b'"' in data else 0
    rows = _rows(sample, separator, strict=False)
    if quotes % 2 or not rows or (quotes and f'{separator} "'.encode() in data):
        return None
    start = grid.first_row(rows, is_header)
    if any("\n" in cell or "\r" in cell for row in rows[: start + 1] for cell in row):
        return None
    offset = sum(map(len, sample.encode().splitlines(keepends=True)[: start + 1]))
    names = [str(k) for k in range(len(rows[start]))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[offset:]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=bool(quotes)),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if separator == " " and pc.any(pc.starts_with(table[0], "#")).as_py():
        return None
    # Looking for spaces in the bytes costs far less than trimming every cell.
    spaces = [space.encode() for space in " \t\v\f" if space != separator]
    trim = bool(quotes) or not data.isascii() or any(data.find(s, offset) >= 0 for s in spaces)
    return grid.tidied(grid.cleaned(rows[start]), table.columns, grid.skipped(rows[:start]), trim)


def _check_header_is_near(data: bytes, is_header: IsHeader) -> None:
    """A header below the limit would be read as a row, under some line of the preamble."""
    for number, line in enumerate(data[:_SAMPLE_BYTES].splitlines()[: 5 * grid.TOP_ROWS], 1):
        if not re.search(rb"[^\d\s.,;|-]", line):
            continue
        text = line.decode(errors="ignore").replace('"', "")
        if any(is_header(grid.cleaned(re.split(marks, text))) for marks in ("[\t;|,]", r"\s+")):
            if number > grid.TOP_ROWS:
                raise InputError(f"Its header is on line {number:,}. {grid.LIMIT}")
            return


def split(data: bytes, is_header: IsHeader) -> tuple[Grid, str]:
    """The table in UTF-8 text, and its separator."""
    data, notes = _without_attributes(data)
    _check_header_is_near(data, is_header)
    marked = shielded(data, _sample(data))
    has_hashes, data = marked is not data, marked
    # Excel reads, and some programs write, a first line that names the separator.
    if declared := re.match(rb'"?sep=([\t -~])"?[,;]*(?:\r\n?|\n)', data):
        separator, data = declared[1].decode(), data[declared.end() :]
    else:
        separator = _separator(_sample(data), is_header)
    if separator == " " or (separator == "\t" and _mixes_spaces(_sample(data))):
        separator, data = " ", _single_spaces(data)
        data, remarks = without_trailing(data, _sample(data))
        notes += remarks

    found = _regular(data, separator, is_header)
    if found is None:
        rows = _rows(data.decode(), separator, strict=True)
        if separator == " ":
            start = grid.first_row(rows[: grid.TOP_ROWS], is_header)
            # Between spaces, a comment can have the width of a row by chance.
            rows[start + 1 :] = [
                [" ".join(row)] if grid.is_comment(row) else row for row in rows[start + 1 :]
            ]
        found = grid.from_rows(rows, is_header, separator)
    if b'"' in data:
        broken = sum(pc.sum(pc.match_substring(c, "\n")).as_py() or 0 for c in found.columns)
        if broken:
            notes.append(
                remark("count", f"{counted(broken, 'quoted cell')} ran over several lines.")
            )
    found = Grid(found.first, found.columns, [*found.notes, *notes])
    return (_with_hashes(found) if has_hashes else found), separator


def _with_hashes(found: Grid) -> Grid:
    mark = TRUE_HASH
    return Grid(
        [cell.replace(mark, "#") for cell in found.first],
        [pc.replace_substring(column, mark, "#") for column in found.columns],
        [reworded(note, note.replace(repr(mark)[1:-1], "#")) for note in found.notes],
    )


def _mixes_spaces(sample: str) -> bool:
    """Whether some lines of a tab-separated list use spaces, or several tabs, instead."""
    lines = [line for line in sample.splitlines() if line.strip() and not grid.is_comment([line])]
    by_tabs, by_any = ({len(line.split(mark)) for line in lines} for mark in ("\t", None))
    return len(by_any) == 1 and by_tabs != by_any and min(by_any) > 1 and len(by_tabs) > 1


# Tell comments from ids that begin with #.


#: Stands for a # that begins an id while the text is split. It never leaves the reader.
TRUE_HASH = "\uf8f1"
_ID = r"#\w[\w.-]*"
_FIELDS = r"[\s,;|]+"


def shielded(data: bytes, sample: str) -> bytes:
    """The text with TRUE_HASH at the start of its ids, if the sample shows ids with a #."""
    if "#" not in sample:
        return data
    rows = [re.split(_FIELDS, line.strip()) for line in sample.splitlines() if line.strip()]
    rows = [row for row in rows if len(row) > 1 and not re.fullmatch("#+|%.*", row[0])]
    first = [row for row in rows if re.fullmatch(_ID, row[0]) and len(row) == len(rows[-1])]
    second = [row for row in rows if re.fullmatch(_ID, row[1]) and len(row) == len(rows[-1])]
    # One line may be a header, such as "#from #to", and a few may be rows that were struck out.
    as_target = len(second) > 1 or any(not row[0].startswith("#") for row in second)
    if not as_target and len(first) < max(3, 0.9 * len(rows) - 1):
        return data
    start = rb"(?m)(?:^|(?<=[\s,;|]))#(?=\w[\w.-]*(?:[\s,;|]|$))"
    return re.sub(start, TRUE_HASH.encode(), data)


def without_trailing(data: bytes, sample: str) -> tuple[bytes, list[str]]:
    """Text with one space between cells, without the comments that follow a full row."""
    if not any(mark in data and b" " + mark in data for mark in (b"#", b"%")):
        return data, []
    widths = [len(re.split("(?:^|\\s)[#%]", line)[0].split()) for line in sample.splitlines()]
    widths = [width for width in widths if width] or [2]
    # A header may name a last column whose values begin with #, such as colours.
    width = max(2, widths[0], Counter(widths).most_common(1)[0][0])
    row = rb'(?m)^([^\s#%%"][^\s"]*(?: [^\s"]+){%d}) [#%%][^\r\n]*' % (width - 1)
    data, n = re.subn(row, rb"\1", data)
    note = remark("count", f"Skipped {counted(n, 'comment')} at the end of a line.")
    return data, [note] if n else []


def struck_out(data: bytes) -> tuple[str, ...]:
    """The first words of the lines that begin with #, which only the units can show to be ids."""
    words = re.findall(rb"(?m)^#[^\s,;|]+", data) if b"#" in data else []
    return tuple({word.decode(errors="replace") for word in words})
