"""Tables as people type and export them: finding the encoding, the delimiter and the header."""

import codecs
import csv
import gzip
import io
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from bayesmatch.data.rows import Notes, amount, listing
from bayesmatch.errors import DataError

Choose = Callable[[list[str]], list[int]]
"""Given a header, the positions of the columns to read."""

FORMATS = "Save it as CSV, TSV, Excel (.xlsx), Stata (.dta) or Parquet."
HEAD = 200  # Rows examined to find the delimiter and the header.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass
class Table:
    """Raw cells. `point_may_group` marks files in which 1.234 could be a whole number."""

    frame: pd.DataFrame
    origin: str
    point_may_group: bool = False


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, unzipping it if it is gzipped, whatever its name."""
    with path.open("rb") as stream:
        gzipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if gzipped else path.open("rb")  # type: ignore[return-value]


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("# ")


def _filled(row: list[str]) -> int:
    return 0 if _is_comment(row) else sum(bool(cell.strip()) for cell in row)


def find_header(rows: list[list[str]], origin: str, notes: Notes) -> int:
    """The position of the first row that is about as full as the table below it."""
    widths = Counter(_filled(row) for row in rows if _filled(row) > 1)
    if not widths:
        raise DataError(
            f"{origin} holds no table: no row has two or more fields. It needs a header and "
            "rows; in a text file, separate columns with commas, semicolons, tabs or bars."
        )
    usual = widths.most_common(1)[0][0]

    def is_header(row: list[str]) -> bool:
        # One name may be lacking, besides a cross-tabulation's corner. A title with one comma in
        # it is told from such a header by its length.
        named = _filled(row)
        fits = named > 2 or (named == 2 and len(row) >= usual)
        return fits and named + (not row[0].strip()) >= usual - 1

    top = next(position for position, row in enumerate(rows) if is_header(row))
    if titles := [" ".join(row).strip() for row in rows[:top] if "".join(row).strip()]:
        notes.add(
            f"Skipped {amount(len(titles), 'line')} above the header of {origin}: "
            f"{listing(titles, 2)}."
        )
    return top


def _delimiter(lines: list[str]) -> str:
    """The delimiter that splits the most lines into the same number of fields."""
    if lines and lines[0].lower().startswith("sep=") and lines[0][4:5].strip("\r\n"):
        return lines[0][4]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    return max("\t;,|", key=agreement)


def read_text(path: Path, encoding: str | None, notes: Notes, choose: Choose) -> Table:
    """Read a CSV or TSV file. A byte-order mark overrides `encoding`."""
    with open_bytes(path) as stream:
        start = stream.read(4)
    marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
    encoding = next(marked, encoding or "utf-8")
    try:
        return _delimited(path, encoding, notes, choose)
    except (UnicodeError, pa.ArrowInvalid) as error:
        with io.TextIOWrapper(open_bytes(path), encoding, errors="replace") as stream:
            for number, line in enumerate(stream, 1):
                if "\ufffd" in line or "\0" in line:
                    raise DataError(
                        f"Row {number} of {path.name} is not {encoding} text: {line[:60]!r}. Name "
                        'its encoding, such as encoding="cp1252" for a Western European file from '
                        f'Windows, or "utf-16-le". If it is not text: {FORMATS}'
                    ) from error
        raise


def _delimited(path: Path, encoding: str, notes: Notes, choose: Choose) -> Table:
    with io.TextIOWrapper(open_bytes(path), encoding) as text:
        lines = [line.lstrip("\ufeff") for line in islice(text, HEAD)]
    if any("\0" in line for line in lines):
        raise UnicodeError("it holds null characters")
    delimiter = _delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    top = find_header(rows, path.name, notes)
    # Some programs end only the header, or only the rows, with a delimiter.
    named = max(position for position, name in enumerate(rows[top], 1) if name.strip())
    below = Counter(len(row) for row in rows[top + 1 :] if _filled(row))
    width = max(named, below.most_common(1)[0][0] if below else 0)
    header = (rows[top] + [""] * width)[:width]
    keys = [str(position) for position in choose(header)]
    # A quote left open in the last column swallows rows without changing the number of fields.
    loaded = list(dict.fromkeys([*keys, str(width - 1)]))
    skipped: list[int] = []
    ragged: list[Any] = []

    def irregular(row: Any) -> str:
        if row.text.strip(f" \t\x1a{delimiter}") and not row.text.startswith("#"):
            ragged.append(row)
            return "error"
        if row.text.startswith("#"):
            notes.add(f"Skipped lines of {path.name} that are comments, starting with #.")
        skipped.append(row.number)
        return "skip"

    try:
        with open_bytes(path) as stream:
            table = pyarrow.csv.read_csv(
                stream,
                # On one thread, an irregular row is reported with its number.
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    skip_rows=ends[top],
                    column_names=[str(position) for position in range(width)],
                    encoding=encoding,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=irregular,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=loaded,
                    column_types=dict.fromkeys(loaded, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
    except pa.ArrowInvalid:
        if not below:
            raise DataError(f"{path.name} has a header and no rows. Check the export.") from None
        if not ragged:
            raise
        raise DataError(
            f"Row {ragged[0].number} of {path.name} has {amount(ragged[0].actual_columns, 'field')}"
            f" where the table has {width}: {ragged[0].text[:60]!r}. Remove it if it is a note; "
            f"otherwise complete it, and put quotes around any value that holds {delimiter!r}."
        ) from None
    first = ends[top] + 1
    index = pd.RangeIndex(first, first + len(table) + len(skipped))
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    frame.index = index.delete(np.array(skipped) - first) if skipped else index
    _check_quotes(frame[str(width - 1)], width, delimiter, path.name)
    frame = frame[keys].set_axis([header[int(key)] for key in keys], axis=1)
    return Table(frame, path.name, point_may_group=delimiter != ",")


def _check_quotes(cells: pd.Series, width: int, delimiter: str, origin: str) -> None:
    for row, cell in cells[cells.str.contains("\n", regex=False).fillna(False)].items():
        if any(line.count(delimiter) == width - 1 for line in cell.splitlines()[1:]):
            raise DataError(
                f"A quote opened in row {row} of {origin} runs on over the rows below it: "
                f"{cell[:60]!r}. Close it or remove it."
            )
