"""The result of a predictive check."""

import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.models.table.misfit import MISFIT_LEVEL
from bayesmatch.notes import Note


@dataclass(frozen=True, repr=False)
class Check:
    """A posterior predictive check of the table.

    Attributes
    ----------
    observed, fitted, lower, upper, residuals : Dataset
        Each has ``couples``, ``single_men`` and ``single_women``: the data, the posterior mean,
        the ends of the 90% predictive interval, and signed deviance residuals. Under a model
        that fits, residuals are about standard normal where counts are not tiny.
    deviance, replicated_deviance : ndarray
        At each draw, that of the data and that of a table simulated from the draw.
    coverage : float
        The share of the table's entries inside their predictive intervals.
    remedy : str
        What to try on this model, if it misfits.
    """

    observed: xr.Dataset
    fitted: xr.Dataset
    lower: xr.Dataset
    upper: xr.Dataset
    residuals: xr.Dataset
    deviance: np.ndarray
    replicated_deviance: np.ndarray
    coverage: float
    remedy: str = ""

    @property
    def p_value(self) -> float:
        """How often a simulated sample fits as badly as the real one. Near zero means misfit."""
        return float(np.mean(self.replicated_deviance >= self.deviance))

    @property
    def misfits(self) -> bool:
        """Whether fewer than one simulated sample in a hundred fits as badly."""
        gaps = self.deviance - self.replicated_deviance
        if gaps.size * MISFIT_LEVEL < 1:  # none may fit as badly by chance, so the gap must be wide
            return bool(gaps.min() > 0 and gaps.mean() > 2.5 * gaps.std())
        return self.p_value < MISFIT_LEVEL

    @property
    def notes(self) -> list[Note]:
        """The verdict, if it is against the model or against the stated sample size."""
        if self.misfits:
            return [
                Note("The model misfits, so its intervals are too narrow.", "misfit", self.remedy)
            ]
        if self.p_value > 1 - MISFIT_LEVEL:
            finding = "The table is smoother than a sample of this size would be."
            details = (
                "The sample size or the weights understate the data's precision, so this check may "
                "miss a misfit."
            )
            return [Note(finding, "suspect_data", details)]
        return []

    @property
    def sentences(self) -> list[str]:
        """The figures and the verdict."""
        low, high = np.quantile(self.replicated_deviance, [0.05, 0.95])
        verdict = " ".join(self.notes) or "The check finds no misfit."
        return [
            f"Deviance {self.deviance.mean():,.0f}, against {low:,.0f} to {high:,.0f} in 90% of "
            f"simulated tables (p = {self.p_value:.3f}). {self.coverage:.0%} of the table's "
            "entries lie inside their 90% predictive intervals.",
            verdict,
        ]

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(sentence, 96) for sentence in self.sentences)


@dataclass(frozen=True, repr=False)
class CheckOfMatches(Check):
    """A check of a model with a row for each match, in many small tables of the data.

    Each Dataset has a variable for each table, with the worst fitted first. `deviance` is that
    table's, and `replicated_deviance` that of each simulated sample's own worst, on the same scale.
    So `p_value` allows for the number of tables.

    Attributes
    ----------
    tables : DataFrame
        For each table, its ``deviance``, the mean of that in simulated samples (``expected``), and
        the ``p_value`` that the check would have if this table were the worst.
    limits : tuple of str
        What the check could not look at.
    """

    tables: pd.DataFrame = field(kw_only=True)
    limits: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def notes(self) -> list[Note]:
        verdict = [Note(self._verdict, "misfit")] if self.misfits else []
        return [*verdict, *(Note(text, "omitted") for text in self.limits)]

    @property
    def _verdict(self) -> str:
        if not self.misfits:
            return "The check finds no misfit."
        others = list(self.tables.index[self.tables["p_value"] < MISFIT_LEVEL][1:])
        more = f" and {len(others) - 3} more" if len(others) > 3 else ""
        also = f"It also misses {', '.join(map(repr, others[:3]))}{more}. " if others else ""
        return f"The model misfits, so its estimates are a summary only. {also}{self.remedy}"

    @property
    def sentences(self) -> list[str]:
        low, high = np.quantile(self.replicated_deviance, [0.05, 0.95])
        count, worst = len(self.tables), self.tables.index[0]
        subject = f"Of {count} tables, the worst fitted" if count > 1 else "The one table"
        return [
            f"{subject} is {worst!r}. Its deviance is {self.deviance.mean():,.0f}, against "
            f"{low:,.0f} to {high:,.0f} for the worst in 90% of simulated samples "
            f"(p = {self.p_value:.3f}). {self.coverage:.0%} of all entries lie inside their 90% "
            "predictive intervals.",
            " ".join([self._verdict, *self.limits]),
        ]
