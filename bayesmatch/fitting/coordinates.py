"""The coordinates in which NUTS moves, and the map from them to a model's unknowns.

The sampler's vector z becomes the unknowns in two steps.

1. Whitening. With c the mode, and L L' the inverse curvature there, the *raw* coordinates are

       x = c + L z

   on the leading, dense part of the vector, and x = z on the rest. They are cut into blocks.

2. Each block in turn, given the earlier ones. An `Independent` block with offset m has the values

       θ = h(x + m)

   where h is the identity, an exponential or a logistic function, as its prior's bounds require.
   A `Shrunk` block whose prior is Normal(0, σ), and log likelihood near g u − J u² / 2, has

       u = g s² + s x,    s = σ / √(1 + J σ²).

   That is its approximate posterior given σ: non-centred where the data say little (J = 0), and
   centred where they say much. In a `correlated` block, and in ``cells()`` without singles, the
   values are R u, for an orthogonal R along whose columns the data's information is diagonal. The
   prior is the same for any R.

The log density of z is the log prior and the log likelihood, plus log h′ and log s. Offsets depend
only on earlier blocks, so they add nothing to that Jacobian. So any c, L, m, g and J give the
same posterior. Good ones make z nearly standard normal, with no ridge or funnel.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from bayesmatch.fitting.protocol import ProbabilityModel, join_draws
from bayesmatch.fitting.start import Start
from bayesmatch.native.cores import on_cores
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, Draws, shape_of, total
from bayesmatch.terms.priors import Prior
from bayesmatch.terms.sources import Publish, Source
from bayesmatch.terms.unknowns import Block, Independent, Quadratic, Shrunk


@dataclass(frozen=True)
class Coordinates:
    """Everything that tuning changes.

    Attributes
    ----------
    slices : dict
        Where each block lies in the vector. The dense ones come first.
    centre, root : ndarray
        c and L. `centre` is the whole mode, of which only the dense part is used.
    guide
        The model's own, from which it computes m, and g and J for some blocks.
    likelihoods : dict
        g and J for the other `Shrunk` blocks, as read off the curvature.
    start : Start
    rivals : list of Note
        On any other mode that predicts as well as the one at the centre.
    """

    slices: Mapping[Block, slice]
    centre: np.ndarray
    root: np.ndarray
    guide: object
    likelihoods: Mapping[Shrunk, Quadratic]
    start: Start
    rivals: Sequence[Note] = ()

    @classmethod
    def untuned(cls, model: ProbabilityModel) -> Self:
        """Raw coordinates, with what the data alone say."""
        guide, source = model.first_guide(), ToCoordinates({}, {})
        model.build(source, guide)
        slices, size = {}, 0
        for block in sorted(source.values, key=lambda block: not block.dense):
            slices[block] = slice(size, size + block.size)
            size += block.size
        dense = sum(block.size for block in slices if block.dense)
        start = Start.from_data(model, dense)
        return cls(slices, np.zeros(size), np.eye(dense), guide, source.likelihoods, start)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return len(self.centre)

    @property
    def dense(self) -> int:
        """The length of the part that is whitened."""
        return len(self.root)

    @property
    def mode(self) -> np.ndarray:
        """The sampler's vector at the mode."""
        return np.where(np.arange(self.size) < self.dense, 0.0, self.centre)

    @property
    def sds(self) -> np.ndarray:
        """Whether each entry of the vector is the sd of a `Shrunk` block."""
        return np.concatenate([np.full(block.size, block.is_sd) for block in self.slices])

    @property
    def raw(self) -> Self:
        """The same coordinates without the whitening."""
        return dataclasses.replace(self, centre=np.zeros(self.size), root=np.eye(self.dense))

    def read(
        self, model: ProbabilityModel, xp: Arrays, vector: Array, publish: Publish | None = None
    ) -> tuple[Any, "FromCoordinates"]:
        """The model's inputs at a vector, and the source, which holds all else that was found."""
        dense = vector if self.dense == self.size else vector[..., : self.dense]
        dense = xp.data(self.centre[: self.dense]) + xp.apply(self.root, dense)
        if len(self.slices) == 1:
            raw = dict.fromkeys(self.slices, dense)
        else:
            raw = {b: (dense if b.dense else vector)[..., part] for b, part in self.slices.items()}
        source = FromCoordinates(xp, raw, self.likelihoods, publish)
        return model.build(source, self.guide), source

    def locate(self, model: ProbabilityModel, values: Mapping[Block, np.ndarray]) -> np.ndarray:
        """The raw coordinates of these values. Other blocks start where the data suggest."""
        source = ToCoordinates(values, self.likelihoods)
        model.build(source, self.guide)
        return np.concatenate([source.raw[block] for block in self.slices])

    def expand(self, model: ProbabilityModel, vectors: np.ndarray) -> tuple[Draws, Draws]:
        """The posterior variables at each row, and the log prior of each block."""

        def expand_part(part: slice) -> tuple[Draws, Draws]:
            _, source = self.read(model, ARRAYS, vectors[part])
            return source.variables, source.log_priors

        parts = list(model.chunks(len(vectors), light=True))
        variables, priors = zip(*on_cores(expand_part, parts, "Storing the draws"), strict=True)
        return join_draws(variables, model.variables), join_draws(priors, priors[0])


