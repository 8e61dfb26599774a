"""File formats: each gives a frame of raw cells, indexed by the row numbers that its user sees."""

import csv
import os
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet

from bayesmatch.data.delimited import (
    FORMATS,
    HEAD,
    Choose,
    Table,
    find_header,
    open_bytes,
    read_text,
)
from bayesmatch.data.options import Options
from bayesmatch.data.rows import Notes, listing
from bayesmatch.errors import DataError, suggest

_DAMAGE = (OSError, EOFError, ValueError, KeyError, csv.Error, zlib.error, BadZipFile, ParseError)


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
        with open_bytes(path) as stream:
            start = stream.read(16)
        if start.startswith(b"PAR1"):
            return _parquet(path, choose)
        if start.startswith(b"PK\x03\x04"):
            sheet = options.sheet.get(role) if isinstance(options.sheet, Mapping) else options.sheet
            notes.read_workbook = True
            return _excel(path, sheet, notes, choose)
        if start.startswith(b"<stata_dta>") or ".dta" in path.name.lower()[-7:]:
            return _stata(path, notes, choose)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{path.name} is an old or encrypted Excel workbook. {FORMATS}")
        return read_text(path, options.encoding, notes, choose)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path.name} cannot be read ({str(error)[:200]}). {FORMATS}") from error


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index, as `groupby` leaves it, holds data; any other only numbers the rows."""
    named = [name for name in frame.index.names if name is not None]
    if named and not frame.columns.isin(named).any():
        return frame.reset_index()
    return frame.reset_index(drop=True) if frame.index.nlevels > 1 else frame


def _parquet(path: Path, choose: Choose) -> Table:
    with open_bytes(path) as stream:
        file = pyarrow.parquet.ParquetFile(stream)
        header = [name for name in file.schema_arrow.names if not name.startswith("__index_level")]
        table = file.read([header[position] for position in choose(header)])
    frame = _index_as_columns(table.to_pandas())
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), path.name)


def _stata(path: Path, notes: Notes, choose: Choose) -> Table:
    def read(**keywords: Any) -> Any:
        with open_bytes(path) as stream, pd.read_stata(stream, iterator=True) as reader:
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

    with open_bytes(path) as stream, warnings.catch_warnings():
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
    text = [["" if cell is None else str(cell) for cell in row] for row in grid[:HEAD]]
    top = find_header(text, path.name, notes)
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
