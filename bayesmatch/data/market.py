"""The market: who married whom and who stayed single, by type, in one or more markets."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from textwrap import fill
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesmatch.data.rows import amount, figure, listing
from bayesmatch.data.survey import SamplingUnits
from bayesmatch.errors import warn
from bayesmatch.notes import Note

_COUNTS = {
    "couples": ("market", "man", "woman"),
    "single_men": ("market", "man"),
    "single_women": ("market", "woman"),
}
_WEIGHTS = ("couple_weight", "single_weight")
_TRANSFERS = ("transfers", "transfer_couples")


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """Households by type, as `read_market` returns them.

    Attributes
    ----------
    man_types, woman_types : DataFrame
        One row for each type, sorted, with columns ``man_<attribute>`` or ``woman_<attribute>``.
        A column is numeric, boolean, text, or an ordered categorical.
    markets : DataFrame
        One row for each market, sorted: its label in ``market``, and any ``market_<attribute>``.
    couples : ndarray, shape (markets, man types, woman types)
    single_men : ndarray, shape (markets, man types)
    single_women : ndarray, shape (markets, woman types)
        Counts in the units of the input table. A type absent from a market has zeros.
    couple_weight, single_weight : ndarray, shape (markets,)
        How many households of the table one sampled household stands for.
    design : {"counts", "sample_size", "weights"}
        Where those weights come from.
    has_singles : bool
        False for a sample of couples only, whose singles are stored as zeros.
    notes : tuple of Note
        What the reader left out or reinterpreted, with counts.
    transfers : ndarray, shape (markets, man types, woman types), or None
        The mean transfer from husband to wife in each cell; NaN where none is known.
    transfer_couples : ndarray of the same shape, or None
        The couples behind each of those means, in the units of the input table.
    bin_edges : dict
        For each attribute that was declared continuous, the edges of its bins.
    cell_weights : ndarray, shape (markets, kinds of household), or None
        Where weights vary with the type, each kind's own Σw² / Σw, smoothed. A market's kinds are
        its couples row by row, then its single men and its single women.
    sampling_units : SamplingUnits or None
        The clusters, strata or replicates, if any. Their entries are each market's kinds in turn.
    """

    man_types: pd.DataFrame
    woman_types: pd.DataFrame
    markets: pd.DataFrame
    couples: np.ndarray
    single_men: np.ndarray
    single_women: np.ndarray
    couple_weight: np.ndarray
    single_weight: np.ndarray
    design: Literal["counts", "sample_size", "weights"] = "counts"
    has_singles: bool = True
    notes: tuple[Note, ...] = ()
    transfers: np.ndarray | None = None
    transfer_couples: np.ndarray | None = None
    bin_edges: dict[str, list[float]] = field(default_factory=dict)
    cell_weights: np.ndarray | None = None
    sampling_units: SamplingUnits | None = None

    def __post_init__(self) -> None:
        notes = (note if isinstance(note, Note) else Note(note, "data") for note in self.notes)
        object.__setattr__(self, "notes", tuple(notes))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of markets, of men's types and of women's types."""
        return len(self.markets), len(self.man_types), len(self.woman_types)

    @property
    def kinds(self) -> int:
        """The number of kinds of household in a market: of couples, single men and single women."""
        _, men, women = self.shape
        return men * women + men + women

    @property
    def pooled_weights(self) -> np.ndarray:
        """`couple_weight` or `single_weight` for each kind of household, shape (markets, kinds)."""
        is_couple = np.arange(self.kinds) < self.couples[0].size
        return np.where(is_couple, self.couple_weight[:, None], self.single_weight[:, None])

    @property
    def members(self) -> sparse.csr_array:
        """Ones for who is in each kind of household, market by market: (kinds, men and women)."""
        markets, men, women = self.shape
        husbands = sparse.kron(sparse.eye_array(men), np.ones((women, 1)))
        wives = sparse.kron(np.ones((men, 1)), sparse.eye_array(women))
        one = sparse.vstack([sparse.hstack([husbands, wives]), sparse.eye_array(men + women)])
        return sparse.csr_array(sparse.kron(sparse.eye_array(markets), one, format="csr"))

    @property
    def men(self) -> np.ndarray:
        """Men of each type, married or not, shape (markets, man types)."""
        return self.single_men + self.couples.sum(axis=2)

    @property
    def women(self) -> np.ndarray:
        """Women of each type, married or not, shape (markets, woman types)."""
        return self.single_women + self.couples.sum(axis=1)

    @property
    def log_widths(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The log volume of each men's type and each women's type; None if none is continuous.

        A type's volume is the product of the widths of its continuous attributes' bins.
        """
        if not self.bin_edges:
            return None
        men, women = (_log_volumes(t, self.bin_edges) for t in (self.man_types, self.woman_types))
        return men, women

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted households that would be as informative, in all."""
        singles = self.single_men.sum(axis=1) + self.single_women.sum(axis=1)
        couples = self.couples.sum(axis=(1, 2))
        return float(np.sum(couples / self.couple_weight + singles / self.single_weight))

    @property
    def attributes(self) -> dict[str, pd.DataFrame]:
        """The table of attributes along each dimension."""
        return {"market": self.markets, "man": self.man_types, "woman": self.woman_types}

    @cached_property
    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        """xarray coordinates: a label along each dimension, and every attribute beside it."""
        coords: dict[str, tuple[str, np.ndarray]] = {}
        for dim, table in self.attributes.items():
            columns = {name: _plain(table[name]) for name in table}
            if dim not in columns:
                columns[dim] = _labels(list(columns.values()))
            coords |= {name: (dim, values) for name, values in columns.items()}
        return coords

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the sample: equal for markets with the same counts and design."""
        digest = hashlib.sha256(repr((self.shape, self.has_singles)).encode())
        parts = [getattr(self, name) for name in (*_COUNTS, *_WEIGHTS)]
        if self.transfers is not None:
            parts += [np.nan_to_num(self.transfers), self.transfer_couples]
        if (units := self.sampling_units) is not None:
            totals = units.totals.sorted_indices()
            digest.update(units.kind.encode())
            for places in (totals.indptr, totals.indices, units.stratum):
                digest.update(places.astype("<i8").tobytes())
            parts += [totals.data, units.scale, units.centring]
        for part in (*parts, *(self.log_widths or ())):
            # Single precision, so that the order in which weights were summed rarely matters.
            digest.update(np.asarray(part, dtype="<f4").tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        possible = (self.men > 0)[:, :, None] & (self.women > 0)[:, None, :]
        singles = f"{figure(self.single_men.sum())} men, {figure(self.single_women.sum())} women"
        lines = {
            "markets": f"{len(self.markets):,}: {listing(self.markets['market'], 6)}",
            "men": _describe_types(self.man_types),
            "women": _describe_types(self.woman_types),
            "couples": figure(self.couples.sum()),
            "singles": singles if self.has_singles else "not observed (couples only)",
            "empty cells": f"{(self.couples[possible] == 0).sum():,} of {possible.sum():,}",
            "design": self._describe_design(),
        }
        if self.cell_weights is not None:
            held = self.cell_weights[self._households() > 0]
            lines["weights by type"] = _span(held)
        if self.sampling_units is not None:
            lines["sampling units"] = _describe_units(self.sampling_units)
        size = amount(round(self.effective_sample_size), "household")
        lines["effective sample"] = size + (", by the weights alone" if self.sampling_units else "")
        if (known := self.transfer_couples) is not None:
            cells = amount(int(np.count_nonzero(known)), "cell")
            lines["transfers"] = f"known for {amount(known.sum(), 'couple')} in {cells}"
        if self.bin_edges:
            lines["continuous"] = ", ".join(self.bin_edges)
        text = ["Market", *(f"  {name:<18}{value}" for name, value in lines.items())]
        notes = [fill(n, 100, initial_indent="  - ", subsequent_indent="    ") for n in self.notes]
        return "\n".join(text + (["Notes", *notes] if notes else []))

    def _households(self) -> np.ndarray:
        """The counts, shape (markets, kinds)."""
        couples = self.couples.reshape(len(self.markets), -1)
        return np.hstack([couples, self.single_men, self.single_women])

    def _describe_design(self) -> str:
        if self.design == "counts":
            return "plain counts"
        if self.design == "sample_size":
            return f"sample size; a sampled household stands for {_span(self.couple_weight)}"
        single = f", a single for {_span(self.single_weight)}" if self.has_singles else ""
        return f"survey weights; a sampled couple stands for {_span(self.couple_weight)}{single}"

    def to_frame(self) -> pd.DataFrame:
        """The household table, with a row for every cell, that `read_market` reads back.

        The design travels in a ``sample_size`` column, or in ``sum_sq_weights`` if it came from
        weights or from ``sampled``. The options ``couples_only``, ``true_counts``, and
        ``continuous`` with its ``bins``, must be given again. A cell whose transfer is known for
        only some of its couples takes two rows. Weights that vary with the type are smoothed again
        when they are read. Clusters, strata and replicates are left out, with a warning.
        """
        if self.sampling_units is not None:
            warn(
                "The table does not hold the market's clusters, strata or replicate weights, or "
                "its separate samples, so a market read from it would ignore them. To keep them, "
                "use to_dataset."
            )
        _, men, women = self.shape
        # The singles go in a last row and column, where the absent partner's attributes are blank.
        counts = np.pad(self.couples, ((0, 0), (0, 1), (0, 1)))
        counts[:, :men, women], counts[:, men, :women] = self.single_men, self.single_women
        market, man, woman = np.indices(counts.shape).reshape(3, -1)
        couple = (man < men) & (woman < women)
        places = zip(self.attributes.values(), (market, man, woman), strict=True)
        frame = pd.concat(
            [_nullable(table).reindex(rows).reset_index(drop=True) for table, rows in places],
            axis=1,
        )
        frame["count"] = counts.ravel()
        frame = frame[(man < men) | (woman < women) if self.has_singles else couple]
        if self.transfers is not None and self.transfer_couples is not None:
            frame = _with_transfers(frame, self.transfers, self.transfer_couples)
        market = market[frame.index]
        if self.design == "sample_size":
            frame["sample_size"] = (counts.sum(axis=(1, 2)) / self.couple_weight)[market]
        elif self.design == "weights":
            single = men * women + np.where(man < men, man, men + woman)
            kind = np.where(couple, man * women + woman, single)[frame.index]
            frame["sum_sq_weights"] = frame["count"] * self._frame_weights()[market, kind]
        return frame.reset_index(drop=True)

    def _frame_weights(self) -> np.ndarray:
        """Each kind's weight, scaled to give back `couple_weight` and `single_weight` exactly."""
        weights, counts = self.pooled_weights, self._households()
        if self.cell_weights is None:
            return weights
        cells = self.couples[0].size
        for part in (np.s_[:, :cells], np.s_[:, cells:]):
            own = self.cell_weights[part]
            wanted, found = (
                (counts[part] * w).sum(axis=1, keepdims=True) for w in (weights[part], own)
            )
            weights[part] = own * wanted / np.where(found > 0, found, 1.0)
        return weights

    def to_dataset(self) -> xr.Dataset:
        """Everything in this market as a Dataset that netCDF can hold."""
        tables = {
            dim: {name: _column_to_json(table[name]) for name in table}
            for dim, table in self.attributes.items()
        }
        about = {k: getattr(self, k) for k in ("design", "has_singles", "notes", "bin_edges")}
        if suspect := [note for note in self.notes if note.code == "suspect_data"]:
            about["suspect_data"] = suspect
        transfers = _TRANSFERS if self.transfers is not None else ()
        design = {} if self.sampling_units is None else dict(self.sampling_units.to_dataset())
        if self.cell_weights is not None:
            design["cell_weights"] = xr.DataArray(
                self.cell_weights, dims=("market", "household_kind")
            )
        return xr.Dataset(
            {name: (dims, getattr(self, name)) for name, dims in _COUNTS.items()}
            | {name: ("market", getattr(self, name)) for name in _WEIGHTS}
            | {name: (_COUNTS["couples"], getattr(self, name)) for name in transfers}
            | design,
            coords=self.coords,
            attrs={"description": json.dumps(about | {"attributes": tables})},
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Market":
        """The inverse of `to_dataset`."""
        about = json.loads(dataset.attrs["description"])
        tables = {
            dim: pd.DataFrame({name: _column_from_json(column) for name, column in table.items()})
            for dim, table in about["attributes"].items()
        }
        return cls(
            man_types=tables["man"],
            woman_types=tables["woman"],
            markets=tables["market"],
            **{name: dataset[name].to_numpy() for name in (*_COUNTS, *_WEIGHTS)},
            **{
                name: dataset[name].to_numpy()
                for name in (*_TRANSFERS, "cell_weights")
                if name in dataset
            },
            bin_edges=about.get("bin_edges", {}),
            design=about["design"],
            has_singles=about["has_singles"],
            notes=tuple(
                Note(text, "suspect_data" if text in about.get("suspect_data", ()) else "data")
                for text in about["notes"]
            ),
            sampling_units=SamplingUnits.from_dataset(
                dataset, sum(dataset[name].size for name in _COUNTS)
            ),
        )


def _describe_units(units: SamplingUnits) -> str:
    count, strata = units.stratum.size, amount(np.unique(units.stratum).size, "stratum", "strata")
    if np.isinf(units.degrees_of_freedom):
        is_difference = (units.totals.data < 0).any()
        return "those of two separate samples" if is_difference else f"households in {strata}"
    if units.kind == "clusters":
        found = f"{amount(count, 'cluster')} in {strata}"
    elif units.kind == "households":
        found = "those of two separate samples"
    else:
        found = amount(count, "replicate")
    return f"{found}; {amount(units.degrees_of_freedom, 'degree')} of freedom"


def _log_volumes(types: pd.DataFrame, bin_edges: dict[str, list[float]]) -> np.ndarray:
    total = np.zeros(len(types))
    for name in types.columns.intersection(list(bin_edges)):
        edges = bin_edges[name]
        total += np.log(np.diff(edges))[np.searchsorted(edges[1:-1], types[name], "right")]
    return total


def _with_transfers(frame: pd.DataFrame, means: np.ndarray, couples: np.ndarray) -> pd.DataFrame:
    """Add the column, and a second row for the couples of a cell whose transfer is not known."""
    with_singles = ((0, 0), (0, 1), (0, 1))
    mean = np.pad(means, with_singles, constant_values=np.nan).ravel()[frame.index]
    known = np.pad(couples, with_singles).ravel()[frame.index]
    partly = (known > 0) & (known < frame["count"] * (1 - 1e-12))
    rest = frame.assign(count=frame["count"] - known)[partly]
    frame = frame.assign(count=frame["count"].mask(partly, known), transfer=mean)
    return pd.concat([frame, rest]).sort_index(kind="stable")


def _describe_types(table: pd.DataFrame) -> str:
    parts = []
    for name, column in table.items():
        values = column.drop_duplicates().sort_values()
        if values.dtype.kind in "if" and len(values) > 4:
            parts.append(f"{name} {values.iloc[0]:g} to {values.iloc[-1]:g}")
        else:
            parts.append(f"{name} {listing(values, 6)}")
    return f"{amount(len(table), 'type')}: {'; '.join(parts)}"


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(map(figure, (values.min(), values.max()))))


def _nullable(table: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers in a dtype that keeps them whole beside blanks."""
    return table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int64"))


def _plain(column: pd.Series) -> np.ndarray:
    values = np.asarray(column.tolist())
    return values.astype(object) if values.dtype.kind == "U" else values


def _labels(columns: list[np.ndarray]) -> np.ndarray:
    if len(columns) == 1:
        return columns[0]
    return np.array([", ".join(map(str, row)) for row in zip(*columns, strict=True)], dtype=object)


def _column_to_json(column: pd.Series) -> dict[str, Any]:
    order = column.cat.categories.tolist() if hasattr(column, "cat") else None
    return {"values": column.tolist(), "order": order}


def _column_from_json(column: dict[str, Any]) -> Any:
    if column["order"] is None:
        return column["values"]
    return pd.Categorical(column["values"], column["order"], ordered=True)
