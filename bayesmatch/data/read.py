"""`read_market`: the one way in for data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesmatch.data import design
from bayesmatch.data.market import Market
from bayesmatch.data.rows import ORIGIN, PRESENT, SIDES, Notes, constant, prefixed, refuse
from bayesmatch.data.tabulate import tabulate
from bayesmatch.errors import warn

FILE_OPTIONS = ("source", "available", "singles")
"""The arguments of `read_market` that may be paths."""


def read_market(
    source: Any,
    *,
    sample_size: float | Mapping[Any, float] | None = None,
    true_counts: bool = False,
    couples_only: bool = False,
) -> Market:
    """Read a household table from a path or a DataFrame."""
    notes = Notes()
    frame = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    frame[ORIGIN] = constant("the table", len(frame))
    for side in SIDES:
        frame[PRESENT[side]] = frame[prefixed(frame, side)].notna().any(axis=1)
    frame["count"] = frame["count"].astype(float) if "count" in frame else 1.0
    refuse(frame, ~(frame["count"] >= 0), "count is negative or missing", "Correct it.")
    if "weight" in frame:
        frame["count"] *= frame["weight"]
        frame["sum_sq_weights"] = frame["count"] * frame["weight"]
    market, in_market = tabulate(frame, singles_from=None, notes=notes)
    if sample_size is not None:
        market = design.with_sample_size(market, sample_size, notes)
    elif "sum_sq_weights" in frame:
        market = design.with_weights(market, frame, in_market)
    elif not true_counts:
        design.warn_if_weighted(market, notes)
    design.check_effective_sample(market)
    for message in notes.warnings:
        warn(message)
    return replace(market, has_singles=not couples_only, notes=tuple(notes.all))
