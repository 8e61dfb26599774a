"""Point estimates with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from bayesmatch.errors import SpecificationError, warn
from bayesmatch.fitting.arguments import Names, check_known, read_names
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.estimate_draws import Spread
from bayesmatch.fitting.protocol import ProbabilityModel, TableFit
from bayesmatch.notes import Note, not_converged, with_code
from bayesmatch.summaries import Summary, interval, mirrored_rows, row_names
from bayesmatch.terms.arrays import Draws
from bayesmatch.terms.unknowns import Shrunk

MAXIMUM_LIKELIHOOD = "Maximum likelihood"
FOR_A_MISFIT = "Add flexible() to the surplus, and sample the model with fit()."
_LARGE_DESIGN_EFFECT = 4.0
_NOT_CONVERGED = (
    "The estimate was NOT found: the criterion is flat in some direction or improves towards a "
    "boundary, so the standard errors mean nothing. Simplify the model, or use fit()."
)


@dataclass(frozen=True, repr=False)
class SpecificationTest:
    """A test whose null hypothesis is that the model is right."""

    name: str
    statistic: float
    p_value: float
    degrees_of_freedom: int | None = None

    @property
    def rejects(self) -> bool:
        """Whether it rejects the model at the 5% level."""
        return self.p_value <= 0.05

    def __repr__(self) -> str:
        count = self.degrees_of_freedom
        freedom = "" if count is None else f" on {count:,} degrees of freedom"
        verdict = "rejected" if self.rejects else "not rejected"
        return (
            f"{self.name} {self.statistic:,.1f}{freedom}, p = {self.p_value:.3f}: the model is "
            f"{verdict} at the 5% level."
        )


@dataclass(frozen=True, repr=False)
class PointEstimate:
    """The result of `Model.mle`, `moment_matching` or `minimum_distance`.

    Attributes
    ----------
    estimates, standard_errors : Dataset
        With the variables of a posterior. Standard errors allow for the survey design.
    loglik : float
        The log likelihood at the estimate, in total over the sample.
    parameters : int
        The number estimated.
    converged : bool
        False if the criterion is flat in some direction or improves without bound.
    test : SpecificationTest or None
        From minimum distance.
    remarks : list of Note
        Those of the estimator and of the model. `notes` adds the verdicts.
    deviations : dict
        For each variable, rows whose cross-products add up to its covariance.
    degrees_of_freedom : float
        Of the standard errors, where they come from clusters or replicates.
    spread
        What the analyses draw from, for their intervals.
    """

    method: str
    model: ProbabilityModel
    estimates: xr.Dataset
    standard_errors: xr.Dataset
    loglik: float
    parameters: int
    converged: bool
    test: SpecificationTest | None
    remarks: list[Note]
    deviations: Draws
    degrees_of_freedom: float
    spread: Spread | None = None

    @property
    def notes(self) -> list[Note]:
        """All that the estimate should be read with."""
        failure = [] if self.converged else [not_converged()]
        return list(dict.fromkeys([*failure, *self.misfit, *self.remarks]))

    @property
    def undetermined(self) -> list[Note]:
        """A note for each thing that the data cannot determine."""
        return with_code(self.remarks, "undetermined")

    @property
    def misfit(self) -> list[Note]:
        """A note, if a test rejects the model at the 1% level, or an untested deviance is huge."""
        test, found = self.test or self.deviance_test, self._table_fit
        if test is not None and test.p_value < 0.01:
            finding = (
                f"The model misfits: {test.name} is {test.statistic:,.0f} on "
                f"{test.degrees_of_freedom:,} degrees of freedom. So what it implies may be far "
                "from the data."
            )
            return [Note(finding, "misfit", FOR_A_MISFIT)]
        is_untested = test is None and found is not None and found.df > 0 and self.converged
        if (
            found
            and is_untested
            and found.deviance > _LARGE_DESIGN_EFFECT * stats.chi2.ppf(0.99, found.df)
        ):
            finding = (
                f"The model probably misfits: G² is {found.deviance:,.0f} on {found.df:,} degrees "
                "of freedom."
            )
            return [Note(finding, "misfit", f"That has no p-value here. {FOR_A_MISFIT}")]
        return with_code(self.remarks, "misfit")

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.parameters * math.log(self.model.sample_size) - 2 * self.loglik

    @property
    def deviance(self) -> float:
        """G²: twice the log likelihood ratio of the saturated table, in sampled households."""
        return self._of_table("deviance").deviance

    @property
    def df(self) -> int:
        """The deviance's degrees of freedom: the possible counts, less margins and parameters."""
        return self._of_table("df").df

    @property
    def dissimilarity(self) -> float:
        """The share of households that the fitted table puts in the wrong cell."""
        return self._of_table("dissimilarity").dissimilarity

    @cached_property
    def _table_fit(self) -> TableFit | None:
        point = {str(name): array.to_numpy()[None] for name, array in self.estimates.items()}
        return self.model.against_saturated(point)

    def _of_table(self, name: str) -> TableFit:
        if self._table_fit is None:
            raise SpecificationError(
                f"{name} compares a fit with the saturated table, and {type(self.model).__name__} "
                "has no table. Compare its estimates by loglik, aic or bic, or bin the attributes "
                "with read_market and use bm.Model."
            )
        return self._table_fit

    @property
    def deviance_test(self) -> SpecificationTest | None:
        """The test against the saturated table, where G² is chi-squared."""
        found = self._table_fit
        if self.method != MAXIMUM_LIKELIHOOD or not self.converged or not found or found.obstacle:
            return None
        p_value = float(stats.chi2.sf(found.deviance, found.df))
        return SpecificationTest("Deviance G²", found.deviance, p_value, found.df)

    def _against_saturated(self) -> list[str]:
        """The deviance in words, with its test or the reason that it has none."""
        if self._table_fit is None:
            return []
        deviance, df, dissimilarity, obstacle, vanishing = self._table_fit
        figures = (
            f"Dissimilarity {dissimilarity:.2%}. Raftery's BIC, G² − df log N, is "
            f"{deviance - df * math.log(self.model.sample_size):,.1f}."
        )
        if self.deviance_test is not None:
            return [str(self.deviance_test), figures]
        if self.method != MAXIMUM_LIKELIHOOD or not self.converged:
            obstacle = "G² is chi-squared only at the maximum of the likelihood."
        freedom = f"Deviance G² {deviance:,.1f} on {df:,} degrees of freedom"
        lines = [f"{freedom}, with no p-value: {obstacle}", figures]
        if vanishing and not self.converged:
            more = f", and {len(vanishing) - 3:,} more" if vanishing[3:] else ""
            lines.append(
                f"Empty cells are fitted at zero: {'; '.join(vanishing[:3])}{more}. A term that "
                "only they determine has no finite estimate, though the deviance is right. Merge "
                "levels, or use fit(), whose priors keep it finite."
            )
        return lines

    def summary(self, var_names: Names | None = None, *, prob: float = 0.9) -> Summary:
        """A DataFrame of estimates, standard errors and intervals that are normal on the link."""
        every = list(map(str, self.estimates))
        names = read_names(var_names) or every
        check_known(names, every, "There is no estimate of")
        estimates = self.estimates[list(names)]
        frames = [
            pd.DataFrame(
                {"estimate": np.ravel(array), "se": np.ravel(self.standard_errors[name])},
                row_names(str(name), array),
            )
            for name, array in estimates.items()
        ]
        for name, frame in zip(estimates, frames, strict=True):
            value, link = frame["estimate"], self.model.watched.get(str(name))
            for column, quantile in interval(prob).items():
                step = stats.t.ppf(quantile, self.degrees_of_freedom) * frame["se"]
                if link == "log":
                    frame[column] = value * np.exp(np.minimum(step / value, 700))
                elif link == "logit":
                    frame[column] = special.expit(special.logit(value) + step / value / (1 - value))
                else:
                    frame[column] = value + step
        table = pd.concat(frames).drop(mirrored_rows(estimates))
        heading = [
            f"{self.method}: log likelihood {self.loglik:,.2f}, {self.parameters} parameters, "
            f"AIC {self.aic:,.1f}, BIC {self.bic:,.1f}.",
            *self._against_saturated(),
            *([] if self.test is None else [str(self.test)]),
            *([] if self.converged else [_NOT_CONVERGED]),
        ]
        return Summary.of(table, heading, self.notes)

    def __repr__(self) -> str:
        return repr(self.summary())


