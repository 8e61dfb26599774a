"""How every public function reads `draws`, `random_seed` and `var_names`."""

from collections.abc import Collection, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch.errors import SpecificationError, suggest

Names = str | Sequence[str]
"""One name, or several."""
Seed = int | np.random.Generator | None


class UnknownNameError(SpecificationError):
    """A name is not among those that `check_known` was given."""


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**63
    ):
        raise SpecificationError(f"{name} is {value!r}. Give a whole number, {least} or more.")


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """This many draws of each chain, at equal steps from its first. None or too many gives all."""
    if draws is None:
        return posterior
    check_count("draws", draws, 1)
    step = max(posterior.sizes["draw"] // int(draws), 1)
    return posterior.isel(draw=slice(0, step * int(draws), step))


def generator_of(random_seed: Any) -> np.random.Generator:
    """A new generator from a seed or from None. A Generator is itself, and so will move on."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"random_seed is {random_seed!r:.60}. Give a whole number, 0 or more, a NumPy "
            "Generator, or None for new draws each time."
        ) from None


def recorded_seed(random_seed: Any) -> int:
    """A number that a fit can record and repeat: the seed itself, or one drawn from it."""
    rng = generator_of(random_seed)
    if isinstance(random_seed, Integral) and int(random_seed) < 2**63:
        return int(random_seed)
    return int(rng.integers(2**31))


def read_names(var_names: Any) -> list[str] | None:
    """One name or several, as a list in their order with each once; None if there is none."""
    if var_names is None:
        return None
    several = isinstance(var_names, Iterable) and not isinstance(var_names, str)
    names = list(var_names) if several else [var_names]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(
            f"var_names is {var_names!r:.60}. Give a name or a list of names, or leave it out."
        )
    return list(dict.fromkeys(map(str, names))) or None


def check_known(names: Iterable[object], known: Collection[object], complaint: str) -> None:
    """Refuse the first unknown name, in a message that starts with `complaint`."""
    for name in names:
        if name not in known:
            raise UnknownNameError(f"{complaint} {name!r}. {suggest(name, known)}")
