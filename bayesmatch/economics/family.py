"""What a frontier and a taste model have in common: named parameters, each with a domain."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from bayesmatch.errors import SpecificationError


@dataclass(frozen=True)
class Parameter:
    """One input of the equilibrium.

    Attributes
    ----------
    name : str
        Its name in priors, posteriors and outcomes.
    argument : str
        The constructor argument that sets it.
    level : {"cell", "man", "woman", "market"}
        The finest level at which it may vary.
    link : {"identity", "log", "logit"}
        The scale on which a formula is linear. It also fixes the domain.
    intercept_sd, term_sd : float
        Standard deviations of the default normal priors, on the link's scale.
    closed : bool
        Whether the finite bounds 0 (log link) or 1 (logit link) may be given as fixed values.
    """

    name: str
    argument: str
    level: Literal["cell", "man", "woman", "market"]
    link: Literal["identity", "log", "logit"]
    intercept_sd: float = 1.0
    term_sd: float = 1.0
    closed: bool = False

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the domain."""
        return {"identity": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}[self.link]

    def check(self, value: Any) -> np.ndarray:
        """The value as floats, after checking that all of it lies in the domain."""
        values = as_floats(value, self.name)
        low, high = self.bounds
        inside = (values > low) & (values < high)
        if self.closed:
            inside |= values == (low if self.link == "log" else high)
        if self is SURPLUS:
            inside |= values == -np.inf
        if not inside.all():
            domain = {
                "identity": "finite" + (", or -inf for an impossible pair" * (self is SURPLUS)),
                "log": "zero or more, and finite" if self.closed else "positive and finite",
                "logit": "above 0 and at most 1" if self.closed else "strictly between 0 and 1",
            }[self.link]
            where = np.argwhere(~inside)[0]
            place = f" at position {tuple(where.tolist())}" if values.ndim else ""
            raise SpecificationError(
                f"{self.name} must be {domain}, but is {values[tuple(where)]:g}{place}."
            )
        return values


SURPLUS = Parameter("surplus", "surplus", "cell", "identity", intercept_sd=10.0, term_sd=5.0)
GAP = Parameter("gap", "gap", "cell", "identity", intercept_sd=3.0, term_sd=2.0)
MEN = Parameter("men", "men", "man", "log", closed=True)
WOMEN = Parameter("women", "women", "woman", "log", closed=True)


def as_floats(value: Any, name: str) -> np.ndarray:
    """The value as an array of floats, or an error that names the argument."""
    try:
        if not isinstance(value, str):
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        f"{name} must be a number or a rectangular array of numbers here, but is {value!r:.80}. "
        "Formulas and priors belong in bm.Model, and PyTensor tensors in bm.equilibrium."
    )


def is_fixed(value: Any) -> bool:
    """Whether a parameter was given as numbers, rather than as a formula, a prior or a tensor."""
    return isinstance(value, int | float | list | tuple) or (
        hasattr(value, "__array__") and not hasattr(value, "owner")
    )


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A frontier or a taste model.

    One rule covers every parameter: a number or an array fixes it, a formula estimates it
    through its link, and a `Prior` estimates it as given.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    registry: ClassVar[dict[str, type["Family"]]] = {}

    def __init_subclass__(cls, *, tag: str | None = None) -> None:
        """`tag` names the family in study files and saved fits, and can never change."""
        if tag is not None:
            Family.registry[tag] = cls

    def __post_init__(self) -> None:
        for parameter, value in self.values.items():
            if is_fixed(value):
                parameter.check(value)

    @property
    def values(self) -> dict[Parameter, Any]:
        """What was given for each parameter."""
        return {parameter: getattr(self, parameter.argument) for parameter in self.parameters}

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            large = is_fixed(value) and np.size(value) > 6
            return f"<array {np.shape(value)}>" if large else repr(value)

        arguments = (f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(arguments)})"
