"""What fitting needs to know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmatch.data.survey import SamplingUnits
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Array, Arrays, Draws
from bayesmatch.terms.predictors import Variables
from bayesmatch.terms.sources import FromPrior, Source

InputsT = TypeVar("InputsT")
"""What a model's likelihood is computed from."""
GuideT = TypeVar("GuideT")
"""What a model knows of where its posterior lies. It affects speed, and never the posterior."""


class TableFit(NamedTuple):
    """An estimate against the saturated table.

    `obstacle` says why G² is not chi-squared, if it is not. `vanishing` names the empty cells that
    are fitted at zero.
    """

    deviance: float
    df: int
    dissimilarity: float
    obstacle: str | None
    vanishing: list[str]


class SamplingError(ABC):
    """What `rescaling` needs to know of a model's data, whose *entries* are weighted totals.

    Attributes
    ----------
    units, assumed : SamplingUnits
        The entries' covariance under the design, and as the likelihood has it.
    margins : sparse array, shape (entries, margins)
        The margins' relative errors, as sums of the entries' errors. It has no column if they
        are known.
    """

    units: SamplingUnits
    assumed: SamplingUnits
    margins: sparse.csr_array

    @abstractmethod
    def gradients(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's, at each draw: in the entries, and in the logs of the margins."""

    @abstractmethod
    def with_margins(self, draws: Draws, errors: np.ndarray, rng: np.random.Generator) -> Draws:
        """The draws with the model's `drawn_margins`, at these rows of errors."""

    def as_observed(self, draw: Draws) -> Draws:
        """One draw with the margins of the data."""
        no_errors = np.zeros((1, self.margins.shape[1]))
        return self.with_margins(draw, no_errors, np.random.default_rng(0))


class ProbabilityModel(ABC, Generic[InputsT, GuideT]):
    """A prior and a likelihood, written once for arrays and for tensors. No method changes it.

    Attributes
    ----------
    variables : dict
        The dimensions of each posterior variable, with the labels of any that are its own.
    drawn_margins : dict
        The same for the variables that `rescaling` adds to the posterior.
    coords : dict
        The coordinates of the data's dimensions.
    notes : list of Note
        What the data cannot determine in this model, and what was normalised.
    sample_size : float
        The number of independent observations.
    design_effect : float
        What the sampler's likelihood divides the counts by. `pointwise` does not.
    floats_per_draw : int
        The size of the largest array that one draw needs.
    watched : dict
        The variables that data often leave undetermined, with their links.
    unknowns : dict
        The variables that the likelihood should depend on: True for each entry, False as a whole.
    derived : list of str
        The variables that analyses read from the draws, although others determine them.
    multimodal : list of str
        The blocks along which the posterior may have several modes.
    guide_moves_coordinates : bool
        Whether a refined guide changes what the sampler's coordinates stand for.
    has_unknowns : bool
        If not, each of the `variables` is one zero, and there is nothing to sample or maximise.
    people : str
        The two sides, as messages name them.
    """

    variables: Variables
    drawn_margins: Variables
    coords: dict[str, tuple[str, np.ndarray]]
    notes: list[Note]
    sample_size: float
    floats_per_draw: int
    watched: Mapping[str, str] = MappingProxyType({})
    unknowns: Mapping[str, bool] = MappingProxyType({})
    derived: Collection[str] = ()
    multimodal: Collection[str] = ()
    design_effect = 1.0
    guide_moves_coordinates = False
    has_unknowns = True
    people = "men and women"

    @abstractmethod
    def build(self, source: Source, guide: GuideT | None = None) -> InputsT:
        """The inputs of the likelihood. The posterior variables are reported to the source."""

    @abstractmethod
    def log_likelihood(self, xp: Arrays, inputs: InputsT) -> Array:
        """The total over the sample as a tensor; minus infinity if the equilibrium is not found."""

    @abstractmethod
    def pointwise(self, draws: Draws) -> np.ndarray:
        """The log likelihood of each unit that cross-validation leaves out: (draws, units)."""

    def prepare_pointwise(self) -> None:
        """Do the part of `pointwise` that needs no draws, before threads share it."""

    def total_log_likelihood(self, draws: Draws) -> np.ndarray:
        """`log_likelihood` at each draw, up to a constant, as the analyses compute it."""
        return self.pointwise(draws).sum(axis=1)

    @abstractmethod
    def first_guide(self) -> GuideT:
        """The guide that the data give, before anything is estimated."""

    @abstractmethod
    def refine_guide(self, guide: GuideT, inputs: InputsT) -> GuideT:
        """A better guide, given the inputs at the mode."""

    def precise_guide(self, guide: GuideT) -> GuideT:
        """The guide for maximum likelihood, which needs more digits than a sampler does."""
        return guide

    def solution(self, inputs: InputsT | None) -> np.ndarray:
        """A vector from which the solver can start near these inputs, or else the data's guess."""
        return np.empty(0)

    def starting_at(self, inputs: InputsT, solution: Array, slack: Array) -> InputsT:
        """These inputs, with what `fitting.start.Start` tells the solver."""
        return inputs

    def sampling_error(self) -> SamplingError | None:
        """The error that the likelihood leaves out, if there is any."""
        return None

    def against_saturated(self, point: Draws) -> TableFit | None:
        """How well one draw fits the data, if those are a table."""
        return None

    @property
    def simpler(self) -> Self | None:
        """A model with some of the same blocks, whose mode starts the search for this one's."""
        return None

    def labels(self, name: str) -> list[Sequence[object]]:
        """The labels along each dimension of a posterior variable."""
        dims = self.variables[name]
        return [list(self.coords[dim][1]) if own is None else own for dim, own in dims.items()]

    @property
    def dimensions(self) -> dict[str, dict[str, Sequence[object]]]:
        """`variables`, with all of their labels."""
        return {k: dict(zip(v, self.labels(k), strict=True)) for k, v in self.variables.items()}

    def chunks(self, count: int, light: bool = False) -> Iterator[slice]:
        """Slices of draws that are small enough to stay in the processor's cache.

        For `light` work on a large table they are longer, or Python would take most of the time.
        """
        size = max(1, 200_000 // self.floats_per_draw)
        if light:
            size = max(size, min(16, 2_000_000 // self.floats_per_draw))
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws of the posterior variables from the prior."""
        if not self.has_unknowns:
            return {name: np.zeros(count) for name in self.variables}
        parts = self.chunks(count, light=True)
        sources = [FromPrior(rng, part.stop - part.start) for part in parts]
        with np.errstate(over="ignore", invalid="ignore"):
            for source in sources:
                self.build(source)
        return join_draws([source.variables for source in sources], self.variables)

    def to_dataset(self, draws: Draws, chains: int) -> xr.Dataset:
        """Draws, chain after chain, as a group of an ArviZ container."""
        arrays = {}
        coords: dict[str, object] = {}
        for name, values in draws.items():
            labels = (self.variables | self.drawn_margins)[name]
            shaped = values.reshape(chains, -1, *values.shape[1:])
            arrays[name] = (("chain", "draw", *labels), shaped)
            coords |= {"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])}
            coords |= {dim: own for dim, own in labels.items() if own is not None}
            coords |= {k: pair for k, pair in self.coords.items() if pair[0] in labels}
        return xr.Dataset(arrays, coords)


def join_draws(parts: Sequence[Draws], names: Collection[str]) -> Draws:
    """These variables, from one chunk of draws after another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in names}
