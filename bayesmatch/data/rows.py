"""The working table of the readers, and how they report on its rows.

Every input is turned into a household table whose index holds the row numbers of the source. The
columns below travel with it; their names start with a dot so that no user's column is mistaken
for one.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesmatch.errors import DataError
from bayesmatch.notes import Note

SIDES = ("man", "woman")
PLURAL = {"man": "men", "woman": "women"}
QUANTITIES = ("count", "weight", "sampled", "sum_sq_weights", "sample_size")
SUBTRACTED = "subtracted"

ORIGIN = ".origin"  # The name of the file or argument that the row came from.
WIFE_ROW = ".wife_row"  # In person records, the second row of a couple.
PRESENT = {"man": ".has_man", "woman": ".has_woman"}
OWN_WEIGHT = {"man": ".man_weight", "woman": ".woman_weight"}
RECORD = {"man": ".man_record", "woman": ".woman_record"}  # Positions among replicate weights.
HOUSEHOLDS = ".households"  # How many sampled households are behind the row's count.
FAULT = ".fault"  # What is wrong with the row, held back until it is known to pass the filter.


@dataclass
class Notes:
    """What was left out or reinterpreted. `warnings` holds the part the user did not ask for."""

    all: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    read_workbook: bool = False

    @property
    def coded(self) -> list[Note]:
        """All of them, as results hold them."""
        return [
            Note(text, "suspect_data" if text in self.warnings else "data") for text in self.all
        ]

    def add(self, message: str, *, warn: bool = False) -> None:
        """Record a message once."""
        if message not in self.all:
            self.all.append(message)
            if warn:
                self.warnings.append(message)


def constant(text: str, length: int) -> pd.Categorical:
    """A column that repeats one text, at a byte a row."""
    return pd.Categorical.from_codes(np.zeros(length, dtype=np.int8), pd.Index([text]))


def prefixed(frame: pd.DataFrame, prefix: str) -> list[str]:
    """The attribute columns of ``"man"``, ``"woman"`` or ``"market"``."""
    return [name for name in frame if name.startswith(f"{prefix}_")]


def market_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that say which market a row is in."""
    return [name for name in frame if name == "market" or name.startswith("market_")]


def present(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each household has a man, and whether it has a woman."""
    return frame[PRESENT["man"]].to_numpy(), frame[PRESENT["woman"]].to_numpy()


def group(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows: each row's number, and the position of each number's first row."""
    codes = np.zeros(len(frame), dtype=np.int64)
    for position, name in enumerate(frame):
        column, distinct = pd.factorize(frame[name], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + column)[0] if position else column
    # Numbers are given in order of appearance, so a first row is one that sets a new maximum.
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def are_whole(values: np.ndarray) -> np.ndarray:
    """Which numbers are whole, but for rounding errors."""
    return np.isclose(values, values.round(), rtol=0, atol=1e-6)


def amount(number: float, noun: str, plural: str = "") -> str:
    """A number with its noun: ``1 row``, ``1,200 rows``."""
    return f"{figure(number)} {noun if number == 1 else plural or noun + 's'}"


def figure(number: float) -> str:
    """A count as people write it."""
    whole = number == round(number) or abs(number) >= 1000
    return f"{number:,.0f}" if whole and abs(number) < 1e15 else f"{number:.4g}"


def listing(values: Any, limit: int = 5) -> str:
    """The first few values, quoted if they are text."""
    values = pd.Series(values, dtype=object) if isinstance(values, list) else pd.Series(values)
    shown = ", ".join(repr(tidy(value))[:60] for value in values.iloc[:limit].tolist())
    return (shown or "nothing") + (
        f" and {len(values) - limit:,} more" if len(values) > limit else ""
    )


def is_alphabetical(labels: list[str]) -> bool:
    """Whether several words are in the alphabet's order, as Stata's ``encode`` leaves them."""
    return len(labels) > 1 and labels == sorted(labels) and all(k[:1].isalpha() for k in labels)


def tidy(value: Any) -> Any:
    """A whole number as an integer, though it was stored as a float; anything else unchanged."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def name_rows(frame: pd.DataFrame, mask: Any) -> str:
    """Where some rows came from: ``rows 4, 9 of households.csv``."""
    places = []
    chosen = frame.loc[np.asarray(mask), frame.columns.intersection([ORIGIN, WIFE_ROW])]
    for origin, part in chosen.groupby(ORIGIN, observed=True):
        rows = part.index.to_series()
        if WIFE_ROW in part:
            pairs = np.column_stack([rows.to_numpy(), part[WIFE_ROW].to_numpy()])
            rows = pd.Series(pairs.ravel())
        rows = rows.drop_duplicates()
        places.append(f"{'row' if len(rows) == 1 else 'rows'} {listing(rows)} of {origin}")
    return " and ".join(places)


def mark(frame: pd.DataFrame, rows: np.ndarray, fault: str) -> None:
    """Give a fault, in place, to those of the rows that have none yet."""
    if not rows.any():
        return
    if FAULT not in frame:
        frame[FAULT] = pd.Categorical.from_codes(np.full(len(frame), -1), pd.Index([fault]))
    if fault not in frame[FAULT].cat.categories:
        frame[FAULT] = frame[FAULT].cat.add_categories([fault])
    frame[FAULT] = frame[FAULT].mask(rows & frame[FAULT].isna().to_numpy(), fault)


def refuse(frame: pd.DataFrame, mask: Any, found: str, remedy: str) -> None:
    """Raise a `DataError` that names the marked rows, if there are any."""
    if np.any(mask):
        raise DataError(f"{found} in {name_rows(frame, mask)}. {remedy}")