class _WithCoordinates(Source):
    """What the map and its inverse share.

    Attributes
    ----------
    values : dict
        Of each block, in the order asked.
    spreads : dict
        σ and s of each `Shrunk` block.
    """

    has_coordinates = True

    def __init__(
        self, xp: Arrays, likelihoods: Mapping[Shrunk, Quadratic], publish: Publish | None = None
    ) -> None:
        super().__init__(xp, publish)
        self.likelihoods = dict(likelihoods)
        self.values: dict[Block, Array] = {}
        self.spreads: dict[Shrunk, tuple[Array, Array]] = {}

    def _place(
        self, block: Shrunk, sd: Array, given: Quadratic | None
    ) -> tuple[Array, Array, np.ndarray | None]:
        """g s², s, and the rotation."""
        if given is not None:
            information, slope, rotation = given
        else:
            if block not in self.likelihoods:
                turn = np.eye(block.size) if block.correlated else None
                self.likelihoods[block] = Quadratic(
                    np.zeros(block.size), np.zeros(block.size), turn
                )
            information, slope, rotation = self.likelihoods[block]
            information, slope = self.xp.data(information), self.xp.data(slope)
        scale = sd / self.xp.math.sqrt(1.0 + information * sd**2)
        self.spreads[block] = sd, scale
        return slope * scale**2, scale, rotation


class FromCoordinates(_WithCoordinates):
    """Values from raw coordinates, with their log density before the likelihood.

    Attributes
    ----------
    log_priors : dict
        By the name of each `Independent` block: the priors that a user chooses.
    """

    def __init__(
        self,
        xp: Arrays,
        raw: Mapping[Block, Array],
        likelihoods: Mapping[Shrunk, Quadratic],
        publish: Publish | None = None,
    ) -> None:
        super().__init__(xp, likelihoods, publish)
        self._raw = raw
        self.log_priors: dict[str, Array] = {}
        self._other_terms: list[Array] = []

    @property
    def log_density(self) -> Array:
        """The log priors, those of the `Shrunk` blocks given their sd, and the log Jacobian."""
        return total([*self.log_priors.values(), *self._other_terms])

    def add_log_density(self, term: Array) -> None:
        self._other_terms.append(term)

    def independent(
        self, block: Independent, offset: Array | None = None, variables: Sequence[str] = ()
    ) -> Array:
        xp, free = self.xp, self._raw[block]
        if offset is not None:
            free = free + (offset if block.unbounded.all() else offset * xp.data(block.unbounded))
        parts, densities = [], []
        for run in block.runs:
            entries = free[..., run.entries] if len(block.runs) > 1 else free
            parts.append(value := self._constrain(entries, run.prior))
            if run.prior.distribution == "Normal":
                density = -0.5 * ((value - xp.data(run.mean)) * xp.data(run.inverse_sd)) ** 2
            else:
                density = xp.log_density(run.prior, value)
            densities.append(density.sum(-1))
        self.log_priors[block.name] = total(densities)
        self.values[block] = xp.concatenate(parts)
        return self.values[block]

    def _constrain(self, free: Array, prior: Prior) -> Array:
        (low, high), xp = prior.bounds, self.xp
        if math.isinf(low) and math.isinf(high):
            return free
        if math.isinf(low) or math.isinf(high):
            self.add_log_density(free.sum(-1))
            return high - xp.math.exp(free) if math.isinf(low) else low + xp.math.exp(free)
        self.add_log_density((free - 2.0 * xp.math.logaddexp(0.0, free)).sum(-1))
        return low + (high - low) * xp.sigmoid(free)

    def shrunk(self, block: Shrunk, sd: Array, likelihood: Quadratic | None = None) -> Array:
        offset, scale, rotation = self._place(block, sd, likelihood)
        value = offset + scale * self._raw[block]
        self.add_log_density((self.xp.math.log(scale / sd) - 0.5 * (value / sd) ** 2).sum(-1))
        self.values[block] = _rotate(self.xp, rotation, value)
        return self.values[block]


class ToCoordinates(_WithCoordinates):
    """The inverse of `FromCoordinates`, for one point, whose raw coordinates it keeps in `raw`.

    A block missing from `known` starts where its offset puts it, or else at its prior median.
    """

    def __init__(
        self, known: Mapping[Block, np.ndarray], likelihoods: Mapping[Shrunk, Quadratic]
    ) -> None:
        super().__init__(ARRAYS, likelihoods)
        self._known = known
        self.raw: dict[Block, np.ndarray] = {}

    def independent(
        self, block: Independent, offset: Array | None = None, variables: Sequence[str] = ()
    ) -> Array:
        shift = 0.0 if offset is None else offset * block.unbounded
        guess = block.median if offset is None else np.where(block.unbounded, offset, block.median)
        self.values[block] = value = self._known.get(block, guess)
        free = [_unconstrain(value[run.entries], *run.prior.bounds) for run in block.runs]
        self.raw[block] = np.concatenate(free) - shift
        return value

    def shrunk(self, block: Shrunk, sd: Array, likelihood: Quadratic | None = None) -> Array:
        offset, scale, rotation = self._place(block, sd, likelihood)
        self.values[block] = value = self._known.get(block, _rotate(ARRAYS, rotation, offset))
        inverse = None if rotation is None else rotation.T
        self.raw[block] = (_rotate(ARRAYS, inverse, value) - offset) / scale
        return value


def _rotate(xp: Arrays, rotation: np.ndarray | None, value: Array) -> Array:
    if rotation is None:
        return value
    size, run = shape_of(value)[-1], len(rotation)
    if size == run:
        return xp.apply(rotation, value)
    return xp.reshape(xp.apply(rotation, xp.reshape(value, 1, (size // run, run))), 2, (size,))


def _unconstrain(value: np.ndarray, low: float, high: float) -> np.ndarray:
    if math.isinf(low) and math.isinf(high):
        return value
    if math.isinf(low) or math.isinf(high):
        return np.log(high - value if math.isinf(low) else value - low)
    return special.logit((value - low) / (high - low))