def refuse_shrinkage(coordinates: Coordinates) -> None:
    """Refuse a model with terms that only a prior defines."""
    if any(isinstance(block, Shrunk) for block in coordinates.slices):
        raise SpecificationError(
            "Terms that are shrunk towards zero are defined by their prior, so this model has no "
            "point estimate. Use fit(), or a formula of plain terms."
        )


def without_unknowns(model: ProbabilityModel) -> PointEstimate:
    """The result for a model that has nothing to estimate, and so is at its maximum."""
    at = model.draw_prior(1, np.random.default_rng(0))
    zeros = model.to_dataset(at, 1).isel(chain=0, draw=0, drop=True)
    figures = float(model.pointwise(at).sum()), 0, True
    return PointEstimate(
        MAXIMUM_LIKELIHOOD, model, zeros, zeros, *figures, None, list(model.notes), {}, math.inf
    )


def estimate(
    model: ProbabilityModel,
    coordinates: Coordinates,
    method: str,
    spread: Spread,
    root: np.ndarray,
    converged: bool | np.bool_,
    test: SpecificationTest | None = None,
    notes: Sequence[Note] = (),
) -> PointEstimate:
    """The result, with standard errors from the raw coordinates' covariance root root'."""
    point, step = spread.point, 1e-4 * root.T
    with np.errstate(all="ignore"):
        draws, _ = coordinates.raw.expand(model, point + np.vstack([0 * point, step, -step]))
        deviations = {k: np.subtract(*np.split(v[1:], 2)) / 2e-4 for k, v in draws.items()}
        errors = {name: np.linalg.norm(rows, axis=0)[None] for name, rows in deviations.items()}
    at = {name: values[:1] for name, values in draws.items()}
    if not converged:
        warn(_NOT_CONVERGED)
    estimates, standard_errors = (
        model.to_dataset(values, 1).isel(chain=0, draw=0, drop=True) for values in (at, errors)
    )
    figures = (float(model.pointwise(at).sum()), len(point), bool(converged))
    error, notes = model.sampling_error(), [*notes, *model.notes]
    freedom = math.inf if error is None else error.units.degrees_of_freedom
    found = method, model, estimates, standard_errors
    return PointEstimate(*found, *figures, test, notes, deviations, freedom, spread)
