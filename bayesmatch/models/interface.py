"""What a fit, a saved file and the analyses need of a model, beyond what fitting does."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import xarray as xr

from bayesmatch.fitting.protocol import GuideT, InputsT, ProbabilityModel
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Draws


class ModelInterface(ProbabilityModel[InputsT, GuideT]):
    """A model that can be summarised, compared and saved."""

    kind: ClassVar[str]
    """Its name in study files and saved fits, which can never change."""

    would_determine = "Markets that share a surplus, with different sex ratios, would help."
    """The remedy for a `watched` variable that the data do not determine."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A hash that is equal for models of the same sample."""

    @property
    @abstractmethod
    def specification(self) -> dict[str, Any]:
        """Every argument but the data, in the form that `models.specification` describes."""

    @classmethod
    @abstractmethod
    def from_specification(cls, data: Any, specification: Mapping[str, Any], where: str) -> Self:
        """The inverse of `specification`. Messages say that it came from `where`."""

    @abstractmethod
    def data_to_dataset(self) -> xr.Dataset:
        """The data, for a saved fit."""

    @staticmethod
    @abstractmethod
    def data_from_dataset(dataset: xr.Dataset) -> object:
        """The inverse of `data_to_dataset`."""

    def doubts(self, posterior: xr.Dataset) -> list[Note]:
        """Why the model may not be what was asked for, at these draws."""
        return []

    def misfit(self, draws: Iterable[Draws]) -> list[Note]:
        """A note with the remedy, if these chunks of draws do not fit the data."""
        return []

    @abstractmethod
    def unknowns_at(self, draws: Draws) -> Draws:
        """By name, values of the blocks of unknowns from which `build` gives these draws.

        A block may be left out if it is itself a posterior variable.
        """

    @property
    def unlisted_variables(self) -> list[str]:
        """The variables that a summary shows only if asked, however short they are."""
        return []

    @property
    def unlisted_rows(self) -> list[str]:
        """The entries of `listed` variables that a summary shows only if asked."""
        return []

    @property
    def listed(self) -> list[str]:
        """The variables that a summary shows unasked: coefficients, and whatever else is short."""
        sizes = {name: math.prod(map(len, self.labels(name))) for name in self.variables}
        # One estimated number needs no second row on the scale of its link.
        twice = [f"{name}_coefficients" for name, dims in self.variables.items() if not dims]
        return [
            name
            for name, size in sizes.items()
            if name not in (*twice, *self.unlisted_variables)
            and (size <= 60 or name.endswith(("_coefficients", "affinity")))
        ]
