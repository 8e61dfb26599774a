"""What every kind of model offers the analyses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.scenario import Populations, Scenario
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.notes import Note
from bayesmatch.summaries import IS_ESTIMATE, SAMPLE_DIMS

ResultT = TypeVar("ResultT")
Figures = dict[str, np.ndarray]
"""Arrays by name, each with one leading axis of draws."""
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""`Figures`, each behind the names of its other dimensions."""
BY_TYPE = " by type"
NO_SINGLES = "the data have no singles, who set the outside option against which it is measured"


@dataclass(frozen=True)
class Matching:
    """The households at a few draws.

    Attributes
    ----------
    couples : ndarray, shape (draws, markets, men, women)
    singles : tuple
        The single men and the single women, if the data have singles.
    measure_gains : callable
        Gives the inequality of the gains from marriage, by draw and market. An index between
        types also has, under its name and `BY_TYPE`, their gains and their people summed over the
        draws, of shape (1, markets, types, 2).
    """

    couples: np.ndarray
    singles: tuple[np.ndarray, ...] = ()
    measure_gains: Callable[[], Figures] = dict


@dataclass(frozen=True)
class SolvedDraws(ABC):
    """Draws of a model's parameters, and the people among whom each draw is solved on demand.

    The draws lie along chain and draw. They need not be a posterior's.
    """

    draws: xr.Dataset
    are_couples: ClassVar[bool] = True
    """Whether the two sides are people, who can be alike."""

    @property
    @abstractmethod
    def data(self) -> Populations:
        """The model's own people, as a scenario's `populations` takes them."""

    @property
    @abstractmethod
    def types(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The attributes of the men and of the women of a `Matching`."""

    @property
    def markets(self) -> list[Hashable]:
        """The labels of the markets, if results have that dimension."""
        return []

    @property
    def has_singles(self) -> bool:
        """Whether people may stay single."""
        return False

    @property
    def has_utilities(self) -> bool:
        """Whether the gains from marriage are identified."""
        return False

    @property
    def unmeasured_gains(self) -> list[Note]:
        """Notes on what `Matching.measure_gains` leaves out."""
        return [Note(f"No gain from marriage is identified: {NO_SINGLES}.", "omitted")]

    @property
    @abstractmethod
    def headline_outcomes(self) -> list[str]:
        """The outcomes that sum up a market."""

    @abstractmethod
    def under(self, scenario: Scenario) -> tuple[Self, Self]:
        """These draws over any new people too, and the same under the scenario."""

    def notes_on_moving_people(self) -> list[Note]:
        """What results with the people of another market should be read with."""
        return []

    def note_response(
        self, scenario: Scenario, changed: Self, estimated: Collection[str]
    ) -> list[Note]:
        """What a scenario's effect could be, if the data determine only these parameters."""
        return []

    def among(self, other: Self) -> Self:
        """These draws among the people of as many other draws, which are of one market."""
        return self.under(Scenario(populations=other.data))[1]

    @abstractmethod
    def explain(self, scenario: Scenario) -> tuple[str, list[Note]]:
        """The scenario that these draws are under, in words, and notes on what it assumes."""

    @abstractmethod
    def map_matchings(self, function: Callable[[Matching], ResultT]) -> list[ResultT]:
        """A function of the equilibria at a few draws at a time, which runs on every core."""

    @abstractmethod
    def outcomes(
        self, names: list[str] | None, by: By | None, beside: Sequence[Self] = ()
    ) -> xr.Dataset:
        """The result of `bm.outcomes`, without any that those `beside` do not identify."""

    @abstractmethod
    def count_outcomes(self, names: list[str] | None, beside: Sequence[Self]) -> int:
        """How many numbers `outcomes` gives if nothing is grouped."""

    @abstractmethod
    def check_outcomes(self, names: list[str] | None, by: By, beside: Sequence[Self]) -> None:
        """Raise whatever `outcomes` would raise for these arguments, without solving."""

    @abstractmethod
    def sorting(self, tabulation: Tabulation) -> xr.Dataset:
        """The figures of `bm.sorting` in the tabulation's two columns."""

    @property
    def market_coords(self) -> dict[str, tuple[str, np.ndarray]]:
        """The markets' labels and attributes, if results have that dimension."""
        return {}

    def by_market(self, figures: Figures, tabulation: Tabulation | None = None) -> xr.Dataset:
        """Figures of shape (draws, markets), with any tables of a tabulation, as a Dataset."""
        dims, labels = (tabulation.dims, tabulation.coords) if tabulation else ({}, {})
        variables: Variables = {}
        for name, values in figures.items():
            own = dims.get(name, ())
            variables[name] = (("market", *own), values) if self.markets else (own, values[:, 0])
        return self.dataset(variables, self.market_coords | labels)

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    def dataset(self, variables: Variables, coords: Mapping[str, object]) -> xr.Dataset:
        """Variables as a Dataset over chain, draw and these coordinates."""
        shape = [self.draws.sizes[dim] for dim in SAMPLE_DIMS]
        own: dict[str, object] = {dim: self.draws[dim].to_numpy() for dim in SAMPLE_DIMS}
        if IS_ESTIMATE in self.draws.coords:
            own[IS_ESTIMATE] = "draw", self.draws[IS_ESTIMATE].to_numpy()
        return xr.Dataset(
            {
                name: ((*SAMPLE_DIMS, *dims), values.reshape(*shape, *values.shape[1:]))
                for name, (dims, values) in variables.items()
            },
            {**own, **coords},
        )


def concatenate(parts: Sequence[Figures]) -> Figures:
    """The figures of all draws, from those of a few at a time."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
