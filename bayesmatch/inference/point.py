"""Point estimates with standard errors."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_limits

from bayesmatch.errors import SpecificationError, warn
from bayesmatch.inference.base import BayesianModel
from bayesmatch.inference.blocks import Gaussian
from bayesmatch.inference.mode import find_mode
from bayesmatch.inference.summaries import Table, interval, row_names


@dataclass(frozen=True, repr=False)
class PointEstimate:
    """A maximum of the likelihood.

    Attributes
    ----------
    estimates, standard_errors : Dataset
        With the variables of a posterior. Standard errors come from the curvature of the
        likelihood, which allows for the survey design, and the delta method.
    loglik : float
        The total over the sample.
    parameters : int
        The number estimated.
    converged : bool
        False if the likelihood is flat in some direction or rises without bound.
    """

    model: BayesianModel
    estimates: xr.Dataset
    standard_errors: xr.Dataset
    loglik: float
    parameters: int
    converged: bool

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.parameters * math.log(self.model.sample_size) - 2 * self.loglik

    def summary(self, *, prob: float = 0.9) -> Table:
        """A DataFrame of estimates, standard errors and normal confidence intervals."""
        frames = [
            pd.DataFrame(
                {"estimate": np.ravel(array), "se": np.ravel(self.standard_errors[name])},
                row_names(str(name), array),
            )
            for name, array in self.estimates.items()
        ]
        table = pd.concat(frames)
        for column, quantile in interval(prob).items():
            table[column] = table["estimate"] + stats.norm.ppf(quantile) * table["se"]
        heading = [
            f"Maximum likelihood: log likelihood {self.loglik:,.2f}, {self.parameters} parameters, "
            f"AIC {self.aic:,.1f}, BIC {self.bic:,.1f}.",
            *([] if self.converged else [_NOT_CONVERGED]),
        ]
        return Table.of(table, heading, (f"Note: {note}" for note in self.model.notes))

    def __repr__(self) -> str:
        return repr(self.summary())


_NOT_CONVERGED = (
    "The maximum was NOT found: the likelihood is flat in some direction or rises towards a "
    "boundary, so the standard errors mean nothing. Simplify the model, or use fit()."
)


def maximise(model: BayesianModel) -> PointEstimate:
    """See `BayesianModel.mle`."""
    density = model._density
    if any(isinstance(block, Gaussian) for block in density.slices):
        raise SpecificationError(
            "Terms that are shrunk towards zero are defined by their prior, so this model has no "
            "maximum likelihood estimate. Use fit(), or a formula of plain terms."
        )
    with threadpool_limits(1), np.errstate(all="ignore"):
        start = density.mode.point
        mode = find_mode(density.callback(prior_weight=0.0), start, density.size, precise=True)
        step = 1e-4 * mode.root.T
        draws, _ = density.expand(mode.point + np.vstack([0 * start, step, -step]), None)
        errors = {
            name: np.linalg.norm(np.subtract(*np.split(values[1:], 2)) / 2e-4, axis=0)[None]
            for name, values in draws.items()
        }
    at_mode = {name: values[:1] for name, values in draws.items()}
    # On a plateau the search stops gaining while its curvature, and so each error, is still moving.
    spread = np.linalg.solve(density.mode.root, mode.root)
    converged = mode.converged and bool(np.linalg.norm(spread, 2) < 300)
    if not converged:
        warn(_NOT_CONVERGED)
    estimates, standard_errors = (
        model.to_dataset(values, 1).isel(chain=0, draw=0, drop=True) for values in (at_mode, errors)
    )
    loglik = float(model.pointwise(at_mode).sum())
    return PointEstimate(model, estimates, standard_errors, loglik, density.size, converged)
