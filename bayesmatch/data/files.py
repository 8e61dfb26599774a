"""File formats: each gives a frame of raw cells, indexed by the row numbers that its user sees."""

import codecs
import csv
import gzip
import io
import os
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from bayesmatch.data.options import Options
from bayesmatch.data.rows import Notes, amount, listing
from bayesmatch.errors import DataError, suggest

Choose = Callable[[list[str]], list[int]]
"""Given a header, the positions of the columns to read."""

_FORMATS = "Save it as CSV, TSV, Excel (.xlsx), Stata (.dta) or Parquet."
_HEAD = 200  # Rows examined to find the delimiter and the header.
_DAMAGE = (OSError, EOFError, ValueError, KeyError, csv.Error, zlib.error, BadZipFile, ParseError)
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


def _everything(header: list[str]) -> list[int]:
    return list(range(len(header)))


def load(
    source: Any, role: str, options: Options, notes: Notes, choose: Choose = _everything
) -> Table:
    """Open the path or DataFrame passed as the argument named `role`."""
    if isinstance(source, pd.Series):
        source = source.to_frame("count")
    if isinstance(source, pd.DataFrame):
        frame = _index_as_columns(source)
        origin = "the table" if role == "source" else f"the {role} table"
        return Table(frame.iloc[:, choose([str(name) for name in frame])], origin)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"{role} is a {type(source).__name__}. Give a path or a DataFrame.")
    path = Path(source).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a very long name.
        raise DataError(f"There is no file {str(path)[:300]!r}. Check the path given as {role}.")
    try:
        with _open(path) as stream:
            start = stream.read(16)
        if start.startswith(b"PAR1"):
            return _parquet(path, choose)
        if start.startswith(b"PK\x03\x04"):
            sheet = options.sheet.get(role) if isinstance(options.sheet, Mapping) else options.sheet
            return _excel(path, sheet, notes, choose)
        if start.startswith(b"<stata_dta>") or ".dta" in path.name.lower()[-7:]:
            return _stata(path, notes, choose)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{path.name} is an old or encrypted Excel workbook. {_FORMATS}")
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        return _text(path, marked or options.encoding or "utf-8", notes, choose)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path.name} cannot be read ({str(error)[:200]}). {_FORMATS}") from error


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        gzipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if gzipped else path.open("rb")  # type: ignore[return-value]


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index, as `groupby` leaves it, holds data; any other only numbers the rows."""
    named = [name for name in frame.index.names if name is not None]
    if named and not frame.columns.isin(named).any():
        return frame.reset_index()
    return frame.reset_index(drop=True) if frame.index.nlevels > 1 else frame


def _parquet(path: Path, choose: Choose) -> Table:
    with _open(path) as stream:
        file = pyarrow.parquet.ParquetFile(stream)
        header = [name for name in file.schema_arrow.names if not name.startswith("__index_level")]
        table = file.read([header[position] for position in choose(header)])
    frame = _index_as_columns(table.to_pandas())
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), path.name)


def _stata(path: Path, notes: Notes, choose: Choose) -> Table:
    def read(**keywords: Any) -> Any:
        with _open(path) as stream, pd.read_stata(stream, iterator=True) as reader:
            return reader.read(**keywords) if keywords else list(reader.variable_labels())

    try:
        header = read()
        names = [header[position] for position in choose(header)]
        codes = read(columns=names, convert_categoricals=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
            frame = read(columns=names, convert_categoricals=True)
    except DataError:
        raise
    except Exception as error:  # pandas lets errors of many kinds out of a damaged Stata file.
        raise ValueError(" ".join(str(error).split())) from error
    for name in frame.select_dtypes("category"):
        pairs = pd.DataFrame({"code": codes[name], "label": frame[name]}).drop_duplicates().dropna()
        words = pd.to_numeric(pairs["label"].astype(str), errors="coerce") != pairs["code"]
        # A quantity with a few labels, such as an age whose 90 reads "90+", stays a quantity.
        if words.mean() <= 0.5:
            frame[name] = codes[name]
            if words.any():
                notes.add(
                    f"{name} in {path.name} is read as numbers, so {listing(pairs['label'][words])}"
                    f" became {listing(pairs['code'][words])}. Use where or missing to leave out "
                    "codes that are not quantities.",
                    warn=bool((pairs["code"][words] != 0).any()),
                )
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), path.name)


def _excel(path: Path, sheet: Any, notes: Notes, choose: Choose) -> Table:
    import openpyxl  # Slow to import, and rarely needed.

    with _open(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        book, formulas = (openpyxl.load_workbook(stream, data_only=only) for only in (True, False))
    name = _sheet_name(book, sheet, path.name, notes)
    grid = [list(row) for row in book[name].values]
    for row in formulas[name].iter_rows():
        for cell in row:
            saved = book[name][cell.coordinate]
            if cell.data_type == "f" and saved.value is None and saved.data_type == "n":
                raise DataError(
                    f"Cell {cell.coordinate} of {path.name} is a formula with no saved value. "
                    "Open and save the workbook in a spreadsheet, or store the cell as text."
                )
    # A label merged down several rows belongs to each; left blank, it would make singles of them.
    for merged in book[name].merged_cells.ranges:
        for cells in grid[merged.min_row : merged.max_row]:
            cells[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
    text = [["" if cell is None else str(cell) for cell in row] for row in grid[:_HEAD]]
    top = _find_header(text, path.name, notes)
    index = range(top + 2, len(grid) + 1)
    body = [[np.nan if cell in (None, "") else cell for cell in row] for row in grid[top + 1 :]]
    frame = pd.DataFrame(body, index=index, columns=text[top], dtype=object)
    origin = path.name if sheet is None else f"{path.name} (sheet {name})"
    return Table(frame.iloc[:, choose(text[top])], origin, point_may_group=True)


def _sheet_name(book: Any, sheet: Any, origin: str, notes: Notes) -> str:
    """The sheet asked for, or else the only one that holds a table."""
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        if str(sheet) not in names:
            raise DataError(f"{origin} has no sheet {sheet!r}. {suggest(sheet, names)}")
        return str(sheet)
    tables = [n for n in names if any(len(row) - row.count(None) > 1 for row in book[n].values)]
    if len(tables) > 1:
        raise DataError(
            f"{origin} has tables in the sheets {listing(tables)}. Name the one to read with "
            'sheet="...".'
        )
    name = (tables or names)[0]
    if len(names) > 1:
        notes.add(f"Read the sheet {name!r}, the only one of {origin} that holds a table.")
    return name


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("# ")


def _filled(row: list[str]) -> int:
    return 0 if _is_comment(row) else sum(bool(cell.strip()) for cell in row)


def _find_header(rows: list[list[str]], origin: str, notes: Notes) -> int:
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


def _text(path: Path, encoding: str, notes: Notes, choose: Choose) -> Table:
    try:
        return _delimited(path, encoding, notes, choose)
    except (UnicodeError, pa.ArrowInvalid) as error:
        with io.TextIOWrapper(_open(path), encoding, errors="replace") as stream:
            for number, line in enumerate(stream, 1):
                if "\ufffd" in line or "\0" in line:
                    raise DataError(
                        f"Row {number} of {path.name} is not {encoding} text: {line[:60]!r}. Name "
                        'its encoding, such as encoding="cp1252" for a Western European file from '
                        f'Windows, or "utf-16-le". If it is not text: {_FORMATS}'
                    ) from error
        raise


def _delimited(path: Path, encoding: str, notes: Notes, choose: Choose) -> Table:
    with io.TextIOWrapper(_open(path), encoding) as text:
        lines = [line.lstrip("\ufeff") for line in islice(text, _HEAD)]
    if any("\0" in line for line in lines):
        raise UnicodeError("it holds null characters")
    delimiter = _delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    top = _find_header(rows, path.name, notes)
    # Some programs end only the header, or only the rows, with a delimiter.
    named = max(position for position, name in enumerate(rows[top], 1) if name.strip())
    below = Counter(len(row) for row in rows[top + 1 :] if _filled(row))
    width = max(named, below.most_common(1)[0][0] if below else 0)
    header = (rows[top] + [""] * width)[:width]
    keys = [str(position) for position in choose(header)]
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
        with _open(path) as stream:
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
                    include_columns=keys,
                    column_types=dict.fromkeys(keys, pa.string()),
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
    frame.columns = [header[int(key)] for key in keys]
    return Table(frame, path.name, point_may_group=delimiter != ",")
