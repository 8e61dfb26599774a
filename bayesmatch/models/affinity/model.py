"""The matching model of couples with continuous attributes."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmatch.data.couples import MAX_SINGLE_COUPLES, Couples
from bayesmatch.data.read.read_couples import check_variation, read_couples
from bayesmatch.errors import (
    ConvergenceError,
    NotIdentifiedError,
    SpecificationError,
    suggest,
    warn,
)
from bayesmatch.fitting.compilation import Backend
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.fitting.protocol import SamplingError
from bayesmatch.models.affinity.entries import FreeEntries
from bayesmatch.models.affinity.likelihood import (
    ClosedForm,
    Exact,
    Start,
    distinct_people,
    far_from_gaussian,
)
from bayesmatch.models.affinity.observed import observe_couples
from bayesmatch.models.affinity.priors import (
    Entries,
    Horseshoe,
    LowRank,
    MatrixPrior,
    SymmetricLowRank,
)
from bayesmatch.models.affinity.sampling_error import SPREADS, CouplesError
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.of_matches import (
    describe_parts,
    describe_sample,
    read_arguments,
    with_design,
)
from bayesmatch.models.specification import encode
from bayesmatch.notes import Note, printed
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, Draws
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.sources import Source
from bayesmatch.terms.tensors import Tensors

MATRIX = ("man_attribute", "woman_attribute")
_SAME_SEX_LABELS = (
    {"long_name": "One partner's attribute"},
    {"long_name": "The other's attribute", "mirrors": MATRIX[0]},
)
_LIKELIHOODS = {"exact": Exact, "gaussian": ClosedForm}
_MANY_SELF_MATCHES = 0.8
"""Of their share times √n. In simulations the bias is about half of that, in standard errors."""
_SYMMETRIC = (
    "Partners have no order: the matrix is symmetric, the standard deviations are those of both "
    "partners together, and a couple is one observation."
)


class AffinityInputs(NamedTuple):
    """The matrix for standardised attributes, and where the solver starts."""

    affinity: Array
    start: Start | None


class AffinityModel(BayesianModel[AffinityInputs, Start | None]):
    """Which attributes sort couples: the affinity matrix of Dupuy and Galichon (2014).

    A man with attributes x and a woman with attributes y have the joint surplus x'Ay, and
    everyone marries, so π(x, y) = exp(x'Ay − a(x) − b(y)) on the sample's own margins (their
    equation 9, with σ = 1). The posterior variable ``affinity`` is A for attributes in standard
    deviations from their means, with a row for each of the men's.

    Parameters
    ----------
    couples : DataFrame or path
        A row for each couple. A column ``count``, if any, is the number of couples in the row.
    men, women : list of str
        The numeric columns that describe the husband, and the wife. With `same_sex`, those of one
        partner and those of the other, attribute for attribute.
    same_sex : bool
        The partners have no order and come from one population, so the matrix is symmetric, as in
        Ciscato, Galichon and Goussé (2020). Both partners are standardised together.
    weights : str or array, optional
        Survey weights: a column's name, or a number for each row. By default the column
        ``weight``, if there is one. The sample then counts as (Σw)² / Σw² couples.
    cluster, strata : str or array, optional
        The rest of the survey's design: a column's name, or a label for each row. False confirms
        that a column which looks like one is not to be used.
    sparse : bool
        Shrink most entries to zero, with a regularised horseshoe prior.
    rank : int, optional
        Let couples sort on only this many indices.
    priors : dict, optional
        Priors that replace the defaults, under the keys that the printed model shows. One entry's
        key is like ``"affinity[man_height, woman_height]"``.
    likelihood : {"exact", "gaussian"}
        ``"exact"`` takes up to 25 million pairs of a distinct man and a distinct woman, which is
        5,000 couples if all differ, or 2,500 same-sex ones. ``"gaussian"`` takes any number, and
        assumes that each side's attributes are jointly Gaussian.
    margins : {"sampled", "observed"}
        By default the men and the women are a sample, and every interval allows for the error in
        who they are and in their standard deviations. ``"observed"`` takes them as known.

    Examples
    --------
    >>> model = AffinityModel(couples, men=["man_age", "man_bmi"], women=["woman_age", "woman_bmi"])
    >>> fit = model.fit(random_seed=1)
    """

    kind = "affinity"

    def __init__(
        self,
        couples: pd.DataFrame | str | os.PathLike[str] | Couples,
        men: str | Sequence[str],
        women: str | Sequence[str],
        *,
        same_sex: bool = False,
        weights: str | ArrayLike | None = None,
        cluster: str | ArrayLike | bool | None = None,
        strata: str | ArrayLike | bool | None = None,
        sparse: bool = False,
        rank: int | None = None,
        priors: Mapping[str, Prior] | None = None,
        likelihood: Literal["exact", "gaussian"] = "exact",
        margins: Literal["sampled", "observed"] = "sampled",
    ) -> None:
        if not isinstance(likelihood, str) or likelihood not in _LIKELIHOODS:
            raise SpecificationError(
                f"likelihood cannot be {likelihood!r}. {suggest(likelihood, _LIKELIHOODS)}"
            )
        if margins not in ("sampled", "observed"):
            raise SpecificationError(f"margins is {margins!r}. Use 'sampled' or 'observed'.")
        if not isinstance(same_sex, bool):
            raise SpecificationError(f"same_sex is {same_sex!r}. Give True or False.")
        table = PriorTable(priors)
        self.couples = sample = read_couples(
            couples, men, women, weights, cluster, strata, same_sex=same_sex, ignores_transfers=True
        )
        self.same_sex, self.entries = same_sex, FreeEntries(sample)
        self.men, self.women = sample.men.names, sample.women.names
        self.weights = self.cluster = self.strata = None  # they are in `couples` from here on
        self.sparse, self.priors, self.likelihood = sparse, table.given, likelihood
        self.margins = margins
        self.rank = self._checked_rank(rank)
        self.sample_size = sample.sample_size
        self._check_sample_size()
        for side in (sample.men, sample.women):
            check_variation(side)
        self.sample = _LIKELIHOODS[likelihood](sample)
        self._prior = self._choose_prior(table)
        table.check_all_used()
        self.variables = {"affinity": dict.fromkeys(MATRIX)} | {k: {} for k in self._prior.scales}
        self.drawn_margins = {k: {dim: None} for k, dim in SPREADS.items() if margins == "sampled"}
        sides = zip(MATRIX, (self.men, self.women), strict=True)
        self.coords = {dim: (dim, np.array(names, dtype=object)) for dim, names in sides}
        units = min(int(sample.counts.sum()), MAX_SINGLE_COUPLES)
        self.floats_per_draw = max(units, len(self.men) * len(self.women))
        self.notes = [
            Note(
                "Affinities are per standard deviation of each attribute, in units of the total "
                "taste scale.",
                advice="Couples alone do not reveal terms in one partner's attributes.",
            ),
            *([Note(_SYMMETRIC)] if same_sex else []),
            *(Note(text, "data") for text in sample.notes),
            *self._prior.notes,
            *self._check_shapes(),
            *self._check_self_matches(),
        ]

    def replace(self, **changes: Any) -> Self:
        return super().replace(**with_design(changes, "couples", self.couples))

    def _checked_rank(self, rank: object) -> int | None:
        if not isinstance(self.sparse, bool):
            raise SpecificationError(f"sparse is {self.sparse!r}. Give True or False.")
        if rank is None:
            return None
        full = min(len(self.men), len(self.women))
        if isinstance(rank, bool) or not isinstance(rank, Integral) or not 1 <= int(rank) <= full:
            raise SpecificationError(
                f"rank is {rank!r}. Give a whole number from 1 to {full}, the number of attributes "
                "on the side with fewer."
            )
        if self.sparse:
            raise SpecificationError("sparse and rank are two different priors. Give only one.")
        return int(rank)

    def _check_sample_size(self) -> None:
        p, q, size = len(self.men), len(self.women), self.couples.sample_size
        free = self.entries.count(self.rank)
        if free > size * (1 + 1e-12):
            weighted = "" if np.ptp(self.couples.weights) == 0 else " in effect, given the weights"
            raise NotIdentifiedError(
                f"There are more parameters than couples: a {p} by {q} affinity matrix has {free} "
                f"free entries, and the sample has {size:,.0f} couples{weighted}. Use fewer "
                "attributes, more couples, or a low rank, as in rank=1."
            )

    def _choose_prior(self, priors: PriorTable) -> MatrixPrior:
        if self.rank is not None:
            return (SymmetricLowRank if self.same_sex else LowRank)(self.couples, priors, self.rank)
        return (Horseshoe if self.sparse else Entries)(self.couples, priors)

    def _check_shapes(self) -> list[Note]:
        if self.likelihood != "gaussian":
            return []
        sides = [self.couples.men] if self.same_sex else [self.couples.men, self.couples.women]
        found = [text for side in sides for text in far_from_gaussian(side, self.sample_size)]
        if not found:
            return []
        note = Note(
            f"Some attributes are far from Gaussian: {'; '.join(found)}.",
            "assumption",
            "The Gaussian likelihood may then bias the affinities and their intervals. Transform "
            'them, as with a log, or check against likelihood="exact" on a sample of the couples.',
        )
        warn(note)
        return [note]

    def _check_self_matches(self) -> list[Note]:
        """In a sample's own margins a person can pair with themselves, which mimics sorting."""
        if not (self.same_sex and isinstance(self.sample, Exact)):
            return []
        try:
            share = self.sample.self_matches(self.whitened(self._prior.pilot.affinity))
        except ConvergenceError:  # the rough estimate is too rough to tell
            return []
        if share * self.sample_size**0.5 < _MANY_SELF_MATCHES:
            return []
        note = Note(
            f"The sample is thin for so much sorting: the model pairs about {share:.0%} of people "
            "with themselves.",
            "small_sample",
            "That can lower the diagonal affinities by half a standard error or more. Use fewer "
            'attributes or more couples, or check against likelihood="gaussian", which has no such '
            "pairs.",
        )
        warn(note)
        return [note]

    def unknowns_at(self, draws: Draws) -> Draws:
        return self._prior.unknowns_at(draws["affinity"])

    def build(self, source: Source, guide: Start | None = None) -> AffinityInputs:
        return AffinityInputs(self._prior.build(source), guide)

    def whitened(self, affinity: Array, xp: Arrays = ARRAYS) -> Array:
        """The matrix that gives the same surplus from whitened attributes."""
        return xp.data(self.couples.men.root).T @ affinity @ xp.data(self.couples.women.root)

    def log_likelihood(self, xp: Arrays, inputs: AffinityInputs) -> Array:
        affinity = self.whitened(inputs.affinity, xp)
        return self.sample.total(xp, affinity, xp.data(self.couples.moments), inputs.start)

    def observe(self, xp: Tensors, inputs: AffinityInputs) -> None:
        observe_couples(self.sample, self.whitened(inputs.affinity, xp))

    def pointwise(self, draws: Draws) -> np.ndarray:
        return self.sample.pointwise(self.whitened(draws["affinity"]))

    def sampling_error(self) -> SamplingError | None:
        sampled = self.margins == "sampled"
        if not (sampled or self.couples.has_design):
            return None
        return CouplesError(self.sample, self.whitened, sampled)

    def to_dataset(self, draws: Draws, chains: int) -> xr.Dataset:
        return self.labelled(super().to_dataset(draws, chains))

    def labelled(self, results: xr.Dataset) -> xr.Dataset:
        """Results whose dimensions tell tables and plots if the partners have no order."""
        if self.same_sex and set(MATRIX) <= set(results.dims):
            labels = zip(MATRIX, _SAME_SEX_LABELS, strict=True)
            return results.assign_coords({k: results[k].assign_attrs(own) for k, own in labels})
        return results

    def first_guide(self) -> Start | None:
        return None

    def refine_guide(self, guide: Start | None, inputs: AffinityInputs) -> Start | None:
        return self.sample.start_near(self.whitened(inputs.affinity))

    def precise_guide(self, guide: Start | None) -> Start | None:
        return self.sample.precise(guide)

    def mle(self, *, progressbar: bool = True, backend: Backend = "tape") -> PointEstimate:
        """The maximum likelihood estimate, which matches the observed cross-moments.

        Its ``loglik`` is measured from that of random matching.
        """
        if self.sparse or self.rank is not None:
            raise SpecificationError(
                "sparse and rank are priors, so this model has no maximum likelihood estimate. Use "
                "fit(), or model.replace(sparse=False, rank=None).mle()."
            )
        return super().mle(progressbar=progressbar, backend=backend)

    @property
    def fingerprint(self) -> str:
        # The two likelihoods are relative to different margins, so they cannot be compared.
        # Nor can those of one population and of two.
        unordered = "-same_sex" if self.same_sex else ""
        return f"{self.couples.fingerprint}-{self.likelihood}{unordered}"

    @property
    def specification(self) -> dict[str, Any]:
        names = ("men", "women", "same_sex", "sparse", "rank", "priors", "likelihood", "margins")
        return encode({name: getattr(self, name) for name in names})

    @classmethod
    def from_specification(
        cls, data: Couples, specification: Mapping[str, Any], where: str
    ) -> Self:
        sides = {"men": "man_age", "women": "woman_age"}
        return cls(data, **read_arguments(cls, specification, where, sides))

    def data_to_dataset(self) -> xr.Dataset:
        return self.couples.to_dataset()

    data_from_dataset = staticmethod(Couples.from_dataset)

    def __repr__(self) -> str:
        how = "Gaussian closed form"
        if isinstance(self.sample, Exact):
            sides = self.sample.sides
            how = f"exact, among {distinct_people(len(sides.x), len(sides.y), self.same_sex)}"
        first, second = ("one partner", "the other") if self.same_sex else ("men", "women")
        described = {first: ", ".join(self.men), second: ", ".join(self.women), "likelihood": how}
        kind = "same-sex couples" if self.same_sex else "couples"
        rows = self._prior.describe()
        width = max(len(key) for key, _ in rows)
        lines = [
            f"Affinity model: {describe_sample(self.couples, kind)}",
            *describe_parts(described, 11),
            "",
            "Priors",
            *(f"  {key:{width}}  {text}" for key, text in rows),
            "",
            "Replace one with priors={key: prior}.",
            *printed(self.notes),
            "Next: fit = model.fit(), then fit.summary() and bm.saliency(fit).",
        ]
        return "\n".join(lines)
