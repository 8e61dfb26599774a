"""The matching model of workers and firms whose wages are observed."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmatch.compat import pm
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.fitting.compilation import Backend
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.fitting.protocol import SamplingError
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.of_matches import (
    describe_parts,
    describe_sample,
    read_arguments,
    with_design,
)
from bayesmatch.models.specification import encode
from bayesmatch.models.wages.identification import SCALES, Roles
from bayesmatch.models.wages.likelihood import (
    PRECISE,
    Parameters,
    Start,
    WageLikelihood,
    log_normal,
)
from bayesmatch.models.wages.market import LabourMarket, Side
from bayesmatch.models.wages.matches import Matches, check_sides, read_matches
from bayesmatch.models.wages.misfit import note_missorting
from bayesmatch.models.wages.priors import Guide, WagePriors
from bayesmatch.models.wages.sampling_error import MARGINS, MatchesError, moments
from bayesmatch.models.wages.terms import Terms
from bayesmatch.notes import Note, printed
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, Draws
from bayesmatch.terms.predictors import Variables
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.random_variables import declare
from bayesmatch.terms.sources import Source
from bayesmatch.terms.tensors import Tensors

_DIMS = {"amenities": "amenity_term", "productivity": "productivity_term"}


class WageInputs(NamedTuple):
    """The parameters, and where the solver starts."""

    parameters: Parameters
    start: Start


class WageModel(BayesianModel[WageInputs, Guide]):
    """What workers value in jobs, and firms in workers (Dupuy and Galichon 2022).

    Who holds which job reveals the joint surplus, and wages split it into the job's amenities and
    the worker's productivity. No singles are needed. The model serves any transfer, such as a dowry
    or a bride price: the side that receives it is the workers.

    The posterior has ``amenities`` and ``productivity``, in units of the wage for each unit of a
    term; the taste scales ``sigma_workers`` and ``sigma_firms``; and the wage's ``mean_wage``,
    ``residual_sd`` and ``r_squared``.

    Parameters
    ----------
    matches : DataFrame or path
        A row for each match. A column ``count``, if any, is the number of matches in the row.
    workers, firms : list of str
        The columns that describe each side: numbers or categories.
    amenities, productivity : str
        Formulas for what a job is worth to its worker, and a worker to the firm. Each has terms in
        the other side alone, and products of a worker's factor and a firm's, as in
        ``"risk + public:schooling"``. One of the two may be left out.
    wage : str
        What the firm pays: a column, or an expression such as ``"log(earnings / hours)"``.
    sigma_workers, sigma_firms : float, optional
        Fix a taste scale, in units of the wage. One may be 0. By default both are estimated.
    weights, cluster, strata : str or array, optional
        The survey's design, as in `AffinityModel`.
    priors : dict, optional
        Priors that replace the defaults, in the posterior's units and under its names, such as
        ``"amenities[risk]"``, ``"productivity"`` or ``"sigma_firms"``.
    margins : {"sampled", "observed"}
        By default the workers and the firms are a sample of the market that set the wages, and
        the intervals of `fit` allow for that. ``"observed"`` takes them as the whole market.

    Examples
    --------
    >>> model = WageModel(
    ...     jobs, workers=["schooling", "female"], firms=["risk"], wage="log(wage)",
    ...     amenities="risk", productivity="schooling + female + risk:schooling + risk:female",
    ... )
    >>> model.mle()
    """

    kind = "wages"
    people = "workers and firms"
    would_determine = "More matches, or interactions on which they sort more strongly, would help."
    guide_moves_coordinates = True

    def __init__(
        self,
        matches: pd.DataFrame | str | os.PathLike[str] | Matches,
        workers: str | Sequence[str],
        firms: str | Sequence[str],
        *,
        amenities: str = "0",
        productivity: str = "0",
        wage: str = "wage",
        sigma_workers: float | None = None,
        sigma_firms: float | None = None,
        weights: str | ArrayLike | None = None,
        cluster: str | ArrayLike | bool | None = None,
        strata: str | ArrayLike | bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        margins: Literal["sampled", "observed"] = "sampled",
    ) -> None:
        formulas = {"amenities": amenities, "productivity": productivity}
        for name, text in (formulas | {"wage": wage}).items():
            if not isinstance(text, str):
                raise SpecificationError(f"{name} is {text!r:.60}. Write it as text, in quotes.")
        if margins not in ("sampled", "observed"):
            raise SpecificationError(f"margins is {margins!r}. Use 'sampled' or 'observed'.")
        self.fixed, table = _fixed_scales(sigma_workers, sigma_firms), PriorTable(priors)
        self.workers, self.firms = sides = check_sides(workers, firms)
        design = {"weights": weights, "cluster": cluster, "strata": strata}
        self.matches = read_matches(matches, self.workers, self.firms, wage, **design)
        self.weights = self.cluster = self.strata = None  # they are in `matches` from here on
        self.amenities, self.productivity, self.wage = amenities, productivity, wage
        self.sigma_workers, self.sigma_firms = map(self.fixed.get, SCALES)
        self.priors, self.margins = table.given, margins

        rows, sample = self.matches.table, self.matches.coded
        both = (Terms(name, text, rows, sides, sample.counts) for name, text in formulas.items())
        self.terms = [terms for terms in both if terms.labels]
        if not any(terms.interacts.any() for terms in self.terms):
            raise NotIdentifiedError(
                "sigma_workers and sigma_firms are not identified: no term multiplies a worker's "
                "attribute by a firm's, so nobody sorts and the model is a regression of wages. "
                f'Add such a term, as in productivity="{self.workers[0]}:{self.firms[0]}".'
            )
        self.keys = [f"{terms.name}[{label}]" for terms in self.terms for label in terms.labels]
        """The name of each coefficient, in the order of `Parameters.coefficients`."""
        self._interacts = np.concatenate([terms.interacts for terms in self.terms])
        market = self.market_of([rows[names] for names in sides], [sample.men.shares] * 2)
        self.sample = WageLikelihood(market, sample, self.matches.wages(wage))
        estimated = [name for name in SCALES if name not in self.fixed]
        self._roles = Roles(self.sample, self._interacts, self.keys, estimated)
        given = self.look_up(table)
        self._prior = WagePriors(self.sample, self._roles, self.keys, given, self.fixed, table)
        table.check_all_used()

        self.variables = {terms.name: {_DIMS[terms.name]: terms.labels} for terms in self.terms}
        self.variables.update(
            {k: {} for k in (*estimated, "mean_wage", "residual_sd", "r_squared")}
        )
        self.moments = moments(self.sample) if margins == "sampled" else np.empty((len(rows), 0))
        errors: Variables = {MARGINS: {"margin": list(range(self.moments.shape[1]))}}
        self.drawn_margins = errors if margins == "sampled" else {}
        self.coords, self.watched = {}, dict.fromkeys(estimated, "identity")
        self.sample_size, self.floats_per_draw = sample.sample_size, len(rows)
        unsorted = self._roles.note_no_sorting(estimated)
        self.notes = [
            Note(
                f"Coefficients and scales are in units of {wage}, for each unit of a term as "
                "written.",
                advice="An amenity is what a worker would give up for it, so a bad one is "
                "negative.",
            ),
            *unsorted,
            *(Note(text, "data") for text in sample.notes),
        ]
        for note in unsorted:
            warn(note)

    def replace(self, **changes: Any) -> Self:
        return super().replace(**with_design(changes, "matches", self.matches.coded))

    @property
    def spreads(self) -> np.ndarray:
        """For each of `keys`, the sd of its column, or for an interaction both factors' sds."""
        own = np.sqrt(self.sample.shares @ self.sample.own_pay**2)
        return np.where(self._interacts, self._roles.spreads, own)

    def look_up(self, table: PriorTable) -> list[Prior | None]:
        """Each coefficient's entry in a table: under its own name, its term's or its affinity's."""
        return [
            table.find(terms.name, [label, term])
            for terms in self.terms
            for label, term in zip(terms.labels, terms.terms, strict=True)
        ]

    def market_of(
        self, people: Sequence[pd.DataFrame], shares: Sequence[np.ndarray]
    ) -> LabourMarket:
        """The market of any workers and any firms, with positive shares whose sums are 1."""
        workers, firms = (
            Side.of(np.hstack([t.factors(k, people[k]) for t in self.terms]), own, self._interacts)
            for k, own in enumerate(shares)
        )
        is_amenity = np.array([key.startswith("amenities") for key in self.keys])
        return LabourMarket(workers, firms, is_amenity)

    def build(self, source: Source, guide: Guide | None = None) -> WageInputs:
        found, parts, first = self._prior.build(source, guide), [], 0
        for terms in self.terms:
            last = first + len(terms.labels)
            parts.append(source.report(terms.name, found.coefficients[..., first:last]))
            first = last
        unexplained = found.residual_sd[..., 0] / np.float64(self.sample.wage_sd)
        source.report("r_squared", 1.0 - unexplained**2)
        found = found._replace(coefficients=source.xp.concatenate(parts))
        return WageInputs(found, self.sample.cold if guide is None else guide.start)

    def parameters(self, draws: Draws) -> Parameters:
        """Those of some draws of the posterior variables."""
        count = len(draws["mean_wage"])
        values = {name: np.full(count, value) for name, value in self.fixed.items()} | draws
        coefficients = np.hstack([draws[terms.name] for terms in self.terms])
        return Parameters(coefficients, *(values[k][:, None] for k in Parameters._fields[1:]))

    def unknowns_at(self, draws: Draws) -> Draws:
        return self._prior.unknowns_at(self.parameters(draws))

    def log_likelihood(self, xp: Arrays, inputs: WageInputs) -> Array:
        return self.sample.total(xp, *inputs)

    def observe(self, xp: Tensors, inputs: WageInputs) -> None:
        """``wages``, whose density includes that of the matches. A draw keeps the matches."""
        sample, fitted = self.sample, self.sample.fitted(xp, *inputs)

        def logp(value: Array, mean: Array, sd: Array, log_ratio: Array, weight: Array) -> Array:
            return weight * (log_ratio + log_normal(xp, value - mean, sd))

        def random(mean: Array, sd: Array, *_: Array, rng: np.random.Generator, size: Any) -> Array:
            return rng.normal(mean, sd, size)

        pm.CustomDist(
            "wages",
            *(fitted.wages, inputs.parameters.residual_sd[0], fitted.log_ratio),
            sample.size * sample.shares,
            logp=logp,
            random=random,
            signature="(),(),(),()->()",
            class_name="Wages",
            observed=sample.wages,
            dims=declare({"match": range(sample.wages.size)}),
        )

    def pointwise(self, draws: Draws) -> np.ndarray:
        sample, parameters = self.sample, self.parameters(draws)
        # An error in a potential moves the log likelihood by about σ √n / residual_sd times itself.
        leverage = np.max(
            (parameters.sigma_workers + parameters.sigma_firms) / parameters.residual_sd
        )
        tolerance = max(1e-4 / max(leverage, 1.0) / math.sqrt(sample.size), PRECISE)
        start = sample.start_at(parameters.sorting.mean(axis=0), tolerance)
        by_row = sample.by_row(
            ARRAYS, sample.fitted(ARRAYS, parameters, start), parameters.residual_sd
        )
        return (sample.survey.batches @ by_row.T).T

    def sampling_error(self) -> SamplingError | None:
        if self.margins == "observed" and not self.sample.survey.has_design:
            return None
        return MatchesError(self.sample, self.parameters, self.moments)

    def first_guide(self) -> Guide:
        """One step of Newton's method from random matching."""
        return self._prior.guide(self._roles.scores @ self._roles.steps, self.sample.cold)

    def refine_guide(self, guide: Guide, inputs: WageInputs) -> Guide:
        start = self.sample.start_near(inputs.parameters, self._roles.steps)
        return self._prior.guide(inputs.parameters.sorting, start)

    def precise_guide(self, guide: Guide) -> Guide:
        return guide._replace(start=guide.start._replace(tolerance=PRECISE))

    def mle(self, *, progressbar: bool = True, backend: Backend = "tape") -> PointEstimate:
        """The maximum likelihood estimate. If a scale's maximum is at zero, it says so.

        Its ``loglik`` is that of the wages, plus that of the matches measured from random matching.
        """
        found = super().mle(progressbar=progressbar, backend=backend)
        notes = self.misfit(
            [{str(k): array.to_numpy()[None] for k, array in found.estimates.items()}]
        )
        notes = notes or [
            Note(
                f"The likelihood is highest where {name} is zero, the least that it can be.",
                "approximation",
                f"For the other estimates and their errors there, use model.replace({name}=0)"
                ".mle(). For an upper bound on it, use fit().",
                [name],
            )
            for name in self.watched
            if not found.converged and found.estimates[name] < 1e-3 * self.sample.wage_sd
        ]
        for note in notes:
            warn(note)
        return dataclasses.replace(found, remarks=notes + found.remarks)

    def misfit(self, draws: Iterable[Draws]) -> list[Note]:
        sorting = np.concatenate([self.parameters(part).sorting for part in draws]).mean(axis=0)
        return note_missorting(self.sample, sorting, self._roles.sorting, self.keys)

    def doubts(self, posterior: xr.Dataset) -> list[Note]:
        return [
            Note(
                f"{name} may be zero: its posterior lies against that bound, so read its interval "
                "as an upper limit.",
                "approximation",
                parameters=[name],
            )
            for name in self.watched
            if posterior[name].quantile(0.05) < 0.15 * posterior[name].median()
        ]

    @property
    def listed(self) -> list[str]:
        return list(self.variables)

    @property
    def fingerprint(self) -> str:
        # It is of the wages and the design, so models that list other columns can be compared.
        return f"{self.sample.survey.fingerprint}-{self.kind}"

    @property
    def specification(self) -> dict[str, Any]:
        data = ("matches", "weights", "cluster", "strata")
        return encode({name: value for name, value in self._arguments.items() if name not in data})

    @classmethod
    def from_specification(
        cls, data: Matches, specification: Mapping[str, Any], where: str
    ) -> Self:
        sides = {"workers": "schooling", "firms": "risk"}
        return cls(data, **read_arguments(cls, specification, where, sides))

    def data_to_dataset(self) -> xr.Dataset:
        return self.matches.to_dataset()

    data_from_dataset = staticmethod(Matches.from_dataset)

    def __repr__(self) -> str:
        sides = self.sample.market.sides
        described = {
            "wage": self.wage,
            **{terms.name: terms.formula for terms in self.terms},
            **{name: f"fixed at {value:g}" for name, value in self.fixed.items()},
            "solved among": f"{sides.men.size:,} types of worker and {sides.women.size:,} of firm",
        }
        rows = self._prior.describe()
        width = max(len(key) for key, _ in rows)
        lines = [
            f"Wage model: {describe_sample(self.sample.survey, 'matches')}",
            *describe_parts(described, 13),
            "",
            "Priors, for each standard deviation of a term unless you gave them",
            *(f"  {key:{width}}  {text}" for key, text in rows),
            "",
            f"Replace one with priors={{key: prior}}, under a key such as {self.keys[0]!r}.",
            *printed(self.notes),
            "Next: model.mle(), or fit = model.fit() and then fit.summary().",
        ]
        return "\n".join(lines)


def _fixed_scales(*values: object) -> dict[str, float]:
    fixed = {}
    for name, value in zip(SCALES, values, strict=True):
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise SpecificationError(
                f"{name} is {value!r:.60}. Give a number, 0 or more, to fix it. To estimate it, "
                "leave it out, and put any prior in priors=."
            )
        fixed[name] = float(value)
    if len(fixed) == 2 and not any(fixed.values()):
        raise SpecificationError(
            "Both scales are 0, so no match could differ from the best one. Estimate at least one."
        )
    return fixed
