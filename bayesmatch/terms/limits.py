"""The sizes past which a model cannot be held in memory, checked before it is built."""

import math
import os
import sys
from collections.abc import Mapping, Sized

from bayesmatch.errors import SpecificationError

MAX_COEFFICIENTS = 8_000
MAX_ENTRIES = 100_000_000
"""Of one formula's columns, as they are held."""

# How many copies a fit holds at once.
_SQUARES = 12  # of a matrix with a row and a column for each coefficient
_COLUMNS = 6
_IMPORTS = 1e9  # bytes

_FEWER_COEFFICIENTS = (
    "Use fewer terms or levels, as with C(man_age // 5), or a spline such as bs(man_age, df=5). "
    "For a value in every cell, add cells() to the surplus."
)


def memory() -> float:
    """The bytes that this process could ever have: the machine's, or less under a cap."""
    if sys.platform == "win32":
        return math.inf
    import resource

    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)


def _room() -> float:
    """The numbers that fit in `memory`, beside the libraries."""
    return max(memory() - _IMPORTS, memory() / 2) / 8


def check_coefficients(count: int, subject: str, remedy: str = _FEWER_COEFFICIENTS) -> None:
    """Refuse more coefficients than can be estimated jointly. `subject` reads on into the count."""
    most = int(min(MAX_COEFFICIENTS, math.sqrt(_room() / _SQUARES)))
    if count > most:
        raise SpecificationError(
            f"{subject} {spell_count(count)} coefficients, and at most {most:,} can be estimated "
            f"together{_where(most < MAX_COEFFICIENTS)}. {remedy}"
        )


def check_entries(entries: float, subject: str, remedy: str) -> None:
    """Refuse columns that are too large to fit a model with. `subject` names them."""
    most = int(min(MAX_ENTRIES, _room() / _COLUMNS))
    if entries > most:
        raise SpecificationError(
            f"{subject} would hold {spell_count(entries)} numbers, and the limit is "
            f"{most:,}{_where(most < MAX_ENTRIES)}. {remedy}"
        )


def check_memory(numbers: float, subject: str, remedy: str) -> None:
    """Refuse work that must hold more numbers at once than the memory can."""
    if numbers > _room():
        raise SpecificationError(
            f"{subject} would take {8e-9 * numbers:,.1f} GB, which cannot be held{_where(True)}. "
            f"{remedy}"
        )


def check_draws(dimensions: Mapping[str, Mapping[str, Sized]], draws: int, from_prior: int) -> None:
    """Refuse a fit whose draws, of the sampler's vector and of these variables, cannot be held."""
    sizes = {name: math.prod(map(len, dims.values())) for name, dims in dimensions.items()}
    largest = max(sizes, key=sizes.__getitem__)
    check_memory(
        sum(sizes.values()) * (2 * draws + from_prior),
        f"With {sizes[largest]:,} numbers in {largest}, {draws:,} draws and {from_prior:,} from "
        "the prior",
        "Take fewer draws, merge types or markets, or use smooth() in place of cells().",
    )


def _where(is_short: bool) -> str:
    return f" in this process's {memory() / 1e9:.1f} GB of memory" if is_short else ""


def spell_count(count: float) -> str:
    """A count, however large."""
    return f"{count:,.0f}" if count < 1e15 else "more than 10¹⁵"
