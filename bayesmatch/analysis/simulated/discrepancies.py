"""Many small tables of the data against the model, and the one verdict that they give.

A table's deviance is about a multiple of a chi-squared variable, whose mean and variance the
simulated samples show. Wilson and Hilferty's cube root then puts all tables on one scale, and the
data's worst table is compared with each simulated sample's worst.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.simulated.verdict import CheckOfMatches

Labels = dict[str, list[str]]
"""The labels along each dimension of a table."""
COUNT = "count"
FEWEST_SAMPLES = 400
"""At least these are simulated, however few draws are asked for, to give each table its scale."""


@dataclass(frozen=True)
class Discrepancy:
    """One table, with its entries flattened.

    Attributes
    ----------
    errors : ndarray, shape (samples, entries)
        Observed less fitted in each simulated sample.
    residuals : ndarray
        About standard normal under the model, and NaN for an entry that it cannot miss.
    replicated : ndarray, shape (samples,)
        The `deviance` of each simulated sample.
    measure : str
        What the entries are.
    is_fitted : bool
        Whether the fit aims at this table, so that it can miss only by a restriction or a prior.
    """

    name: str
    labels: Labels
    observed: np.ndarray
    fitted: np.ndarray
    errors: np.ndarray
    residuals: np.ndarray
    deviance: float
    replicated: np.ndarray
    remedy: str
    measure: str = COUNT
    is_fitted: bool = False

    def _shape(self) -> tuple[float, float]:
        """The mean deviance, and the variance of the cube root of a deviance over that mean."""
        mean = max(self.replicated.mean(), 1.0)
        return mean, max(self.replicated.var(), 2 * mean) / (9 * mean**2)

    def score(self, deviance: np.ndarray | float) -> np.ndarray:
        """A deviance as a standard normal variable."""
        mean, variance = self._shape()
        return (np.cbrt(deviance / mean) - 1 + variance) / np.sqrt(variance)

    def deviance_at(self, score: np.ndarray) -> np.ndarray:
        """The inverse of `score`."""
        mean, variance = self._shape()
        return mean * np.maximum(score * np.sqrt(variance) + 1 - variance, 0.0) ** 3

    def labelled(self, entries: np.ndarray) -> xr.DataArray:
        """Flattened entries as the table."""
        shape = [len(labels) for labels in self.labels.values()]
        attrs = {"measure": self.measure}
        return xr.DataArray(entries.reshape(shape), self.labels, list(self.labels), attrs=attrs)


def weigh(tables: Sequence[Discrepancy], notes: Sequence[str]) -> CheckOfMatches:
    """The check of all these tables, together."""
    tables = sorted(tables, key=lambda table: -float(table.score(table.deviance)))
    free = [table for table in tables if not table.is_fitted]
    if not free:
        notes = [*notes, "These attributes take so few values that little else could be checked."]
    worst = np.max([table.score(table.replicated) for table in free or tables], axis=0)
    ends = {
        table.name: table.fitted + np.quantile(table.errors, [0.05, 0.95], axis=0)
        for table in tables
    }
    inside = [
        ((ends[t.name][0] <= t.observed) & (t.observed <= ends[t.name][1]))[~np.isnan(t.residuals)]
        for t in free or tables
    ]

    def dataset(entries: Sequence[np.ndarray]) -> xr.Dataset:
        return xr.Dataset({t.name: t.labelled(e) for t, e in zip(tables, entries, strict=True)})

    rows = {
        table.name: {
            "deviance": table.deviance,
            "expected": table.replicated.mean(),
            "p_value": np.mean(table.deviance_at(worst) >= table.deviance),
        }
        for table in tables
    }
    return CheckOfMatches(
        observed=dataset([table.observed for table in tables]),
        fitted=dataset([table.fitted for table in tables]),
        lower=dataset([low for low, _ in ends.values()]),
        upper=dataset([high for _, high in ends.values()]),
        residuals=dataset([table.residuals for table in tables]),
        deviance=np.full(worst.size, tables[0].deviance),
        replicated_deviance=tables[0].deviance_at(worst),
        coverage=float(np.concatenate(inside).mean()),
        remedy=tables[0].remedy,
        tables=pd.DataFrame.from_dict(rows, orient="index").rename_axis("table"),
        limits=tuple(notes),
    )
