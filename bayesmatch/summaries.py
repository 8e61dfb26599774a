"""Tables of posterior summaries that print with their notes."""

import math
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.errors import SpecificationError
from bayesmatch.notes import Note, printed

SAMPLE_DIMS = ("chain", "draw")
IS_ESTIMATE = "is_estimate"
"""The coordinate that marks the draw which is a point estimate, among draws of its error."""
ROUNDING = 1e-10
"""A change below this share of its outcome is rounding error, and not an effect."""
FORMATS: dict[Hashable, Callable[[float], str]] = {
    "r_hat": "{:.3f}".format,
    "ess_bulk": "{:,.0f}".format,
}
"""Columns that `number` does not suit."""
_FLOATS_AT_A_TIME = 200_000


class Summary(pd.DataFrame):
    """A DataFrame that prints between a heading and notes. Operations on it give plain ones."""

    _metadata = ["heading", "notes"]  # noqa: RUF012 (pandas expects a list)
    heading: Sequence[str] = ()
    notes: Sequence[Note] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, heading: Iterable[str], notes: Iterable[Note] = ()) -> Self:
        """The frame, with paragraphs to print above and below it."""
        table = cls(frame)
        table.heading, table.notes = list(heading), list(notes)
        return table

    def __repr__(self) -> str:
        body = self.to_string(float_format=number, formatters=FORMATS, max_rows=200)
        above, below = [textwrap.fill(text, 96) for text in self.heading], printed(self.notes)
        return "\n\n".join(part for part in ("\n".join(above), body, "\n".join(below)) if part)

    def _repr_html_(self) -> None:
        """Notebooks show the text, so that the notes stay with the numbers."""


def number(value: float) -> str:
    """Four significant digits, or all the digits before the point."""
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.3e}" if 0 < abs(value) < 1e-4 else f"{value:.4g}"


def interval(prob: float) -> dict[str, float]:
    """The quantiles at the ends of an equal-tailed interval, by their column names."""
    if not 0 < prob < 1:
        raise SpecificationError(
            f"prob is {prob}. Give a probability between 0 and 1, such as 0.9."
        )
    return {f"{100 * q:.6g}%": q for q in ((1 - prob) / 2, (1 + prob) / 2)}


def row_names(name: str, array: xr.DataArray) -> list[str]:
    """``name[label, label]`` for each entry of a variable."""
    dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    if not dims:
        return [name]
    entries = pd.MultiIndex.from_product([array[dim].to_numpy() for dim in dims])
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in entries]


def mirrored_rows(results: xr.Dataset) -> list[str]:
    """The rows below the diagonal of each symmetric matrix, which tables leave out.

    Such a matrix has a last dimension whose attribute ``mirrors`` names the one before it.
    """
    rows = []
    for name, array in results.items():
        dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
        if len(dims) > 1 and array[dims[-1]].attrs.get("mirrors") == dims[-2]:
            *_, row, column = np.indices([array.sizes[dim] for dim in dims])
            rows += np.array(row_names(str(name), array))[(row > column).ravel()].tolist()
    return rows


def in_blocks(draws: np.ndarray) -> list[np.ndarray]:
    """Views of a few entries at a time, along the last axis, so that no step copies them all."""
    width = max(_FLOATS_AT_A_TIME // math.prod(draws.shape[:-1]), 1)
    return [draws[..., start : start + width] for start in range(0, draws.shape[-1] or 1, width)]


def with_plain_notes(results: xr.Dataset) -> xr.Dataset:
    """Results whose attribute ``notes``, if they have one, is text that any file can hold."""
    if "notes" not in results.attrs:
        return results
    return results.assign_attrs(notes="\n".join(results.attrs["notes"]))


def marking_estimate(draws: xr.Dataset) -> xr.Dataset:
    """One chain of draws, with the mark that its first is the estimate itself."""
    return draws.assign_coords({IS_ESTIMATE: ("draw", np.arange(draws.sizes["draw"]) == 0)})


def starts_at_estimate(draws: xr.Dataset | xr.DataArray) -> bool:
    """Whether the first draw is a point estimate, and the rest show only its error."""
    return IS_ESTIMATE in draws.coords and bool(draws[IS_ESTIMATE].to_numpy().flat[0])


def describe(dataset: xr.Dataset, prob: float) -> pd.DataFrame:
    """The mean, sd and interval of every entry of every variable.

    Draws that start at a point estimate have that in place of their mean.
    """
    ends, rows, parts = interval(prob), [], []
    has_estimate = starts_at_estimate(dataset)
    for name, array in dataset.items():
        draws = array.transpose(*SAMPLE_DIMS, ...).to_numpy()
        rows += row_names(str(name), array)
        for block in in_blocks(draws.reshape(draws.shape[0] * draws.shape[1], -1)):
            if len(block) == 1:
                parts.append(np.vstack([block, np.full((1 + len(ends), block.size), np.nan)]))
                continue
            with np.errstate(invalid="ignore"):
                centre = block[0] if has_estimate else block.mean(axis=0)
                quantiles = np.quantile(block, list(ends.values()), axis=0)
                parts.append(np.vstack([centre, block.std(axis=0, ddof=1), quantiles]))
    figures = np.hstack(parts).T if parts else np.empty((0, 2 + len(ends)))
    return pd.DataFrame(figures, rows, ["mean", "sd", *ends]).drop(mirrored_rows(dataset))
