"""What a model of unobserved tastes gives the rest of the package."""

from collections.abc import Callable, Collection
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from bayesmatch.economics.family import Family, Numeric, Operations, Parameter, Values, as_floats
from bayesmatch.errors import SpecificationError
from bayesmatch.notes import Note

Options = np.ndarray
"""A value for each type of partner and then, where it says so, one for staying single."""

Descriptor = str | ArrayLike | None
"""An attribute's name, an expression, or a value for each type of partner."""

SIDES = ("men", "women")

IMPOSSIBLE, ABSENT = -1e6, -1e9
"""The utilities that stand for a pair that cannot form, and for a type with nobody in it."""


class Choice(NamedTuple):
    """The outputs of `Tastes.choose`, for one type with k options.

    `log_chance` has the derivative diag(diagonal) − left' right in the utilities. Entries of
    `left` and `right` that are never written are zero.
    """

    log_chance: Options  # log ∂G/∂U, shape (k + 1,), with staying single last
    sensitivity: np.ndarray  # its derivative in each parameter, shape (parameters, k + 1)
    diagonal: Options  # shape (k,)
    left: np.ndarray  # shape (rank, k + 1)
    right: np.ndarray  # shape (rank, k)


class Tastes(Family):
    """The distribution of each person's unobserved tastes for the types of the other side.

    Its parameters are the men's and then the women's. A family supplies `choose` and
    `structure`, from which the general solver derives the equilibrium and its gradient.
    """

    has_scales: ClassVar[bool] = False
    """Whether the parameters scale the shocks, so that one of them is a normalisation."""

    has_unit: ClassVar[bool] = False
    """Whether the parameters change the size of the shocks, which `unit` then gives."""

    has_utilities: ClassVar[bool] = True
    """False for a bare matching function, which gives counts and no utilities."""

    closed_form: ClassVar[bool] = False
    """Whether `utilities` is exact."""

    descriptor: ClassVar[str | None] = None
    """``men_<descriptor>`` and ``women_<descriptor>`` are arguments that describe the options."""

    def of_side(self, side: str) -> tuple[Parameter, ...]:
        """The parameters of the men's tastes, or of the women's."""
        return tuple(parameter for parameter in self.parameters if parameter.argument == side)

    @staticmethod
    def choose(
        utility: Options, parameters: np.ndarray, structure: np.ndarray, out: Choice
    ) -> float:
        """One type's expected utility G, given its systematic utilities, and G's derivatives.

        The derivatives go in `out`. An option whose utility is about `ABSENT` must have no
        effect on the others. `structure` comes from the method of that name.
        """
        raise NotImplementedError

    def structure(self, side: str, options: int) -> np.ndarray:
        """The rank in `choose`, and then whatever else it must know of this side's options."""
        raise NotImplementedError

    def unit(self, values: Values) -> Numeric:
        """The size of each cell's taste shocks, if the family `has_unit`.

        Matches reveal the surplus only relative to this, so priors are stated in this unit.
        """
        raise NotImplementedError

    def surplus_width(self, people: float) -> float:
        """A factor on the surplus's default prior sds, in markets of up to so many people."""
        return 1.0

    def utilities(self, xp: Operations, side: str, odds: np.ndarray, values: Values) -> Numeric:
        """The systematic utilities that give one side these log odds against staying single.

        Unless `closed_form`, this is an approximation, which affects only the sampler's speed.
        `odds` has the axes (..., man, woman). The values may be tensors.
        """
        return xp.data(odds)

    def doubts(self, values: Values) -> list[Note]:
        """Why the equilibrium may be inaccurate at these values of the parameters."""
        return []

    def check_estimable(self, side: str, options: int, estimated: Collection[Parameter]) -> None:
        """Refuse to estimate any of a side's parameters that no data could determine."""

    def resolve(self, look_up: Callable[[str, Descriptor], Descriptor]) -> Self:
        """These tastes with `look_up(side, value)` in place of each descriptor."""
        if self.descriptor is None:
            return self
        given = zip(SIDES, self.descriptors.items(), strict=True)
        found = {name: look_up(side, value) for side, (name, value) in given}
        return type(self)(**self.arguments | found)

    @property
    def descriptors(self) -> dict[str, Descriptor]:
        """The arguments that describe each side's options, if the family has them."""
        names = [f"{side}_{self.descriptor}" for side in SIDES if self.descriptor]
        return {name: getattr(self, name) for name in names}

    def described(self, side: str, options: int, numeric: bool = True) -> np.ndarray | None:
        """A side's descriptor, checked to have a value for each type of partner."""
        name = f"{side}_{self.descriptor}"
        value = getattr(self, name)
        return None if value is None else by_option(value, name, side, options, numeric)


def by_option(value: Descriptor, name: str, side: str, options: int, numeric: bool) -> np.ndarray:
    """The argument `name`, as an array with a value for each type that a side chooses among."""
    if isinstance(value, str) or np.shape(value) != (options,):  # type: ignore[arg-type]
        raise SpecificationError(
            f"{name} is {value!r:.60}. Give a value for each of the {options} types that "
            f"{side} choose among. In bm.Model, an attribute's name or an expression will do."
        )
    if numeric and np.asarray(value).dtype.kind in "OU" and isinstance(np.ravel(value)[0], str):  # type: ignore[arg-type]
        raise SpecificationError(
            f"{name} gives labels, and not numbers. Compare them with one, as in "
            "woman_race == 'black', or give them an order when reading the data."
        )
    if numeric and not np.isfinite(as_floats(value, name)).all():
        raise SpecificationError(f"{name} must be finite, but is {value!r:.60}.")
    return np.asarray(value, dtype=float if numeric else object)


def options_axis(side: str) -> int:
    """The axis of a (..., man, woman) array along which a side chooses."""
    return -1 if side == "men" else -2


def inclusive(odds: np.ndarray, axis: int) -> np.ndarray:
    """log(1 + Σ e^odds) along an axis: minus the log of the share that stays single."""
    top = np.maximum(odds.max(axis=axis), 0.0)
    rest = np.exp(odds - np.expand_dims(top, axis)).sum(axis=axis)
    return top + np.log1p(np.expm1(-top) + rest)
